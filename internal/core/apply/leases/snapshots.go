// Package leases keeps what a replica promises at a cut, which is the one kind of point
// at which all replicas' stores are equal. Snapshots owns the store's snapshots that
// clients have leased, and Holds owns the pauses that repairs have asked for.
//
// None of this is replicated, and none survives a restart. Each type has a lock of its
// own, calls nothing while it holds that, and may be used by any thread.
package leases

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/timeline"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
)

// longestLease bounds, in milliseconds, how long a dead client can pin a snapshot.
const longestLease = uint64(time.Hour / time.Millisecond)

var (
	// ErrNotYet says that this replica has not applied that far.
	ErrNotYet = errors.New("this replica has not applied that far yet")
	// ErrNoSnapshot says that a snapshot has expired, or has been released or evicted.
	ErrNoSnapshot = errors.New("this replica does not hold that snapshot")
)

// Snapshot is the store at a cut. Its id is the cut's index in log 0.
type Snapshot struct {
	id       uint64
	store    store.Snapshot
	progress state.Progress
	// pins counts the readers, and one more while it is leased.
	pins atomic.Int32

	// These are under the table's lock. Requests that share a cut share its snapshot,
	// and each is a holder.
	holders int
	expires timeline.Instant
}

// View reads the snapshot, and is valid until Unpin.
func (s *Snapshot) View() state.View { return state.View{Store: s.store, Progress: &s.progress} }

// Unpin gives up references. The last one releases the store's snapshot, which may block.
func Unpin(snapshots ...*Snapshot) {
	for _, s := range snapshots {
		pins := s.pins.Add(-1)
		invariant.Assert(pins >= 0, "a snapshot is unpinned once for each pin")
		if pins == 0 {
			s.store.Release()
		}
	}
}

// Snapshots is the table of leased snapshots.
type Snapshots struct {
	store store.Store
	limit int
	// nextExpiry is changed under mu, and read without it by every poll.
	nextExpiry atomic.Int64

	mu     sync.Mutex
	leased []*Snapshot // oldest first
	// applied is the index of log 0 up to which leases have been granted.
	applied uint64
	closed  bool
}

// NewSnapshots returns a table for at most limit snapshots, of a store that has applied log 0 up to an index.
func NewSnapshots(s store.Store, applied uint64, limit int) *Snapshots {
	t := &Snapshots{store: s, limit: limit, applied: applied}
	t.nextExpiry.Store(int64(timeline.Never))
	return t
}

// Written grants, renews and releases the leases of a batch. It must be called for
// every batch, after its write and before the next, while the store is at the batch's end.
func (t *Snapshots) Written(sealed *state.Sealed, now timeline.Time) {
	var cut *Snapshot
	if len(sealed.Leases) > 0 {
		cut = &Snapshot{id: sealed.Progress.Applied[0], store: t.store.Snapshot(), progress: sealed.Progress}
		cut.pins.Store(1)
		defer Unpin(cut)
	}
	var ended []*Snapshot
	t.mu.Lock()
	if t.applied = sealed.Progress.Applied[0]; cut != nil {
		for _, lease := range sealed.Leases {
			t.grant(lease, cut, now)
		}
		ended = t.shrink()
	}
	t.mu.Unlock()
	Unpin(ended...)
}

func (t *Snapshots) grant(lease state.Lease, cut *Snapshot, now timeline.Time) {
	invariant.Assert(lease.Renewal || lease.ID == cut.id, "a batch that leases a snapshot ends at its cut")
	// A lease runs from its entry's time, so a replay does not bring back one that has ended.
	millis := min(lease.Millis, longestLease)
	millis -= min(millis, now.UnixMilli-min(now.UnixMilli, lease.Time))
	if !now.Known {
		millis = 0 // until the lanes start there is only replay
	}
	s := t.find(lease.ID)
	if s == nil {
		if lease.Renewal || millis == 0 || t.closed {
			return
		}
		s, t.leased = cut, append(t.leased, cut)
		s.pins.Add(1)
	}
	s.expires = max(s.expires, now.Instant+time.Duration(millis)*time.Millisecond)
	if !lease.Renewal {
		s.holders++
	} else if lease.Millis == 0 {
		s.holders--
	}
}

// shrink removes the snapshots that have no holder left, and one more if there are too many.
func (t *Snapshots) shrink() []*Snapshot {
	ended := t.remove(func(s *Snapshot) bool { return s.holders <= 0 })
	if len(t.leased) > t.limit {
		// The lease that ends first is the likeliest to be a dead client's. The newest is spared.
		victim := slices.MinFunc(t.leased[:len(t.leased)-1], func(x, y *Snapshot) int { return cmp.Compare(x.expires, y.expires) })
		ended = append(ended, t.remove(func(s *Snapshot) bool { return s == victim })...)
	}
	return ended
}

func (t *Snapshots) find(id uint64) *Snapshot {
	if i := slices.IndexFunc(t.leased, func(s *Snapshot) bool { return s.id == id }); i >= 0 {
		return t.leased[i]
	}
	return nil
}

// remove ends some leases, and returns their snapshots to be unpinned outside the lock.
func (t *Snapshots) remove(ended func(*Snapshot) bool) (removed []*Snapshot) {
	next := timeline.Never
	t.leased = slices.DeleteFunc(t.leased, func(s *Snapshot) bool {
		if !ended(s) {
			next = min(next, s.expires)
			return false
		}
		removed = append(removed, s)
		return true
	})
	t.nextExpiry.Store(int64(next))
	return removed
}

// NextExpiry returns when Expire will next have something to do.
func (t *Snapshots) NextExpiry() timeline.Instant { return timeline.Instant(t.nextExpiry.Load()) }

// Expire ends the leases that have run out. The caller must Unpin what it returns,
// which a lane leaves to a job.
func (t *Snapshots) Expire(now timeline.Instant) []*Snapshot {
	if now < t.NextExpiry() {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.remove(func(s *Snapshot) bool { return s.expires <= now })
}

// Pin keeps a snapshot, even past its lease, until Unpin. The error is ErrNotYet or ErrNoSnapshot.
func (t *Snapshots) Pin(id uint64) (*Snapshot, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := t.find(id); s != nil {
		s.pins.Add(1)
		return s, nil
	}
	if t.applied < id {
		return nil, ErrNotYet
	}
	return nil, ErrNoSnapshot
}

// Close ends every lease, and grants no more.
func (t *Snapshots) Close() {
	t.mu.Lock()
	t.closed = true
	ended := t.remove(func(*Snapshot) bool { return true })
	t.mu.Unlock()
	Unpin(ended...)
}
