package wire

import (
	"bytes"
	"fmt"
	"slices"
)

// Range is the keys, and the stream names, from From up to but not including To. An empty To is
// no bound, so the zero Range is everything.
//
//	from | to    each with a varint length
type Range struct{ From, To []byte }

// Only returns the range of one key.
func Only(key []byte) Range {
	to := append(slices.Clip(key), 0)
	return Range{to[:len(key):len(key)], to}
}

// EndsAfter reports whether key is below the range's end.
func (r Range) EndsAfter(key []byte) bool { return len(r.To) == 0 || bytes.Compare(key, r.To) < 0 }

// Empty reports whether the range has no key.
func (r Range) Empty() bool { return !r.EndsAfter(r.From) }

// Has reports whether key is in the range.
func (r Range) Has(key []byte) bool { return bytes.Compare(r.From, key) <= 0 && r.EndsAfter(key) }

// Overlaps reports whether two ranges that are not empty share a key.
func (r Range) Overlaps(o Range) bool { return r.EndsAfter(o.From) && o.EndsAfter(r.From) }

// Covers reports whether r has all of o.
func (r Range) Covers(o Range) bool {
	return bytes.Compare(r.From, o.From) <= 0 && (len(r.To) == 0 || len(o.To) > 0 && bytes.Compare(o.To, r.To) <= 0)
}

// Equal reports whether two ranges have the same bounds.
func (r Range) Equal(o Range) bool { return bytes.Equal(r.From, o.From) && bytes.Equal(r.To, o.To) }

// Clip returns the part of r that is in o, which may be Empty.
func (r Range) Clip(o Range) Range {
	if bytes.Compare(r.From, o.From) < 0 {
		r.From = o.From
	}
	if len(o.To) > 0 && r.EndsAfter(o.To) {
		r.To = o.To
	}
	return r
}

// Clone returns a range that shares no memory with r.
func (r Range) Clone() Range { return Range{cloned(r.From), cloned(r.To)} }

// cloned returns nil for anything empty, so that equal values are deeply equal too.
func cloned(p []byte) []byte { return append([]byte(nil), p...) }

// String shows the start of each bound.
func (r Range) String() string {
	if len(r.To) == 0 {
		return fmt.Sprintf("[%.64q, end)", r.From)
	}
	return fmt.Sprintf("[%.64q, %.64q)", r.From, r.To)
}

// Append encodes r.
func (r Range) Append(dst []byte) []byte { return AppendBytes(AppendBytes(dst, r.From), r.To) }

// Range reads a Range, and copies its bounds.
func (d *Decoder) Range() Range { return Range{d.Bytes(), d.Bytes()}.Clone() }

// Reach says what of the users' data an op names.
type Reach uint8

// The reaches.
const (
	NoKey    Reach = iota // nothing, so any shard may take it
	OneKey                // the key or the stream in Key
	KeyRange              // from Key up to Value
)

// Reach returns what the op names.
func (c Code) Reach() Reach {
	switch t := c.traits(); {
	case t&ranged != 0:
		return KeyRange
	case t&(hasKey|onShard) == hasKey:
		return OneKey
	}
	return NoKey
}

// Range returns the bounds of an op whose Reach is KeyRange.
func (op *Op) Range() Range { return Range{op.Key, op.Value} }
