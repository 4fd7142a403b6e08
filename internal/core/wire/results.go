package wire

import (
	"encoding/binary"
	"fmt"
	"slices"
)

// Outcome is how one op ended. The numbers are stored. One that a later release
// adds reads as Refused does: a failure, for the reason in Data.
type Outcome uint8

// The outcomes. From ConditionFailed on, the op's command, or part, had no effect
// and its later ops did not run; of its earlier results only reads mean anything.
const (
	OK Outcome = iota
	Found
	Missing

	ConditionFailed
	NotInteger
	Overflow
	Fenced      // Number is the stream's epoch, or 0
	WrongOffset // Number is the stream's next offset
	NoStream
	Trimmed  // Number is the stream's first offset
	TooLarge // the results would pass MaxResults. An OpCommand may have run all the same
	Damaged  // no replica has a good copy of what the op reads
	Refused  // for the reason in Data
	Locked   // a transaction is in the way, and the op may be tried again. Number is 1 if it may be for long
	Moved    // the shard is of another generation. Data is its Shard

	outcomes
)

// Failed reports whether the outcome fails its command.
func (o Outcome) Failed() bool { return o >= ConditionFailed }

func (o Outcome) String() string {
	if o >= outcomes {
		return fmt.Sprintf("outcome %d", uint8(o))
	}
	return [outcomes]string{
		"ok", "found", "missing", "condition failed", "value is not an integer", "increment would overflow",
		"fenced", "wrong offset", "no such stream", "trimmed", "results too large", "damaged", "refused", "locked", "moved",
	}[o]
}

// MaxResults bounds the Data of all the results in one answer.
const MaxResults = MaxBatch + MaxBatch/4

// Result is what one op returned. The zero Result is a plain success.
type Result struct {
	Outcome Outcome
	Number  uint64
	Data    []byte
}

// The Data of a StatusDone answer lists the results that are not zero, in the
// order of their ops:
//
//	skip varint | has run bit 7, has number bit 6, has data bit 5, outcome | run varint? | number varint? | data?
//
// Skip counts the ops passed over. A run says that so many more ops follow with
// the same outcome, each with a number one higher, as appends' offsets do.
const (
	runBit      = 0x80
	numberBit   = 0x40
	dataBit     = 0x20
	outcomeBits = 0x1F
)

// ResultWriter encodes results. The zero ResultWriter is empty.
type ResultWriter struct {
	buf  []byte
	next int // the op after the last one in buf
	// The open run: length ops from start on, with numbers from first on.
	start, length int
	first         uint64
}

// Reset empties w and keeps its memory.
func (w *ResultWriter) Reset() { *w = ResultWriter{buf: w.buf[:0]} }

// Len returns the encoded size, give or take one result.
func (w *ResultWriter) Len() int { return len(w.buf) }

// Add records the result of an op that is later than any added before.
func (w *ResultWriter) Add(op int, r Result) {
	switch {
	case r.Outcome != OK || len(r.Data) > 0:
		w.closeRun()
		w.encode(op, 0, r)
	case w.length > 0 && op == w.start+w.length && r.Number == w.first+uint64(w.length):
		w.length++
	case r.Number != 0:
		w.closeRun()
		w.start, w.length, w.first = op, 1, r.Number
	}
}

func (w *ResultWriter) closeRun() {
	if w.length > 0 {
		w.encode(w.start, w.length-1, Result{Number: w.first})
		w.length = 0
	}
}

func (w *ResultWriter) encode(op, run int, r Result) {
	p := binary.AppendUvarint(w.buf, uint64(op-w.next))
	p = append(p, byte(r.Outcome)|flag(run > 0, runBit)|flag(r.Number != 0, numberBit)|flag(len(r.Data) > 0, dataBit))
	if run > 0 {
		p = binary.AppendUvarint(p, uint64(run))
	}
	if r.Number != 0 {
		p = binary.AppendUvarint(p, r.Number)
	}
	if len(r.Data) > 0 {
		p = AppendBytes(p, r.Data)
	}
	w.buf, w.next = p, op+run+1
}

// Bytes returns the encoding, which is valid until Reset.
func (w *ResultWriter) Bytes() []byte {
	w.closeRun()
	return w.buf
}

// AppendLoneResult encodes the success of a query's only op. Its Data is what fill
// appends, which must not be empty, and is not copied if it has about a page's size.
func AppendLoneResult(dst []byte, number uint64, fill func(dst []byte) []byte) []byte {
	const lengthSize = 3 // from 16 KiB to 2 MiB
	dst = append(dst, 0, byte(OK)|flag(number != 0, numberBit)|dataBit)
	if number != 0 {
		dst = binary.AppendUvarint(dst, number)
	}
	at := len(dst)
	dst = fill(append(dst, make([]byte, lengthSize)...))
	var room [binary.MaxVarintLen64]byte
	length := binary.AppendUvarint(room[:0], uint64(len(dst)-at-lengthSize))
	if len(length) != lengthSize {
		return slices.Replace(dst, at, at+lengthSize, length...)
	}
	copy(dst[at:], length)
	return dst
}

// Results decodes an answer's Data, one Result per op.
type Results struct {
	d Decoder
	// After skip zero results come left more like current.
	skip, left uint64
	current    Result
}

// NewResults reads from the Data of a StatusDone answer.
func NewResults(data []byte) Results { return Results{d: NewDecoder(data)} }

// Next returns the result of the next op, starting with the first. Its Data is
// not a copy. Malformed input yields Refused from there on, and sets Err.
func (r *Results) Next() Result {
	if r.left == 0 && r.d.Len() > 0 {
		r.decode()
	}
	switch {
	case r.d.failed:
		return Result{Outcome: Refused, Data: []byte("malformed results")}
	case r.left == 0:
		return Result{}
	case r.skip > 0:
		r.skip--
		return Result{}
	}
	result := r.current
	r.left--
	r.current.Number++
	return result
}

func (r *Results) decode() {
	r.skip, r.left = r.d.Varint(), 1
	head := r.d.U8()
	r.current = Result{Outcome: Outcome(head & outcomeBits)}
	if head&runBit != 0 {
		r.left += r.d.Varint()
	}
	if head&numberBit != 0 {
		r.current.Number = r.d.Varint()
	}
	if head&dataBit != 0 {
		r.current.Data = r.d.Bytes()
	}
	if r.left == 0 {
		r.d.Fail()
	}
}

// Err reports whether Next met malformed input.
func (r *Results) Err() error { return r.d.Err() }

// Page is part of a scan or of a list of streams.
//
//	resume | { key | value }...    each with a varint length
type Page struct {
	// Resume is the key that the next page starts from, or empty after the last page.
	Resume []byte
	// Pairs is read with Next.
	Pairs []byte
}

// Append encodes p.
func (p *Page) Append(dst []byte) []byte { return append(AppendBytes(dst, p.Resume), p.Pairs...) }

// ParsePage decodes a page and checks all its pairs.
func ParsePage(data []byte) (Page, error) {
	d := NewDecoder(data)
	p := Page{Resume: d.Bytes(), Pairs: d.rest}
	for d.Len() > 0 {
		d.Bytes()
		d.Bytes()
	}
	return p, d.Err()
}

// Next removes and returns the page's first pair.
func (p *Page) Next() (key, value []byte, ok bool) {
	if key, p.Pairs, ok = cutBytes(p.Pairs); ok {
		value, p.Pairs, ok = cutBytes(p.Pairs)
	}
	return key, value, ok
}

// Counts is how many ops a cluster has executed with success. Appends counts records.
//
//	replicates varint | puts varint | appends varint
type Counts struct{ Replicates, Puts, Appends uint64 }

// Plus returns the sum of two counts.
func (c Counts) Plus(o Counts) Counts {
	return Counts{Replicates: c.Replicates + o.Replicates, Puts: c.Puts + o.Puts, Appends: c.Appends + o.Appends}
}

// Append encodes c.
func (c Counts) Append(dst []byte) []byte { return AppendVarints(dst, c.Replicates, c.Puts, c.Appends) }

// Counts reads a Counts.
func (d *Decoder) Counts() Counts {
	return Counts{Replicates: d.Varint(), Puts: d.Varint(), Appends: d.Varint()}
}

// ParseCounts decodes the result of OpCounts.
func ParseCounts(data []byte) (Counts, error) {
	d := NewDecoder(data)
	c := d.Counts()
	return c, d.Err()
}
