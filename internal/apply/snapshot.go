package apply

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/state"
	"github.com/eyewall-io/eyewall/internal/store"
)

// longestLease bounds, in milliseconds, how long a dead client can pin a snapshot.
const longestLease = uint64(time.Hour / time.Millisecond)

// snapshot is the store at a cut.
type snapshot struct {
	id       uint64
	store    store.Snapshot
	progress state.Progress
	// pins counts the lease and the readers.
	pins atomic.Int32

	// Under mu. Requests that share a cut share its snapshot, and each is a holder.
	holders int
	expires instant
}

// applyLeases follows the write of a batch, which ends at the cut if it has one.
func (a *Applier) applyLeases(sealed *state.Sealed) {
	if len(sealed.Leases) == 0 {
		return
	}
	cut := &snapshot{progress: sealed.Progress, store: a.cfg.Store.Snapshot()}
	cut.pins.Store(1)
	unused := []*snapshot{cut}

	a.mu.Lock()
	for _, lease := range sealed.Leases {
		// A lease runs from its entry's time, so a replay does not bring it back.
		millis := min(lease.Millis, longestLease)
		millis -= min(millis, a.wall-min(a.wall, lease.Time))
		if a.epoch.Load() == nil {
			millis = 0 // before the first Poll there is only replay, and no clock
		}
		s := a.findSnapshot(lease.ID)
		if s == nil && !lease.Renewal && millis > 0 && a.Err() == nil {
			s, cut.id = cut, lease.ID
			cut.pins.Add(1)
			a.snapshots = append(a.snapshots, cut)
		}
		if s == nil {
			continue
		}
		s.expires = max(s.expires, a.now+instant(millis)*time.Millisecond)
		if !lease.Renewal {
			s.holders++
		} else if lease.Millis == 0 {
			s.holders--
		}
	}
	unused = append(unused, a.removeSnapshots(func(s *snapshot) bool { return s.holders <= 0 })...)
	if len(a.snapshots) > a.cfg.Limits.Snapshots {
		// The lease that ends first is the likeliest to be a dead client's.
		victim := slices.MinFunc(a.snapshots[:len(a.snapshots)-1], func(x, y *snapshot) int { return cmp.Compare(x.expires, y.expires) })
		unused = append(unused, a.removeSnapshots(func(s *snapshot) bool { return s == victim })...)
	}
	a.mu.Unlock()
	a.unpin(unused...)
}

func (a *Applier) findSnapshot(id uint64) *snapshot {
	if i := slices.IndexFunc(a.snapshots, func(s *snapshot) bool { return s.id == id }); i >= 0 {
		return a.snapshots[i]
	}
	return nil
}

// removeSnapshots ends leases. The caller must unpin what it returns.
func (a *Applier) removeSnapshots(ended func(*snapshot) bool) (removed []*snapshot) {
	a.snapshots = slices.DeleteFunc(a.snapshots, func(s *snapshot) bool {
		if !ended(s) {
			return false
		}
		removed = append(removed, s)
		return true
	})
	return removed
}

// expireSnapshots removes the leases that have run out, and says when the next will.
func (a *Applier) expireSnapshots() (expired []*snapshot, next instant) {
	next = never
	expired = a.removeSnapshots(func(s *snapshot) bool { return s.expires <= a.now })
	for _, s := range a.snapshots {
		next = min(next, s.expires)
	}
	return expired, next
}

func (a *Applier) pin(id uint64) (*snapshot, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if s := a.findSnapshot(id); s != nil {
		s.pins.Add(1)
		return s, nil
	}
	if a.stored.applied[0] < id && a.Err() == nil {
		return nil, ErrNotYet
	}
	return nil, ErrNoSnapshot
}

func (a *Applier) unpin(snapshots ...*snapshot) {
	for _, s := range snapshots {
		if s.pins.Add(-1) == 0 {
			s.store.Release()
		}
	}
}

type pinned struct {
	store.Reader
	release func()
}

func (p pinned) Release() { p.release() }

// Snapshot returns the store at a leased cut, and keeps it, even past the lease,
// until its Release. The error is ErrNotYet or ErrNoSnapshot.
func (a *Applier) Snapshot(id uint64) (store.Snapshot, error) {
	s, err := a.pin(id)
	if err != nil {
		return nil, err
	}
	return pinned{s.store, sync.OnceFunc(func() { a.unpin(s) })}, nil
}
