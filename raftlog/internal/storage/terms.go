package storage

import (
	"sort"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// terms knows the term of every entry from the base to the last. Terms change
// seldom, so it keeps only where each starts, and always fits in memory.
type terms struct {
	// starts[0] is the base.
	starts []wire.Position
	last   uint64
}

func (t *terms) base() uint64 { return t.starts[0].Index }

// find returns the place in starts of the term of an entry at or after the base.
func (t *terms) find(index uint64) int {
	if n := len(t.starts) - 1; index >= t.starts[n].Index {
		return n
	}
	return sort.Search(len(t.starts), func(i int) bool { return t.starts[i].Index > index }) - 1
}

func (t *terms) at(index uint64) uint64 {
	if index < t.base() || index > t.last {
		return 0
	}
	return t.starts[t.find(index)].Term
}

// append makes index the last entry, and forgets any that came after it.
func (t *terms) append(index, term uint64) {
	if index <= t.base() || index > t.last+1 {
		invariant.Failf("entry %d is appended to a log with base %d that ends at %d", index, t.base(), t.last)
	}
	if index <= t.last {
		t.starts = t.starts[:t.find(index-1)+1]
	}
	if t.starts[len(t.starts)-1].Term != term {
		t.starts = append(t.starts, wire.Position{Index: index, Term: term})
	}
	t.last = index
}

func (t *terms) compact(base uint64) {
	if base > t.base() {
		t.starts = t.starts[t.find(base):]
		t.starts[0].Index = base
	}
}

func (t *terms) check() {
	for i, start := range t.starts {
		invariant.Assert(start.Index <= t.last, "each term starts inside the log")
		invariant.Assert(i == 0 || start.Index > t.starts[i-1].Index, "the starts of terms are in order")
	}
}
