package wire

import (
	"encoding/binary"
	"fmt"
)

// Code says what an Op does. The numbers are logged.
type Code uint8

// The ops, each with the fields that it uses and its Result on success, if it has one.
// A new one goes last, whatever its kind; see docs/formats.md.
const (
	// Writes.

	OpReplicate   Code = 1 + iota // Value, which is only counted. Any log will do
	OpPut                         // Key, Value
	OpDelete                      // Key
	OpDeleteRange                 // from Key, up to Value; an empty Value is no bound
	OpIncrement                   // Key, Delta. Number is the new value, as an int64
	OpAbsent                      // Key must not exist
	OpPresent                     // Key must exist
	OpEqual                       // Key must hold Value
	OpCommand                     // Value, for the state machine, on Key's log. Data is its result
	OpSnapshot                    // ID is a nonce, Millis the lease. Number is the snapshot's id
	OpRenew                       // snapshot ID, for Millis more; 0 releases it
	OpAppend                      // to stream Key, the Records in Value, as writer Epoch; at Offset if Flag. Number is the first one's offset
	OpFence                       // stream Key. Number is the new epoch, Data a StreamInfo
	OpTrim                        // stream Key, below Offset; Epoch must match unless 0
	OpRetain                      // stream Key keeps its newest Bytes, and Millis of age (0 is no limit); Epoch as for OpTrim
	OpDrop                        // stream Key; Epoch as for OpTrim

	// Allowed in writes, where they see the earlier ops, and in queries.

	OpGet    // Key. Found with Data, or Missing
	OpExists // Key. Found or Missing

	// Reads. A Count or Bytes of 0 leaves the choice to the replica.

	OpScan        // from Key, up to Value, Count pairs or Bytes; keys only if Flag. Data is a Page
	OpReadStream  // stream Key from Offset, Count records or Bytes; Flag skips what is trimmed. Number is the first one's offset, Data a StreamInfo and Records
	OpStreamInfo  // stream Key. Data is a StreamInfo
	OpListStreams // from Key, up to Value, Count names or Bytes. Data is a Page whose values are StreamInfos
	OpQuery       // Value, for the state machine, after Key's log. Data is its result
	OpCounts      // Data is a Counts

	// From Level2 on.

	OpSettings // a read. Data is a Settings, with what only other shards need if Flag

	// The steps of transaction ID. Times are hybrid times.

	OpPrepare // Key is an Intent, and Value its ops for this shard. Number is its time here, Data their results
	OpDecide  // commit it, at its home, and finish it there. Offset and Epoch are the times of its earliest and latest prepares, Value its other shards. Number is its time
	OpFinish  // commit it at time Offset if Flag; else abort it, if it was prepared by then. Found, or Missing if it held nothing. Number is the time of an abort
	OpInquire // at its home, of its prepare at time Offset. Found if it has committed, at time Number, and Missing if that prepare never will
	OpForget  // its decision

	// The steps of a Handoff, and the map of the cluster. A step that is out of date gets ConditionFailed.

	OpYield  // the giver stops serving the range of the Handoff in Value
	OpShed   // the giver deletes what it yielded in generation Epoch
	OpAbsorb // the heir of the Handoff in Key stores Value, the pairs of an OpExport
	OpExtend // the heir starts serving the range of the Handoff in Value
	OpSetMap // to Value, if its version is Epoch. Number is its version

	// Reads of a shard.

	OpShard   // Data is a ShardState
	OpMeasure // about Bytes of data from Key on. Number is their size, Data the boundary after them, or empty at the shard's end
	OpExport  // Bytes of what was yielded in generation Epoch, from the cursor in Key. Data is a Page
	OpMap     // Number is its version, and Data the map unless that is Epoch

	// Reads of a cache. Each comes first in its query.

	OpGetToCache  // as OpGet. The leader sets ID to a Subscription if it grants the key, and Number is a Grant
	OpRevocations // of Subscription ID, having obeyed up to Offset; Count is an Ask. Found with Revocations, or Missing if it is over

	// The change feed. Package feed/record has the formats.

	OpFeed     // a read of one shard. Value is a Request, for about Bytes. Data is a Page
	OpFeedHead // a read of the shard that has Key. Data is a Head
	OpTick     // a cut that only moves the hybrid time on

	// Expiry. A deadline is Millis from now if that is set, else at the Unix millisecond Offset, and none if both are 0.

	OpPutExpiring // as OpPut, with a deadline
	OpExpire      // gives Key a deadline. Found or Missing
	OpTTL         // Key, in writes and queries. Found or Missing. Number is the milliseconds left, or 0 with no deadline
	OpDump        // as OpScan, but each value follows a varint: its deadline, or 0
	OpSetDeadline // OpExpire with no question, which only a transaction's effects can hold

	codes
)

// Op is one operation. A write request's body, and a query, is a run of ops:
//
//	chained bit 7, flag bit 6, code | key | value | delta | epoch | offset | count | bytes | millis | id
//
// Only the fields in the code's shape are there. Key and value have a varint
// length, and the rest are varints, delta in zigzag form.
type Op struct {
	Code Code
	// Chained makes the op part of the previous op's command, which is all or nothing.
	Chained bool
	// Flag means what the code's comment says. For chained writes of keys, see StartsPart.
	Flag bool

	Key, Value []byte

	Delta                                   int64
	Epoch, Offset, Count, Bytes, Millis, ID uint64
}

const (
	chainedBit = 0x80
	flagBit    = 0x40
	codeBits   = 0x3F
)

// traits says which fields an op has, and where it is allowed.
type traits uint32

const (
	hasKey traits = 1 << iota
	hasValue
	hasDelta
	hasEpoch
	hasOffset
	hasCount
	hasBytes
	hasMillis
	hasID

	inWrite
	inQuery
	alone    // cannot be undone, so it is a command of its own
	ranged   // Key and Value are bounds
	named    // Key names a stream
	everyLog // ordered by all logs; any other op goes to its Key's log
	onShard  // for the shard itself, so Key and Value are not a user's
	parted   // only for a whole command: it has parts (see StartsPart)

	hasNumbers = hasDelta | hasEpoch | hasOffset | hasCount | hasBytes | hasMillis | hasID
	onRange    = hasKey | hasValue | ranged | everyLog
	onStream   = hasKey | named
	shardWrite = inWrite | onShard | alone | everyLog
	shardQuery = inQuery | onShard | everyLog
)

var shapes = [codeBits + 1]struct {
	traits
	name string
}{
	OpReplicate:   {inWrite | hasValue, "replicate"},
	OpPut:         {inWrite | hasKey | hasValue, "put"},
	OpDelete:      {inWrite | hasKey, "delete"},
	OpDeleteRange: {inWrite | onRange, "delete range"},
	OpIncrement:   {inWrite | hasKey | hasDelta, "increment"},
	OpAbsent:      {inWrite | hasKey, "if absent"},
	OpPresent:     {inWrite | hasKey, "if present"},
	OpEqual:       {inWrite | hasKey | hasValue, "if equal"},
	OpCommand:     {inWrite | hasKey | hasValue | alone, "command"},
	OpSnapshot:    {inWrite | hasMillis | hasID | alone | everyLog, "snapshot"},
	OpRenew:       {inWrite | hasMillis | hasID | alone, "renew"},
	OpAppend:      {inWrite | onStream | hasValue | hasEpoch | hasOffset, "append"},
	OpFence:       {inWrite | onStream, "fence"},
	OpTrim:        {inWrite | onStream | hasEpoch | hasOffset, "trim"},
	OpRetain:      {inWrite | onStream | hasEpoch | hasBytes | hasMillis, "retain"},
	OpDrop:        {inWrite | onStream | hasEpoch, "drop"},
	OpGet:         {inWrite | inQuery | hasKey, "get"},
	OpExists:      {inWrite | inQuery | hasKey, "exists"},
	OpScan:        {inQuery | onRange | hasCount | hasBytes, "scan"},
	OpReadStream:  {inQuery | onStream | hasOffset | hasCount | hasBytes, "read stream"},
	OpStreamInfo:  {inQuery | onStream, "stream info"},
	OpListStreams: {inQuery | onRange | hasCount | hasBytes, "list streams"},
	OpQuery:       {inQuery | hasKey | hasValue, "query"},
	OpCounts:      {inQuery | everyLog, "counts"},
	OpSettings:    {inQuery | everyLog, "settings"},
	OpPrepare:     {shardWrite | hasKey | hasValue | hasID, "prepare"},
	OpDecide:      {shardWrite | hasValue | hasEpoch | hasOffset | hasID, "decide"},
	OpFinish:      {shardWrite | hasOffset | hasID, "finish"},
	OpInquire:     {shardWrite | hasOffset | hasID, "inquire"},
	OpForget:      {shardWrite | hasID, "forget"},
	OpYield:       {shardWrite | hasValue, "yield"},
	OpShed:        {shardWrite | hasEpoch, "shed"},
	OpAbsorb:      {shardWrite | hasKey | hasValue, "absorb"},
	OpExtend:      {shardWrite | hasValue, "extend"},
	OpSetMap:      {shardWrite | hasValue | hasEpoch, "set map"},
	OpShard:       {shardQuery, "shard"},
	OpMeasure:     {shardQuery | hasKey | hasBytes, "measure"},
	OpExport:      {shardQuery | hasKey | hasEpoch | hasBytes, "export"},
	OpMap:         {shardQuery | hasEpoch, "map"},
	OpGetToCache:  {inQuery | hasKey | hasID, "get to cache"},
	OpRevocations: {inQuery | hasOffset | hasCount | hasID, "revocations"},
	OpFeed:        {shardQuery | hasValue | hasBytes, "feed"},
	OpFeedHead:    {inQuery | onRange, "feed head"},
	OpTick:        {shardWrite, "tick"},
	OpPutExpiring: {inWrite | hasKey | hasValue | hasOffset | hasMillis, "put with a time to live"},
	OpExpire:      {inWrite | hasKey | hasOffset | hasMillis, "expire"},
	OpTTL:         {inWrite | inQuery | hasKey, "time to live"},
	OpDump:        {inQuery | onRange | hasCount | hasBytes, "dump"},
	OpSetDeadline: {hasKey | hasOffset, "set deadline"},
}

func (c Code) traits() traits { return shapes[c&codeBits].traits }

// Level returns the level that a write needs in order to hold the op. Codes are in
// the order of their levels, so each level starts at its first code.
func (c Code) Level() Level {
	if c < OpSettings {
		return Level1
	}
	return Level2
}

func (c Code) String() string {
	if c == 0 || c >= codes {
		return fmt.Sprintf("op %d", uint8(c))
	}
	return shapes[c].name
}

// numbers lists the unsigned fields in the order of their traits, from hasEpoch on.
func (op *Op) numbers() [6]*uint64 {
	return [...]*uint64{&op.Epoch, &op.Offset, &op.Count, &op.Bytes, &op.Millis, &op.ID}
}

// Append encodes op.
func (op *Op) Append(dst []byte) []byte {
	t := op.Code.traits()
	dst = append(dst, byte(op.Code)|flag(op.Chained, chainedBit)|flag(op.Flag, flagBit))
	if t&hasKey != 0 {
		dst = AppendBytes(dst, op.Key)
	}
	if t&hasValue != 0 {
		dst = AppendBytes(dst, op.Value)
	}
	switch t & hasNumbers {
	case 0:
		return dst
	case hasEpoch | hasOffset:
		return binary.AppendUvarint(binary.AppendUvarint(dst, op.Epoch), op.Offset)
	}
	if t&hasDelta != 0 {
		dst = binary.AppendVarint(dst, op.Delta)
	}
	for i, n := range op.numbers() {
		if t&(hasEpoch<<i) != 0 {
			dst = binary.AppendUvarint(dst, *n)
		}
	}
	return dst
}

// Size returns the number of bytes that Append adds.
func (op *Op) Size() int {
	t, size := op.Code.traits(), 1
	if t&hasKey != 0 {
		size += varintSize(uint64(len(op.Key))) + len(op.Key)
	}
	if t&hasValue != 0 {
		size += varintSize(uint64(len(op.Value))) + len(op.Value)
	}
	switch t & hasNumbers {
	case 0:
		return size
	case hasEpoch | hasOffset:
		return size + varintSize(op.Epoch) + varintSize(op.Offset)
	}
	if t&hasDelta != 0 {
		size += varintSize(uint64(op.Delta<<1 ^ op.Delta>>63))
	}
	for i, n := range op.numbers() {
		if t&(hasEpoch<<i) != 0 {
			size += varintSize(*n)
		}
	}
	return size
}

func varintSize(x uint64) int {
	size := 1
	for ; x >= 0x80; x >>= 7 {
		size++
	}
	return size
}

// Cut decodes the first op of p into op, without copying, and returns the rest.
func (op *Op) Cut(p []byte) (rest []byte, ok bool) {
	if len(p) == 0 {
		return nil, false
	}
	// Every replica runs this twice per op, so short fields are decoded in line.
	*op = Op{}
	op.Code, op.Chained, op.Flag = Code(p[0]&codeBits), p[0]&chainedBit != 0, p[0]&flagBit != 0
	t := op.Code.traits()
	p, ok = p[1:], t != 0
	if t&hasKey != 0 {
		if end := shortField(p); end > 0 {
			op.Key, p = p[1:end:end], p[end:]
		} else {
			op.Key, p, ok = cutBytes(p)
		}
	}
	if t&hasValue != 0 {
		if end := shortField(p); end > 0 {
			op.Value, p = p[1:end:end], p[end:]
		} else {
			op.Value, p, ok = cutBytes(p)
		}
	}
	switch numbers := t & hasNumbers; {
	case numbers == 0:
		return p, ok
	case numbers == hasEpoch|hasOffset && len(p) >= 2 && p[0]|p[1] < 0x80: // most appends
		op.Epoch, op.Offset = uint64(p[0]), uint64(p[1])
		return p[2:], true
	}
	return op.cutNumbers(p)
}

func (op *Op) cutNumbers(p []byte) (rest []byte, ok bool) {
	t, d := op.Code.traits(), NewDecoder(p)
	if t&hasDelta != 0 {
		zigzag := d.Varint()
		op.Delta = int64(zigzag>>1) ^ -int64(zigzag&1)
	}
	for i, n := range op.numbers() {
		if t&(hasEpoch<<i) != 0 {
			*n = d.Varint()
		}
	}
	return d.rest, !d.failed
}

// shortField returns the end of the field that starts p, or 0 unless its length takes one byte.
func shortField(p []byte) int {
	if len(p) > 0 && p[0] < 0x80 && int(p[0]) < len(p) {
		return 1 + int(p[0])
	}
	return 0
}

// cutBytes splits off what AppendBytes wrote. If it fails, nothing is left.
func cutBytes(p []byte) (field, rest []byte, ok bool) {
	if end := shortField(p); end > 0 {
		return p[1:end:end], p[end:], true
	}
	d := NewDecoder(p)
	field = d.Bytes()
	return field, d.rest, !d.failed
}

// StartsChained reports whether the first of some encoded ops continues a command.
func StartsChained(ops []byte) bool { return len(ops) > 0 && ops[0]&chainedBit != 0 }

// FirstCode returns the code of the first of some encoded ops, or 0.
func FirstCode(ops []byte) Code {
	if len(ops) == 0 {
		return 0
	}
	return Code(ops[0] & codeBits)
}

// StartsPart reports whether op begins a part of its command. A part that fails
// is undone alone, and the next one runs; only TooLarge undoes the whole command.
// A command with parts cannot name a stream.
func (op *Op) StartsPart() bool { return op.Chained && op.Flag && op.Code.traits()&named == 0 }

// MakePart turns an encoded command on keys into a part of the command before it.
func MakePart(ops []byte) { ops[0] |= chainedBit | flagBit }

// Logs returns the logs that must order op. It is empty if any log will do.
func (op *Op) Logs(logs int) Mask {
	switch t := op.Code.traits(); {
	case t&everyLog != 0:
		return AllLogs(logs)
	case t&hasKey != 0:
		return 1 << LogOf(op.Key, logs)
	case op.Code == OpRenew:
		return 1
	}
	return 0
}
