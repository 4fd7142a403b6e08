// Package record is the format of the change feed: what a state machine stores, and what a reader is sent.
//
// A record is the rows that one log wrote at one hybrid time, or that a transaction wrote in one
// shard. It is stored in pieces, so that an answer never has to hold all of a large one.
//
// The package has no state. Parsers return slices of their input, and never panic.
package record

import (
	"cmp"
	"encoding/binary"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

var le = binary.LittleEndian

// Position is a place in the feed. Every row has one for good, whatever becomes of the shard that
// wrote it, and the feed is all rows in the order of their positions.
//
//	time | transaction | shard | log | row    all varints
type Position struct {
	// Time is a hybrid time, in Unix nanoseconds.
	Time uint64
	// Transaction is 0 unless the row is of a batch over shards.
	Transaction uint64
	Shard       uint16
	Log         uint8
	// Row counts from the start of its record.
	Row uint64
}

// After returns the position that follows every row up to a time.
func After(time uint64) Position { return Position{Time: time + 1} }

// Resolved returns the latest time whose rows all come before p.
func (p Position) Resolved() uint64 { return max(p.Time, 1) - 1 }

// Compare orders positions.
func (p Position) Compare(o Position) int {
	if p.Time != o.Time {
		return cmp.Compare(p.Time, o.Time)
	}
	return cmp.Or(cmp.Compare(p.Transaction, o.Transaction), cmp.Compare(p.Shard, o.Shard), cmp.Compare(p.Log, o.Log), cmp.Compare(p.Row, o.Row))
}

// Before reports whether p is the earlier.
func (p Position) Before(o Position) bool { return p.Compare(o) < 0 }

// Append encodes p.
func (p Position) Append(dst []byte) []byte {
	return wire.AppendVarints(dst, p.Time, p.Transaction, uint64(p.Shard), uint64(p.Log), p.Row)
}

// ReadPosition reads a Position.
func ReadPosition(d *wire.Decoder) Position {
	time, transaction, shard, log, row := d.Varint(), d.Varint(), d.Varint(), d.Varint(), d.Varint()
	if shard > 0xFFFF || log >= wire.MaxLogs || row > maxRow {
		d.Fail()
	}
	return Position{time, transaction, uint16(shard), uint8(log), row}
}

// maxRow is far above the rows of any record, and leaves room to count on.
const maxRow = 1 << 48

// Row is one change to the store: to a key, or to what is kept about a stream or a deadline.
//
//	unbounded bit 6, expired bit 5, first bit 4, family bits 2-3, kind bits 0-1 | key | value?
//
// Key and value have a varint length, and a delete has no value. In a page, kind 3 is followed by a
// varint instead, and stands for so many rows that the reader did not ask for.
type Row struct {
	store.Change
	// First says that the row begins a batch.
	First bool
	// Expired marks the delete of a key whose time to live ran out.
	Expired bool
	// Unbounded marks a range deletion whose end is above every key.
	Unbounded bool
}

const (
	kindPut, kindDelete, kindRange, kindSkip = 0, 1, 2, 3

	kindBits     = 3
	familyShift  = 2
	firstBit     = 0x10
	expiredBit   = 0x20
	unboundedBit = 0x40
)

func bit(set bool, value byte) byte {
	if set {
		return value
	}
	return 0
}

// Append encodes r.
func (r *Row) Append(dst []byte) []byte {
	head := byte(r.Family)<<familyShift | bit(r.First, firstBit) | bit(r.Expired, expiredBit) | bit(r.Unbounded, unboundedBit)
	switch r.Kind {
	case store.Delete:
		return wire.AppendBytes(append(dst, head|kindDelete), r.Key)
	case store.DeleteRange:
		head |= kindRange
	case store.Put:
	}
	return wire.AppendBytes(wire.AppendBytes(append(dst, head), r.Key), r.Value)
}

// Cut decodes the first of some rows into r. If that stands for rows that were left out, skipped is
// their number, and only First is set: it says that one of them began a batch.
func (r *Row) Cut(rows []byte) (rest []byte, skipped uint64, ok bool) {
	d := wire.NewDecoder(rows)
	head := d.U8()
	*r = Row{First: head&firstBit != 0, Expired: head&expiredBit != 0, Unbounded: head&unboundedBit != 0}
	switch r.Family = store.Family(head >> familyShift & 3); head & kindBits {
	case kindPut:
		r.Kind, r.Key, r.Value = store.Put, d.Bytes(), d.Bytes()
	case kindDelete:
		r.Kind, r.Key = store.Delete, d.Bytes()
	case kindRange:
		r.Kind, r.Key, r.Value = store.DeleteRange, d.Bytes(), d.Bytes()
	case kindSkip:
		if skipped = d.Varint(); skipped == 0 || skipped > maxRow {
			d.Fail()
		}
	}
	return d.Rest(), skipped, d.Err() == nil && r.Family < store.Families
}

// Touches reports whether r changes a key in a range.
func (r *Row) Touches(keys wire.Range) bool {
	switch {
	case r.Family != store.Keys:
		return false
	case r.Kind == store.DeleteRange:
		return keys.Overlaps(wire.Range{From: r.Key, To: r.Value})
	}
	return keys.Has(r.Key)
}

// AppendTouching appends those of some stored rows that touch a range, and stands in for the others.
// It reports how many it has kept.
func AppendTouching(dst, rows []byte, keys wire.Range) (_ []byte, kept int, ok bool) {
	var (
		row     Row
		skipped uint64
		first   bool
	)
	standIn := func() {
		if skipped > 0 {
			dst = binary.AppendUvarint(append(dst, kindSkip|bit(first, firstBit)), skipped)
			skipped, first = 0, false
		}
	}
	for len(rows) > 0 {
		rest, _, ok := row.Cut(rows)
		if !ok {
			return dst, kept, false
		}
		if row.Touches(keys) {
			standIn()
			dst, kept = append(dst, rows[:len(rows)-len(rest)]...), kept+1
		} else {
			skipped, first = skipped+1, first || row.First
		}
		rows = rest
	}
	standIn()
	return dst, kept, true
}
