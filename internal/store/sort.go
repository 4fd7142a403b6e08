package store

import (
	"bytes"
	"cmp"
	"math/bits"
	"slices"
)

// Sorter puts batches in key order, in which a skip list takes them much faster.
// It keeps its memory from one batch to the next.
type Sorter struct {
	run    []located
	sorted Batch
}

// located is a change as offsets into its batch.
type located struct{ start, key, keyEnd, end uint32 }

// Sort returns a batch with the same effect as b, which is valid until the next
// call. No change moves past a DeleteRange.
func (s *Sorter) Sort(b *Batch) *Batch {
	if b.Len() < 2 {
		return b
	}
	s.sorted = Batch{append(s.sorted.data[:0], b.data[:batchHeader]...), b.count}
	start := uint32(batchHeader)
	for c, m, ok := b.Next(Mark{}); ok; c, m, ok = b.Next(m) {
		key, end := start+2+varintSize(len(c.Key)), uint32(m.offset)
		if c.Kind == DeleteRange {
			s.endRun(b.data)
			s.sorted.data = append(s.sorted.data, b.data[start:end]...)
		} else {
			s.run = append(s.run, located{start, key, key + uint32(len(c.Key)), end})
		}
		start = end
	}
	s.endRun(b.data)
	return &s.sorted
}

func (s *Sorter) endRun(data []byte) {
	slices.SortFunc(s.run, func(a, b located) int {
		if families := cmp.Compare(data[a.start+1], data[b.start+1]); families != 0 {
			return families
		}
		return cmp.Or(bytes.Compare(data[a.key:a.keyEnd], data[b.key:b.keyEnd]), cmp.Compare(a.start, b.start))
	})
	for i, c := range s.run {
		// Nobody can see a batch in part, so only a key's last change counts.
		if i+1 < len(s.run) && sameKey(data, c, s.run[i+1]) {
			s.sorted.count--
			continue
		}
		s.sorted.data = append(s.sorted.data, data[c.start:c.end]...)
	}
	s.run = s.run[:0]
}

func sameKey(data []byte, a, b located) bool {
	return bytes.Equal(data[a.start+1:a.keyEnd], data[b.start+1:b.keyEnd])
}

func varintSize(n int) uint32 { return uint32(bits.Len(uint(n)|1)+6) / 7 }
