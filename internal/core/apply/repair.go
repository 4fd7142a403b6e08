package apply

import (
	"errors"
	"sync"

	"github.com/eyewall-io/eyewall/internal/core/apply/leases"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
)

// Hold pauses execution at a cut, so that a repair can patch the store there.
type Hold struct {
	applier *Applier
	hold    *leases.Hold
}

// HoldAt will pause execution right after the OpSnapshot that carries nonce.
// Call it before submitting that op, and always Resume.
func (a *Applier) HoldAt(nonce uint64) *Hold { return &Hold{a, a.holds.Add(nonce)} }

// Reached delivers the snapshot's id once the store is exactly at the cut. It
// never does if the Applier stops first.
func (h *Hold) Reached() <-chan uint64 { return h.hold.Reached() }

// Resume lets execution go on, or cancels a hold that has not been reached. It may be called twice.
func (h *Hold) Resume() {
	a := h.applier
	a.holds.Remove(h.hold)
	a.runnable.Store(true)
	a.wake()
}

// Snapshot returns the store at a leased cut, and keeps it, even past the lease,
// until its Release. The error is ErrNotYet or ErrNoSnapshot.
func (a *Applier) Snapshot(id uint64) (store.Snapshot, error) {
	s, err := a.snapshots.Pin(id)
	switch {
	case err == nil:
		return pinned{s.View().Store, sync.OnceFunc(func() { leases.Unpin(s) })}, nil
	case a.Err() != nil:
		return nil, ErrNoSnapshot // a stopped Applier will never reach the cut
	}
	return nil, err
}

type pinned struct {
	store.Reader
	release func()
}

func (p pinned) Release() { p.release() }

// Recalled returns the result of an entry's read number ordinal, for a peer whose own
// store is damaged there. A gang's reads go under its lowest log. The error is ErrNotYet,
// ErrForgotten, or host.ErrDamaged if this replica could not read it either.
func (a *Applier) Recalled(log int, index uint64, ordinal int) (value []byte, found bool, err error) {
	if log < 0 || log >= a.cfg.Logs {
		return nil, false, ErrForgotten
	}
	// This comes first, or a read that is made during the search would count as forgotten.
	executed := a.Executed(log)
	value, found, err = a.journal.Find(log, index, ordinal)
	switch {
	case !errors.Is(err, state.ErrNotJournaled):
		return value, found, err
	case executed < index:
		return nil, false, ErrNotYet
	}
	return nil, false, ErrForgotten
}

// DeclareDamaged makes Recalled report damage for a read that is yet to come here, so
// that peers do not wait for it. See state.Journal. The caller bounds how many there are.
func (a *Applier) DeclareDamaged(log int, index uint64, ordinal int) {
	a.journal.DeclareDamaged(log, index, ordinal)
}
