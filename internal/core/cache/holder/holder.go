// Package holder is a cache's side of the protocol in package grants. It says whether an entry may be
// served, and leaves it to a Store to keep entries and evict them.
//
// An entry is good while its subscription has a lease, unless a revocation for its key has come since it was asked
// for. Revocations thus remove nothing: they leave a mark, with which each hit compares the entry's own.
//
// A Holder is safe for concurrent use, and a hit takes no lock. The rest runs in the Caller's handlers.
package holder

import (
	"bytes"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// MaxDrift is how far the rate of any clock, a cache's or a replica's, may be from the true one.
const MaxDrift = 0.05

// usable is the part of a lease that a cache serves under. With a slow clock here and a fast one at the
// leader, it still ends first: 0.9/(1-MaxDrift) < 1/(1+MaxDrift).
func usable(lease time.Duration) time.Duration { return lease / 10 * 9 }

// refusedFor is how long plain gets are used after a leader has not understood an OpGetToCache.
const refusedFor = 10 * time.Second

// Store keeps entries. Its methods are called from handlers, and must not block.
type Store interface {
	// Keep replaces the entry of a key, or evicts as it likes.
	Keep(Entry)
	// Orphaned says that some entries have lost their subscription, and are of no use until they are fetched again.
	Orphaned()
}

// Entry is what a key held when it was granted. It never changes.
type Entry struct {
	Key string
	// Value is nil if the key did not exist.
	Value []byte

	lease *lease
	// mark is Holder.marks as of before it was asked for.
	mark   uint64
	bucket uint32
	// until is when, on the clock, a key with a deadline stops being served.
	until time.Duration
}

// Orphaned reports whether the entry's subscription is over.
func (e *Entry) Orphaned() bool { return e.lease.over.Load() }

// Holder holds one Caller's grants, in all shards.
type Holder struct {
	caller *caller.Caller
	store  Store
	// clock must never go back or stand still, not even while the machine is suspended.
	clock func() time.Duration

	// marks counts the answers that have brought revocations, and revoked has the last for each bucket.
	marks   atomic.Uint64
	revoked *[wire.CacheBuckets]atomic.Uint64
	// refusedUntil is a time on the clock.
	refusedUntil atomic.Int64

	mu       sync.Mutex
	leases   []*lease
	ranges   map[uint16]*revokedRanges
	resigned bool
}

// New returns a Holder. Its Caller must be polled whenever a packet comes, even with no call under way.
func New(c *caller.Caller, store Store, clock func() time.Duration) *Holder {
	return &Holder{caller: c, store: store, clock: clock, revoked: new([wire.CacheBuckets]atomic.Uint64), ranges: map[uint16]*revokedRanges{}}
}

// Current reports whether the entry of a key is what a linearizable read could return now. Entries that
// are each found current, after all have been looked up, are one state of the cluster.
func (h *Holder) Current(e *Entry, key []byte) bool {
	// The lease comes first, since it is extended only after the revocations before it have left their marks.
	return h.clock() < min(e.until, time.Duration(e.lease.until.Load())) && h.revoked[e.bucket].Load() <= e.mark && !e.lease.ranges.have(key, e.mark)
}

// Fetch is a linearizable get, whose result also goes to the Store if the leader grants the key.
func (h *Holder) Fetch(key []byte, k caller.Call) error {
	if h.clock() < time.Duration(h.refusedUntil.Load()) {
		return h.caller.ReadOp(&wire.Op{Code: wire.OpGet, Key: key}, k, caller.ReadOptions{})
	}
	f := &fetch{holder: h, call: k, key: string(key), mark: h.marks.Load(), askedAt: h.clock()}
	k.Done = f
	return h.caller.ReadOp(&wire.Op{Code: wire.OpGetToCache, Key: key}, k, caller.ReadOptions{Caching: true})
}

type fetch struct {
	holder  *Holder
	call    caller.Call
	key     string
	mark    uint64
	askedAt time.Duration
}

func (f *fetch) Complete(results *caller.Results, err error) {
	h := f.holder
	switch {
	case errors.Is(err, caller.ErrInvalid): // the leader is of the first release
		h.refusedUntil.Store(int64(h.clock() + refusedFor))
		f.call.Exempt = true
		if err = h.caller.ReadOp(&wire.Op{Code: wire.OpGet, Key: []byte(f.key)}, f.call, caller.ReadOptions{}); err == nil {
			return
		}
	case err == nil:
		unread := *results
		f.keep(unread.Next())
	}
	f.call.Done.Complete(results, err)
}

func (f *fetch) keep(r wire.Result) {
	if r.Number == 0 || r.Outcome != wire.Found && r.Outcome != wire.Missing {
		return
	}
	grant := wire.Grant(r.Number)
	l := f.holder.leaseOf(grant.Subscription())
	if l == nil {
		return
	}
	e := Entry{Key: f.key, lease: l, mark: f.mark, bucket: wire.CacheBucket([]byte(f.key)), until: math.MaxInt64}
	if life := grant.Life(); life != 0 {
		e.until = f.askedAt + usable(life)
	}
	if r.Outcome == wire.Found {
		if e.Value = bytes.Clone(r.Data); e.Value == nil {
			e.Value = []byte{}
		}
	}
	f.holder.store.Keep(e)
}
