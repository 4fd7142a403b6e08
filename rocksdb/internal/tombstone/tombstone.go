// Package tombstone bounds what range deletions cost in a memtable.
//
// RocksDB cuts a memtable's range tombstones into fragments at each of their
// bounds, and lists in each fragment every tombstone that covers it. The first
// read after a new tombstone builds all of that afresh. So n tombstones with
// reads between them cost n² if they are disjoint, and n³ if they nest.
//
// A Ledger estimates that cost, so that the store can start new memtables in time. It has no
// lock, because the store's writes take turns.
package tombstone

import (
	"github.com/tidwall/btree"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

const (
	// Budget is how many list elements RocksDB may build for one memtable, over all
	// its rebuilds. Building that many takes about as long as a few small flushes.
	Budget = 1 << 18
	// elementBytes of a fragment's bounds take as long to compare as an element to build.
	elementBytes = 512
)

// Ledger mirrors the fragments of the active memtables. The zero Ledger has none.
type Ledger struct {
	fragments [store.Families]fragments
	// weight is what one rebuild costs, and spent what all so far may have.
	weight, spent int
}

// fragments are disjoint, and found by their ends.
type fragments = btree.Map[string, *fragment]

type fragment struct {
	from, to string
	depth    int // how many tombstones cover it
	// empty says that no key has been put in it since the last of those.
	empty bool
}

func (f *fragment) weight() int { return f.depth * (1 + (len(f.from)+len(f.to))/elementBytes) }

// Admit counts the disjoint ranges of one write, and returns the tombstones to
// write for them. If it returns false they do not fit: the caller must start new
// memtables and Reset, after which anything fits.
//
// A range loses the parts at its ends that the memtable has emptied already. So
// a queue that deletes from its start each time gets disjoint tombstones. Every
// key of the range is still under a tombstone that is newer than every table,
// which repair relies on.
func (l *Ledger) Admit(ranges []store.Range) (tombstones []store.Range, ok bool) {
	if len(ranges) == 0 {
		return nil, true
	}
	first := l.weight == 0
	for _, r := range ranges {
		tree := &l.fragments[r.Family]
		if from, to := shorten(tree, string(r.From), string(r.To)); from < to {
			l.add(tree, from, to, true)
			tombstones = append(tombstones, store.Range{Family: r.Family, From: []byte(from), To: []byte(to)})
		}
	}
	if len(tombstones) > 0 {
		l.spent += l.weight
	}
	return tombstones, first || len(tombstones) == 0 || l.spent <= Budget
}

// Reset is called when RocksDB has started new memtables. The doubtful tombstones were written during
// the switch and may be on either side of it, so their cost is counted, but their ranges are not
// assumed to be empty.
func (l *Ledger) Reset(doubtful []store.Range) {
	*l = Ledger{}
	for _, r := range doubtful {
		l.add(&l.fragments[r.Family], string(r.From), string(r.To), false)
	}
}

// Written notes the keys that a write has put, which must follow its tombstones.
func (l *Ledger) Written(b *store.Batch) {
	if l.weight == 0 {
		return
	}
	for c := range b.Changes() {
		if tree := &l.fragments[c.Family]; c.Kind == store.Put && tree.Len() > 0 {
			if f := endingAfter(tree, string(c.Key)); f != nil && f.from <= string(c.Key) {
				f.empty = false
			}
		}
	}
}

func endingAfter(tree *fragments, key string) (found *fragment) {
	tree.Ascend(key, func(to string, f *fragment) bool {
		if to != key {
			found = f
		}
		return found == nil
	})
	return found
}

// shorten cuts the empty fragments from both ends of a range.
func shorten(tree *fragments, from, to string) (string, string) {
	tree.Ascend(from, func(_ string, f *fragment) bool {
		if f.to == from {
			return true
		}
		if !f.empty || f.from > from {
			return false
		}
		from = f.to
		return from < to
	})
	var last *fragment
	tree.Ascend(to, func(_ string, f *fragment) bool {
		last = f
		return false
	})
	if last == nil {
		return from, to
	}
	tree.Descend(last.to, func(_ string, f *fragment) bool {
		if to <= from || !f.empty || f.to < to || f.from >= to {
			return false
		}
		to = f.from
		return true
	})
	return from, to
}

// add counts a tombstone.
func (l *Ledger) add(tree *fragments, from, to string, empty bool) {
	l.split(tree, from)
	l.split(tree, to)
	for from < to {
		f := endingAfter(tree, from)
		if f == nil || f.from > from {
			gap := &fragment{from: from, to: to}
			if f != nil {
				gap.to = min(to, f.from)
			}
			f = gap
			tree.Set(f.to, f)
		}
		l.weight -= f.weight()
		f.depth, f.empty = f.depth+1, empty
		l.weight += f.weight()
		from = f.to
	}
}

// split makes sure that no fragment spans key.
func (l *Ledger) split(tree *fragments, key string) {
	f := endingAfter(tree, key)
	if f == nil || f.from >= key {
		return
	}
	l.weight -= f.weight()
	left := *f
	left.to, f.from = key, key
	tree.Set(key, &left)
	l.weight += left.weight() + f.weight()
}
