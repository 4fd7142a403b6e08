package apply

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/state"
)

// Hold pauses execution at a cut, so that a repair can patch the store there.
type Hold struct {
	applier *Applier
	nonce   uint64
	reached chan uint64

	// Under mu. The id is set once execution has paused.
	id   uint64
	told bool
}

// HoldAt will pause execution right after the OpSnapshot that carries nonce.
// Call it before submitting that op, and always Resume.
func (a *Applier) HoldAt(nonce uint64) *Hold {
	h := &Hold{applier: a, nonce: nonce, reached: make(chan uint64, 1)}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.holds = append(a.holds, h)
	return h
}

// Reached delivers the snapshot's id once the store is exactly at the cut. It
// never does if the Applier stops first.
func (h *Hold) Reached() <-chan uint64 { return h.reached }

// Resume lets execution go on, or cancels a hold that has not been reached. It may be called twice.
func (h *Hold) Resume() {
	a := h.applier
	a.mu.Lock()
	if i := slices.Index(a.holds, h); i >= 0 {
		if a.holds = slices.Delete(a.holds, i, i+1); h.id != 0 {
			a.paused.Add(-1)
		}
	}
	a.mu.Unlock()
	a.runnable.Store(true)
	a.wake()
}

// pauseAt stops execution if a hold awaits one of the leases. The caller holds exec.
func (a *Applier) pauseAt(leases []state.Lease) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, h := range a.holds {
		for _, lease := range leases {
			if h.id == 0 && !lease.Renewal && lease.Nonce == h.nonce {
				h.id = lease.ID
				a.paused.Add(1)
			}
		}
	}
}

// reachHolds follows the write of a batch.
func (a *Applier) reachHolds() {
	for _, h := range a.holds {
		if h.id != 0 && !h.told {
			h.told = true
			h.reached <- h.id
		}
	}
}
