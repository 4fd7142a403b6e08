package holder

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// renewals is how many times a lease is renewed in its length, so that a late answer leaves no gap.
const renewals = 4

// lease is the Holder's side of a subscription. It has one OpRevocations under way until that is over, and is its Handler.
type lease struct {
	holder       *Holder
	subscription wire.Subscription
	ranges       *revokedRanges
	// until is when, on the clock, its entries stop being served.
	until atomic.Int64
	over  atomic.Bool

	// The rest is under the Holder's lock. askedAt is before the poll that is under way was first sent.
	obeyed           uint64
	askedAt, renewAt time.Duration
}

// leaseOf returns a subscription's lease, and starts it if need be. It returns nil once the Holder has resigned.
func (h *Holder) leaseOf(subscription wire.Subscription) *lease {
	h.mu.Lock()
	defer h.mu.Unlock()
	if i, found := h.find(subscription); found {
		return h.leases[i]
	}
	if h.resigned {
		return nil
	}
	// A shard's ranges outlast its leases, since a subscription may be taken up again after its lease has failed.
	ranges := h.ranges[subscription.Shard()]
	if ranges == nil {
		ranges = &revokedRanges{}
		h.ranges[subscription.Shard()] = ranges
	}
	l := &lease{holder: h, subscription: subscription, ranges: ranges}
	if l.poll() != nil {
		return nil
	}
	i, _ := h.find(subscription)
	h.leases = slices.Insert(h.leases, i, l)
	return l
}

func (h *Holder) find(subscription wire.Subscription) (int, bool) {
	return slices.BinarySearchFunc(h.leases, subscription, func(l *lease, t wire.Subscription) int { return cmp.Compare(l.subscription, t) })
}

func (l *lease) poll() error {
	l.askedAt = l.holder.clock()
	if wait := l.renewAt - l.askedAt; wait >= time.Millisecond {
		return l.ask(wire.AskWait, wait, l)
	}
	return l.ask(wire.AskRenew, 0, l)
}

func (l *lease) ask(ask wire.Ask, wait time.Duration, done caller.Handler) error {
	op := wire.RevocationsOp(l.subscription, l.obeyed, ask)
	call := caller.Call{At: caller.AtShard(l.subscription.Shard()), Exempt: true, Done: done}
	// Other clients' writes wait for this, so it must not queue behind the cache's own misses.
	return l.holder.caller.ReadOp(&op, call, caller.ReadOptions{Wait: wait, Urgent: true})
}

// Complete takes the answer to a poll.
func (l *lease) Complete(results *caller.Results, err error) {
	h := l.holder
	h.mu.Lock()
	orphaned := !l.over.Load() && (err != nil || !l.obey(results.Next()) || l.poll() != nil)
	if orphaned {
		l.end()
		i, _ := h.find(l.subscription)
		h.leases = slices.Delete(h.leases, i, i+1)
	}
	h.mu.Unlock()
	if orphaned {
		h.store.Orphaned()
	}
}

// obey reports false if the subscription is over.
func (l *lease) obey(r wire.Result) bool {
	revocations, err := wire.ParseRevocations(r.Data)
	if r.Outcome != wire.Found || err != nil {
		return false
	}
	if h := l.holder; revocations.Through > l.obeyed {
		mark := h.marks.Add(1)
		for _, bucket := range revocations.Buckets {
			h.revoked[bucket].Store(mark)
		}
		l.ranges.add(revocations.Ranges, mark)
		l.obeyed = revocations.Through
	}
	if revocations.Lease > 0 {
		l.until.Store(int64(l.askedAt + usable(revocations.Lease)))
		l.renewAt = l.askedAt + revocations.Lease/renewals
	}
	return true
}

func (l *lease) end() {
	l.until.Store(0)
	l.over.Store(true)
}

// Resign stops serving for good, and tells the leaders, so that no write waits for this cache. It returns
// how many calls it has made, each of which ends with done.
func (h *Holder) Resign(done caller.Handler) (calls int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, l := range h.leases {
		if l.end(); l.ask(wire.AskResign, 0, done) == nil {
			calls++
		}
	}
	h.leases, h.resigned = nil, true
	return calls
}

// Leases counts the leases that are running.
func (h *Holder) Leases() (running int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	now := h.clock()
	for _, l := range h.leases {
		if now < time.Duration(l.until.Load()) {
			running++
		}
	}
	return running
}
