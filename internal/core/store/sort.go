package store

import (
	"bytes"
	"cmp"
	"math/bits"
	"slices"
)

// Sorter reduces a batch to its net effect, in key order.
// It keeps its memory from one batch to the next.
type Sorter struct {
	source *Batch
	ranges []Range
	points []located
	sorted Batch
}

// located is a change as offsets into its batch, where the family is the byte after start.
type located struct{ start, key, keyEnd, end uint32 }

// Sort takes in b, which must not change while the Sorter is used for it. It
// returns the ranges that b deletes, in order. No two of them overlap or touch.
func (s *Sorter) Sort(b *Batch) []Range {
	clear(s.ranges)
	s.source, s.ranges, s.points = b, s.ranges[:0], s.points[:0]
	var deleted [Families]Cover
	start := uint32(batchHeader)
	for c, m, ok := b.Next(Mark{}); ok; c, m, ok = b.Next(m) {
		key, end := start+2+varintSize(len(c.Key)), uint32(m.offset)
		if c.Kind != DeleteRange {
			s.points = append(s.points, located{start, key, key + uint32(len(c.Key)), end})
		} else if bytes.Compare(c.Key, c.Value) < 0 {
			deleted[c.Family].Add(c.Key, c.Value, int(start))
		}
		start = end
	}
	for f := range Families {
		for from, to := range deleted[f].Union {
			s.ranges = append(s.ranges, Range{f, from, to})
		}
	}

	// Nobody can see a batch in part, so only a key's last change counts.
	data := b.data
	if len(s.ranges) > 0 {
		s.points = slices.DeleteFunc(s.points, func(c located) bool {
			return deleted[data[c.start+1]].At(data[c.key:c.keyEnd]) > int(c.start)
		})
	}
	slices.SortFunc(s.points, func(a, b located) int {
		if families := cmp.Compare(data[a.start+1], data[b.start+1]); families != 0 {
			return families
		}
		return cmp.Or(bytes.Compare(data[a.key:a.keyEnd], data[b.key:b.keyEnd]), cmp.Compare(a.start, b.start))
	})
	return s.ranges
}

// Batch returns a batch that deletes ranges, and then makes each key's last put or delete,
// unless a later range deleted it. Given the ranges that Sort returned, it has the same
// effect as the batch that was sorted. It is valid until the next call.
func (s *Sorter) Batch(ranges []Range) *Batch {
	data, out := s.source.data, &s.sorted
	out.Reset()
	out.data = append(out.data, make([]byte, batchHeader)...)
	for _, r := range ranges {
		out.DeleteRange(r.Family, r.From, r.To)
	}
	for i, c := range s.points {
		if i+1 == len(s.points) || !sameKey(data, c, s.points[i+1]) {
			out.data = append(out.data, data[c.start:c.end]...)
			out.count++
		}
	}
	return out
}

func sameKey(data []byte, a, b located) bool {
	return bytes.Equal(data[a.start+1:a.keyEnd], data[b.start+1:b.keyEnd])
}

func varintSize(n int) uint32 { return uint32(bits.Len(uint(n)|1)+6) / 7 }
