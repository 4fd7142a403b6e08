package wire

import "encoding/binary"

// Status is the fate of a whole request or query.
type Status uint8

// The statuses.
const (
	// StatusDone carries the results. Of a request in several pieces, only the last has any.
	StatusDone Status = iota
	// StatusBusy means that the replica had no room: back off and resend.
	StatusBusy
	// StatusGap means that an earlier request of the session is missing: resend from the seq in
	// Aux or, if that is 0, from the oldest unanswered request.
	StatusGap
	// StatusRewind means that the cluster dropped the request's earlier pieces: resend from the
	// seq in Aux.
	StatusRewind
	// StatusExpired means that the session may have been evicted. No evicted session was active
	// above the index in Aux.
	StatusExpired
	// StatusRetry means that a query was not served, or that the rest of an answer is gone: ask again.
	StatusRetry
	// StatusElsewhere means that this replica is behind, or its copy is damaged: ask another.
	StatusElsewhere
	// StatusParked is a read that waits for a record. Its answer follows.
	StatusParked
	// StatusNoSnapshot names a snapshot that this replica does not hold.
	StatusNoSnapshot
	// StatusInvalid was refused for the reason in Data. A write uses up its seq.
	StatusInvalid
	// StatusDamaged met damaged data on this replica, described in Data.
	StatusDamaged
	// StatusMoved was sent to the wrong shard, and had no effect. Data is that Shard. A write uses up its seq.
	StatusMoved
	// StatusLocked is a query that a transaction is in the way of: ask again.
	StatusLocked
	// StatusBehind is a query whose hybrid time this replica has not reached. An idle shard never
	// will, so ask its leader for a linearizable read.
	StatusBehind
	// StatusWitnessFull is StatusBusy from a leader whose witness, on the host in Aux, can log no more.
	StatusWitnessFull
)

// Answer answers one request or query, or is a fragment of such an answer.
//
//	status u8 | log u8 | id u64 | seq varint | aux varint |
//	handle varint | { total varint | offset varint }? | data with varint length
type Answer struct {
	Status Status
	Log    int
	// ID and Seq are a request's session and seq, or a query's id and 0.
	ID, Seq uint64
	// Aux is, in a StatusDone for a routed request or query, a hybrid time that covers what it saw.
	Aux uint64
	// Handle is set on a fragment, whose Data lies at Offset of Total bytes.
	// Fragments with different handles must not be joined.
	Handle        uint64
	Total, Offset int
	Data          []byte
}

// MaxAnswer bounds the Data of a whole answer.
const MaxAnswer = 2 * MaxBatch

// MaxAnswerOverhead bounds an encoded Answer less its Data.
const MaxAnswerOverhead = 10 + 3*binary.MaxVarintLen64 + 3*4

// Append encodes a.
func (a *Answer) Append(dst []byte) []byte {
	dst = le.AppendUint64(append(dst, byte(a.Status), byte(a.Log)), a.ID)
	dst = binary.AppendUvarint(binary.AppendUvarint(binary.AppendUvarint(dst, a.Seq), a.Aux), a.Handle)
	if a.Handle != 0 {
		dst = binary.AppendUvarint(binary.AppendUvarint(dst, uint64(a.Total)), uint64(a.Offset))
	}
	return AppendBytes(dst, a.Data)
}

// Answer reads an Answer.
func (d *Decoder) Answer() Answer {
	a := Answer{Status: Status(d.U8()), Log: int(d.U8()), ID: d.U64(), Seq: d.Varint(), Aux: d.Varint(), Handle: d.Varint()}
	var total, offset uint64
	if a.Handle != 0 {
		total, offset = d.Varint(), d.Varint()
	}
	a.Data = d.Bytes()
	if a.Log >= MaxLogs || total > MaxAnswer || offset > total || a.Handle != 0 && uint64(len(a.Data)) > total-offset {
		d.Fail()
		return Answer{}
	}
	a.Total, a.Offset = int(total), int(offset)
	return a
}

// Reply starts the body of a KindReply datagram. Answers fill the rest.
//
//	client u64 | members version u32 | token Vector
type Reply struct {
	// Client is the Sender of the datagrams answered.
	Client uint64
	// Members is the membership's version. A client that knows less says hello.
	Members uint32
	// Token covers what the answers saw, and is at most the logs' commit indexes.
	Token Vector
}

// MaxReplyOverhead bounds an encoded Reply.
const MaxReplyOverhead = 12 + MaxVectorSize

// Append encodes r.
func (r *Reply) Append(dst []byte) []byte {
	return r.Token.Append(le.AppendUint32(le.AppendUint64(dst, r.Client), r.Members))
}

// Reply reads a Reply.
func (d *Decoder) Reply() Reply { return Reply{Client: d.U64(), Members: d.U32(), Token: d.Vector()} }
