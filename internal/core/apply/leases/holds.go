package leases

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/state"
)

// Hold is a request to pause execution at the cut whose OpSnapshot carries a nonce. A
// repair copies keys from a peer's snapshot of that cut. If execution went on meanwhile,
// the copy would overwrite newer writes.
type Hold struct {
	nonce   uint64
	reached chan uint64

	// These are under the table's lock. The snapshot's id is set once execution has paused.
	id   uint64
	told bool
}

// Reached delivers the snapshot's id once the store is exactly at the cut.
func (h *Hold) Reached() <-chan uint64 { return h.reached }

// Holds is the table of holds. The zero value is empty.
type Holds struct {
	mu    sync.Mutex
	holds []*Hold
	// pausing counts the holds whose cut has been executed. It is read before every entry.
	pausing atomic.Int32
}

// Add waits for a nonce. It must come before that cut is executed.
func (t *Holds) Add(nonce uint64) *Hold {
	h := &Hold{nonce: nonce, reached: make(chan uint64, 1)}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.holds = append(t.holds, h)
	return h
}

// Remove ends a hold, whether it has been reached or not. It may be called twice.
func (t *Holds) Remove(h *Hold) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if i := slices.Index(t.holds, h); i >= 0 {
		if t.holds = slices.Delete(t.holds, i, i+1); h.id != 0 {
			invariant.Assert(t.pausing.Add(-1) >= 0, "a hold resumes execution only if it paused it")
		}
	}
}

// Paused reports whether no further entry may be executed.
func (t *Holds) Paused() bool { return t.pausing.Load() > 0 }

// Sealed pauses if a hold waits for one of a batch's leases. It must be called before
// another entry is executed.
func (t *Holds) Sealed(leases []state.Lease) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, h := range t.holds {
		for _, lease := range leases {
			if h.id == 0 && !lease.Renewal && lease.Nonce == h.nonce {
				h.id = lease.ID
				t.pausing.Add(1)
			}
		}
	}
}

// Written tells the holds that have paused that the store has the last sealed batch.
func (t *Holds) Written() {
	if !t.Paused() {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, h := range t.holds {
		if h.id != 0 && !h.told {
			h.told = true
			h.reached <- h.id // the channel has room for this one value
		}
	}
}
