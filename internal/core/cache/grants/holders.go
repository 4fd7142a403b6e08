package grants

import (
	"iter"
	"math"
	"math/bits"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/reply"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// MaxHolders bounds a shard's caches. Any more are granted nothing, and so read from the leader.
	MaxHolders = 256
	// maxRevocations bounds those that wait for one holder. At that, it is told to drop everything.
	maxRevocations = 1 << 15
)

// identity tells caches apart. With the marks in it, a read-only key cannot speak for a writer's cache.
type identity struct {
	client uint64
	marks  wire.Marks
}

func identityOf(from *reply.Origin) identity { return identity{from.Client, from.Seal.Marks} }

// holder is one cache's subscription.
type holder struct {
	identity
	subscription wire.Subscription
	slot         int
	// until is when its lease has surely ended.
	until, heardAt time.Time

	// Revocations are numbered from 1. queue has those above obeyed, up to revoked.
	obeyed, revoked uint64
	queue           []revocation
	poll            poll
}

// revocation is for a range if it has one, and else for a bucket.
type revocation struct {
	number uint64
	bucket uint32
	keys   *wire.Range
}

func (h *holder) revoke(r revocation) {
	if len(h.queue) >= maxRevocations {
		h.queue, r = nil, revocation{keys: &wire.Range{}}
	}
	h.revoked++
	r.number = h.revoked
	h.queue = append(h.queue, r)
}

// obey takes a holder's word, and reports whether that was news.
func (h *holder) obey(number uint64) bool {
	if number <= h.obeyed || number > h.revoked {
		return false
	}
	h.obeyed = number
	if i := slices.IndexFunc(h.queue, func(r revocation) bool { return r.number > number }); i >= 0 {
		h.queue = h.queue[i:]
	} else {
		h.queue = nil
	}
	return true
}

// slotSet is a set of holders, by their slots.
type slotSet [MaxHolders / 64]uint64

func (s *slotSet) add(slot int)    { s[slot/64] |= 1 << (slot % 64) }
func (s *slotSet) remove(slot int) { s[slot/64] &^= 1 << (slot % 64) }

// holders is the caches, and what each may hold.
type holders struct {
	byClient map[identity]*holder
	slots    []*holder
	used     slotSet
	// held has the holders of each bucket. A slot's next holder inherits these, which costs it only
	// some needless revocations.
	held map[uint32]slotSet
}

// in yields the holders in a set, in the order of their slots.
func (hs *holders) in(set slotSet) iter.Seq[*holder] {
	return func(yield func(*holder) bool) {
		for i, word := range set {
			for word &= hs.used[i]; word != 0; word &= word - 1 {
				if !yield(hs.slots[64*i+bits.TrailingZeros64(word)]) {
					return
				}
			}
		}
	}
}

func (hs *holders) add(bucket uint32, h *holder) {
	set := hs.held[bucket]
	set.add(h.slot)
	hs.held[bucket] = set
}

// remove ends the subscription of a holder that can no longer serve.
func (hs *holders) remove(h *holder) {
	h.obeyed, h.queue = math.MaxUint64, nil
	hs.slots[h.slot] = nil
	hs.used.remove(h.slot)
	if delete(hs.byClient, h.identity); len(hs.byClient) == 0 {
		*hs = holders{}
	}
}

// holderFor returns a client's holder, which starts with no lease; or nil if there is no room for it.
func (t *table) holderFor(client identity, now time.Time) *holder {
	hs := &t.holders
	if h := hs.byClient[client]; h != nil {
		return h
	}
	if len(hs.byClient) == MaxHolders {
		return nil
	}
	if hs.byClient == nil {
		hs.byClient, hs.held = map[identity]*holder{}, map[uint32]slotSet{}
	}
	slot := slices.Index(hs.slots, nil)
	if slot < 0 {
		slot, hs.slots = len(hs.slots), append(hs.slots, nil)
	}
	h := &holder{identity: client, subscription: wire.NewSubscription(t.cfg.Shard), slot: slot, heardAt: now}
	hs.slots[slot], hs.byClient[client] = h, h
	hs.used.add(slot)
	t.summon()
	return h
}
