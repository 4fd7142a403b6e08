package store

import (
	"bytes"
	"fmt"
	"slices"
)

// Range is the keys of a family in [From, To). An empty To is no bound.
type Range struct {
	Family   Family
	From, To []byte
}

// Through returns the range from first to last, both included.
func Through(f Family, first, last []byte) Range { return Range{f, first, After(last)} }

// After returns the key that directly follows key.
func After(key []byte) []byte { return append(slices.Clip(key), 0) }

// Overlaps reports whether some key is in both ranges.
func (r Range) Overlaps(o Range) bool {
	return r.Family == o.Family && r.endsAfter(o.From) && o.endsAfter(r.From)
}

func (r Range) endsAfter(key []byte) bool { return len(r.To) == 0 || bytes.Compare(key, r.To) < 0 }

// String shows the start of each bound.
func (r Range) String() string { return fmt.Sprintf("%s [%.64q, %.64q)", r.Family, r.From, r.To) }
