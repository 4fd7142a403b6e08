package store

import (
	"bytes"
	"encoding/binary"
	"iter"
)

// Batch is a list of changes, built in RocksDB's WriteBatch format so that it
// crosses into C once:
//
//	sequence u64 | count u32 | { tag u8 | family varint | key | value? }...
//
// Keys and values have a varint length. The zero Batch is empty.
type Batch struct {
	data  []byte
	count uint32
	// families has a bit for each family that was changed since the batch was last empty.
	families uint8
}

// Kind is what a change does. The numbers are RocksDB's tags.
type Kind uint8

// The kinds of change.
const (
	Delete      Kind = 0x4
	Put         Kind = 0x5
	DeleteRange Kind = 0xE
)

// Change is one element of a batch. For DeleteRange, Value is the exclusive end.
type Change struct {
	Kind       Kind
	Family     Family
	Key, Value []byte
}

// Mark is a place in a batch. The zero Mark is its start.
type Mark struct {
	offset int
	count  uint32
}

const batchHeader = 12

// Put sets a key.
func (b *Batch) Put(f Family, key, value []byte) {
	b.begin(Put, f, key)
	b.field(value)
}

// Delete removes a key.
func (b *Batch) Delete(f Family, key []byte) { b.begin(Delete, f, key) }

// DeleteRange removes the keys in [from, to). Unlike in a scan, to must be above from.
func (b *Batch) DeleteRange(f Family, from, to []byte) {
	b.begin(DeleteRange, f, from)
	b.field(to)
}

// Add makes a change that was read from a batch.
func (b *Batch) Add(c Change) {
	if b.begin(c.Kind, c.Family, c.Key); c.Kind != Delete {
		b.field(c.Value)
	}
}

func (b *Batch) begin(k Kind, f Family, key []byte) {
	if len(b.data) == 0 {
		b.data = append(b.data, make([]byte, batchHeader)...)
	}
	b.count++
	b.families |= 1 << f
	b.data = append(b.data, byte(k), byte(f))
	b.field(key)
}

func (b *Batch) field(p []byte) {
	b.data = append(binary.AppendUvarint(b.data, uint64(len(p))), p...)
}

// Len returns the number of changes.
func (b *Batch) Len() int { return int(b.count) }

// Size returns the encoded size in bytes.
func (b *Batch) Size() int { return len(b.data) }

// MayChange reports, without a walk, whether the batch has a change to a family.
// It may still report one that Truncate has dropped.
func (b *Batch) MayChange(f Family) bool { return b.families&(1<<f) != 0 }

// Mark returns the batch's current end.
func (b *Batch) Mark() Mark { return Mark{len(b.data), b.count} }

// Truncate drops the changes made since m.
func (b *Batch) Truncate(m Mark) {
	if b.data, b.count = b.data[:m.offset], m.count; b.count == 0 {
		b.families = 0
	}
}

// Reset empties the batch and keeps its memory.
func (b *Batch) Reset() { b.Truncate(Mark{}) }

// Next returns the change at m and the place after it, or false at the end.
func (b *Batch) Next(m Mark) (Change, Mark, bool) {
	if m.count >= b.count {
		return Change{}, m, false
	}
	rest := b.data[max(m.offset, batchHeader):]
	c := Change{Kind: Kind(rest[0]), Family: Family(rest[1])}
	c.Key, rest = cutField(rest[2:])
	if c.Kind != Delete {
		c.Value, rest = cutField(rest)
	}
	return c, Mark{len(b.data) - len(rest), m.count + 1}, true
}

// Changes yields the changes in order.
func (b *Batch) Changes() iter.Seq[Change] {
	return func(yield func(Change) bool) {
		for c, m, ok := b.Next(Mark{}); ok && yield(c); {
			c, m, ok = b.Next(m)
		}
	}
}

// Clone returns a batch that shares no memory with b.
func (b *Batch) Clone() *Batch { return &Batch{bytes.Clone(b.data), b.count, b.families} }

func cutField(p []byte) (field, rest []byte) {
	size, n := binary.Uvarint(p)
	end := n + int(size)
	return p[n:end:end], p[end:]
}

// Bytes returns the encoding of a batch that is not empty.
func (b *Batch) Bytes() []byte {
	binary.LittleEndian.PutUint32(b.data[8:], b.count)
	return b.data
}
