package state

import (
	"fmt"
	"math"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// The Streams family holds a description of each stream, and its chunks:
//
//	'i' | name                                 wire.StreamInfo | written varint | oldest varint
//	'r' | name length u16 | name | end u64     count varint | position varint | time varint | wire.Records
//
// A chunk's key has the offset after its last record, so that a forward seek
// finds the chunk that holds an offset. The first may start below the trim point.
const (
	tagDescription = 'i'
	tagChunk       = 'r'
	// chunkBytes is the size at which a request's records start another chunk.
	chunkBytes = 64 << 10
)

// description is what is stored about a stream.
type description struct {
	wire.StreamInfo
	// written is the size of all the records ever appended.
	written uint64
	// oldest is when the first record was appended, if there is one.
	oldest uint64
}

func (d *description) append(dst []byte) []byte {
	return wire.AppendVarints(d.Append(dst), d.written, d.oldest)
}

func parseDescription(value []byte) (description, error) {
	d := wire.NewDecoder(value)
	desc := description{StreamInfo: d.StreamInfo(), written: d.Varint(), oldest: d.Varint()}
	if d.Err() != nil {
		return description{}, malformed("description of a stream")
	}
	return desc, nil
}

func descriptionKey(dst, name []byte) []byte { return append(append(dst, tagDescription), name...) }

func chunkKey(dst, name []byte, end uint64) []byte {
	return be.AppendUint64(append(be.AppendUint16(append(dst, tagChunk), uint16(len(name))), name...), end)
}

// chunk is records that one request appended.
type chunk struct {
	first, end uint64
	// position is the size of all the stream's records before these.
	position uint64
	time     uint64
	records  wire.Records
}

func (c *chunk) append(dst []byte) []byte {
	return append(wire.AppendVarints(dst, c.end-c.first, c.position, c.time), c.records...)
}

func parseChunk(key, value []byte) (chunk, bool) {
	if len(key) < 8 {
		return chunk{}, false
	}
	d := wire.NewDecoder(value)
	end, count := be.Uint64(key[len(key)-8:]), d.Varint()
	c := chunk{first: end - count, end: end, position: d.Varint(), time: d.Varint(), records: d.Rest()}
	return c, d.Err() == nil && count > 0 && count <= end
}

// record is one record of a stream, with its chunk's time.
type record struct {
	offset, position, time uint64
	data                   []byte
}

// cursor visits a stream's records in order. A record that is missing is damage.
type cursor struct {
	// next is the offset of the next record to visit, and end the stream's.
	next, end uint64
	visit     func(record) bool

	stopped, broken bool
}

// feed visits the records of a chunk and reports whether to go on.
func (c *cursor) feed(key, value []byte) bool {
	chunk, ok := parseChunk(key, value)
	c.broken = !ok || chunk.first > c.next
	r := record{offset: chunk.first, position: chunk.position, time: chunk.time}
	for ; r.offset < chunk.end && !c.broken && !c.stopped; r.offset++ {
		if r.data, ok = chunk.records.Next(); !ok {
			c.broken = true
		} else if r.offset == c.next {
			c.next++
			c.stopped = !c.visit(r) || c.next == c.end
		}
		r.position += uint64(len(r.data))
	}
	return !c.broken && !c.stopped
}

// scan feeds the cursor the stored chunks that end at or below through.
func (c *cursor) scan(r store.Reader, name []byte, through uint64) error {
	return scanChunks(r, name, c.next, through, c.feed)
}

// scanChunks visits the stored chunks from the one that holds an offset, to the one that ends at through.
func scanChunks(r store.Reader, name []byte, offset, through uint64, visit func(key, value []byte) bool) error {
	return r.Scan(store.Streams, chunkKey(nil, name, offset+1), chunkKey(nil, name, min(through, math.MaxUint64-1)+1), visit)
}

func (c *cursor) err() error {
	if c.broken || !c.stopped {
		return missingRecord(c.next)
	}
	return nil
}

func missingRecord(offset uint64) error {
	return fmt.Errorf("record %d of a stream is missing or malformed: %w", offset, host.ErrDamaged)
}
