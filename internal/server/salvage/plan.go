// Package salvage makes one store from the stopped hosts of a sharded cluster, and says what it
// lacks. It works on copies, on the caller's goroutine.
//
// The stores say who holds a key, since the map may be old: a key's new owner always has a higher
// generation than its last. The map only gives names to what is missing.
package salvage

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Copy is one host's replica of a shard, after all its log has been applied.
type Copy struct {
	Host  uint16
	Shard wire.Shard
	// Term is that of the last entry of its log 0. The other figures count entries, over all its logs:
	// those applied, those of them not known to have committed, and those that could not be used.
	Term, Entries, Uncertain, Unusable uint64
	// Warnings say how it is known to be incomplete.
	Warnings []string

	dir  string
	logs int
}

// supersedes reports whether c has all of the other copy that ever committed.
func (c *Copy) supersedes(o *Copy) bool {
	return c.Shard.ID == o.Shard.ID && c.Term > o.Term && c.Unusable == 0
}

// Piece is a range, and where it comes from.
type Piece struct {
	Range wire.Range
	// From is nil if no survivor holds the range.
	From *Copy
	// Lacks names the shard that owns the range, if no copy of it does. From is then nil, or has the
	// range as it was before it passed to that shard.
	Lacks string

	claim *claim
}

// claim is a copy's word that it has a range. The highest rank is the newest.
type claim struct {
	wire.Range
	copy *Copy
	rank uint64
}

func claimsOf(c *Copy) (claims []*claim) {
	if !c.Shard.Retired {
		claims = append(claims, &claim{c.Shard.Range, c, 2 * uint64(c.Shard.Generation)})
	}
	// What was yielded is frozen: newer than any copy from before the yield, and older than the heir's.
	if h := c.Shard.Handoff; h != nil {
		claims = append(claims, &claim{h.Range, c, 2*uint64(h.Generation) - 1})
	}
	return claims
}

// Plan divides all keys into pieces, in order, and gives each the newest copy. m may be nil.
func Plan(copies []*Copy, m *shardmap.Map) (pieces []Piece) {
	var claims []*claim
	for _, c := range copies {
		// A later leader's log has every handoff that committed, so one that it lacks never happened.
		if !slices.ContainsFunc(copies, func(o *Copy) bool { return o.supersedes(c) && o.Shard.Generation < c.Shard.Generation }) {
			claims = append(claims, claimsOf(c)...)
		}
	}
	// As in an election, a later term counts for more than a longer log.
	slices.SortStableFunc(claims, func(a, b *claim) int {
		return cmp.Or(cmp.Compare(b.rank, a.rank), cmp.Compare(b.copy.Term, a.copy.Term), cmp.Compare(b.copy.Entries, a.copy.Entries))
	})
	starts := boundsOf(claims, m)
	for i, from := range starts {
		p := Piece{Range: wire.Range{From: from}}
		if i+1 < len(starts) {
			p.Range.To = starts[i+1]
		}
		if j := slices.IndexFunc(claims, func(c *claim) bool { return c.Has(from) }); j >= 0 {
			p.claim, p.From = claims[j], claims[j].copy
		}
		p.Lacks = lacking(p.claim, from, m)
		if n := len(pieces); n > 0 && pieces[n-1].claim == p.claim && pieces[n-1].Lacks == p.Lacks {
			pieces[n-1].Range.To = p.Range.To
		} else {
			pieces = append(pieces, p)
		}
	}
	return pieces
}

// boundsOf returns, in order, every key at which the owner may change.
func boundsOf(claims []*claim, m *shardmap.Map) [][]byte {
	bounds := [][]byte{nil}
	for _, c := range claims {
		bounds = append(bounds, c.From, c.To)
	}
	if m != nil {
		for _, s := range m.InKeyOrder() {
			bounds = append(bounds, s.From)
		}
	}
	slices.SortStableFunc(bounds, bytes.Compare)
	return slices.CompactFunc(bounds, bytes.Equal)
}

// lacking names the shard that should have supplied a key, unless it did.
func lacking(best *claim, key []byte, m *shardmap.Map) string {
	if m != nil {
		if owner := m.Owner(key); best == nil || best.copy.Shard.ID != owner.ID && best.rank < 2*uint64(owner.Generation) {
			return fmt.Sprintf("shard %d", owner.ID)
		}
	}
	switch {
	case best == nil:
		return "an unknown shard"
	case !best.copy.Shard.Owns(key):
		return fmt.Sprintf("shard %d", best.copy.Shard.Handoff.Heir)
	}
	return ""
}
