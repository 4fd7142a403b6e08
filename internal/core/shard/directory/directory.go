// Package directory remembers which shard serves which keys, and where its replicas are. Clients
// route by it, and hosts answer them from it.
//
// All that it holds is hints, which may arrive in any order: a shard's own replicated range is the
// authority. A key's new owner always has a higher generation than its old one had, so of two hints
// that disagree, the lower is out of date.
package directory

import (
	"bytes"
	"slices"
	"sort"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Table has one user at a time. The zero Table knows nothing.
type Table struct {
	// byID has the newest word of each shard. A Location is never modified in place.
	byID map[uint16]*wire.Location
	// owners is those that no other has outdated, in the order of their ranges. There may be gaps.
	owners []*wire.Location
}

// Shard returns the newest word of a shard, or nil. Its range may since have gone to others.
func (t *Table) Shard(id uint16) *wire.Location { return t.byID[id] }

// Owners returns the shards that are thought to serve, in order. It is valid until the next change.
func (t *Table) Owners() []*wire.Location { return t.owners }

// from returns the place of the first owner that ends after key.
func (t *Table) from(key []byte) int {
	return sort.Search(len(t.owners), func(i int) bool { return t.owners[i].Range.EndsAfter(key) })
}

// Owner returns the shard that is thought to serve key, or nil.
func (t *Table) Owner(key []byte) *wire.Location {
	if i := t.from(key); i < len(t.owners) && bytes.Compare(t.owners[i].Range.From, key) <= 0 {
		return t.owners[i]
	}
	return nil
}

// Visit calls visit for the owners of what a write's op names, in order. It returns the first key
// whose owner it does not know, and visits those beyond it all the same.
func (t *Table) Visit(op *wire.Op, visit func(owner *wire.Location)) (missing []byte, known bool) {
	switch op.Code.Reach() {
	case wire.KeyRange:
		return t.VisitRange(op.Range(), visit)
	case wire.OneKey:
		owner := t.Owner(op.Key)
		if owner == nil {
			return op.Key, false
		}
		visit(owner)
	case wire.NoKey:
	}
	return nil, true
}

// VisitRange is Visit for a range.
func (t *Table) VisitRange(r wire.Range, visit func(owner *wire.Location)) (missing []byte, known bool) {
	if r.Empty() {
		return nil, true
	}
	next, more := r.From, true // the first key that no owner so far has
	for _, owner := range t.owners[t.from(r.From):] {
		if !r.EndsAfter(owner.Range.From) {
			break
		}
		if visit(owner); more && owner.Range.Has(next) {
			next = owner.Range.To
			more = len(next) > 0 && r.EndsAfter(next)
		}
	}
	if more {
		return next, false
	}
	return nil, true
}

// Merge takes in a hint, and reports whether any of it was new. It keeps the hint's slices.
func (t *Table) Merge(l wire.Location) bool {
	if old := t.byID[l.Shard]; old != nil {
		// A shard also owns nothing before its parent yields.
		newShape := l.Generation > old.Generation || l.Generation == old.Generation && old.Retired && !l.Retired
		newMembers := l.Members.Version > old.Members.Version
		if !newShape && !newMembers {
			return false
		}
		if !newShape {
			l.Generation, l.Retired, l.Range = old.Generation, old.Retired, old.Range
		}
		if !newMembers {
			l.Members = old.Members
		}
		i := slices.Index(t.owners, old)
		if t.Forget(l.Shard); i < 0 && !newShape {
			t.byID[l.Shard] = &l // what outdated it may itself have gone, and left a gap
			return true
		}
	}
	if t.byID == nil {
		t.byID = map[uint16]*wire.Location{}
	}
	if t.byID[l.Shard] = &l; !l.Retired {
		t.place(&l)
	}
	return true
}

// place makes l the owner of its range, unless it is out of date.
func (t *Table) place(l *wire.Location) {
	first := t.from(l.Range.From)
	end := first
	for ; end < len(t.owners) && t.owners[end].Range.Overlaps(l.Range); end++ {
		if t.owners[end].Generation >= l.Generation {
			return
		}
	}
	t.owners = slices.Replace(t.owners, first, end, l)
}

// Learn takes in what a shard says of itself, and so of the shard that it has just split off.
func (t *Table) Learn(s wire.Shard, members wire.Members) bool {
	learnt := t.Merge(wire.Location{Shard: s.ID, Generation: s.Generation, Retired: s.Retired, Range: s.Range, Members: members})
	if h := s.Handoff; h != nil && h.Split() {
		learnt = t.Merge(wire.Location{Shard: h.Heir, Generation: h.Generation, Range: h.Range, Members: h.Members}) || learnt
	}
	return learnt
}

// Forget drops a shard.
func (t *Table) Forget(id uint16) {
	if i := slices.Index(t.owners, t.byID[id]); i >= 0 {
		t.owners = slices.Delete(t.owners, i, i+1)
	}
	delete(t.byID, id)
}

// Answer returns as much of what q asks for as can be encoded in room bytes.
func (t *Table) Answer(q wire.Locate, room int) (answer wire.Locations) {
	wanted := t.owners[t.from(q.Key):]
	if q.ByID {
		if wanted = nil; t.byID[q.Shard] != nil {
			wanted = []*wire.Location{t.byID[q.Shard]}
		}
	}
	const clientSize, lengthSize = 8, 2
	var encoded []byte
	room -= clientSize
	for _, l := range wanted {
		encoded = l.Append(encoded[:0])
		if room -= lengthSize + len(encoded); room < 0 {
			break
		}
		answer.List = append(answer.List, *l)
	}
	return answer
}
