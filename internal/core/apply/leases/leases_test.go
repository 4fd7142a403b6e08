package leases

import (
	"errors"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/timeline"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// counting is a store that only counts its open snapshots.
type counting struct {
	store.Store
	open int
}

func (c *counting) Snapshot() store.Snapshot {
	c.open++
	return c
}

func (c *counting) Release() { c.open-- }

var now = timeline.Time{UnixMilli: 5000, Known: true}

func batchAt(index uint64, leases ...state.Lease) *state.Sealed {
	return &state.Sealed{Progress: state.Progress{Applied: wire.Vector{index}}, Leases: leases}
}

func lease(id, millis uint64) state.Lease {
	return state.Lease{ID: id, Time: now.UnixMilli, Millis: millis}
}

func renewal(id, millis uint64) state.Lease {
	return state.Lease{Renewal: true, ID: id, Time: now.UnixMilli, Millis: millis}
}

func wantPin(t *testing.T, table *Snapshots, id uint64, want error) {
	t.Helper()
	s, err := table.Pin(id)
	if !errors.Is(err, want) {
		t.Fatalf("pinning %d: got %v, want %v", id, err, want)
	}
	if err == nil {
		Unpin(s)
	}
}

func TestAReaderKeepsASnapshotPastItsLease(t *testing.T) {
	disk := new(counting)
	table := NewSnapshots(disk, 0, 8)
	wantPin(t, table, 1, ErrNotYet)
	table.Written(batchAt(1, lease(1, 100)), now)
	table.Written(batchAt(2, renewal(1, 300)), now)
	reader, err := table.Pin(1)
	if err != nil || table.NextExpiry() != 300*time.Millisecond || len(table.Expire(299*time.Millisecond)) > 0 {
		t.Fatalf("%v; the renewed lease ends at %v", err, table.NextExpiry())
	}
	Unpin(table.Expire(300 * time.Millisecond)...)
	if wantPin(t, table, 1, ErrNoSnapshot); disk.open != 1 || table.NextExpiry() != timeline.Never {
		t.Fatalf("%d snapshots are open under a reader, and the next expiry is at %v", disk.open, table.NextExpiry())
	}
	if Unpin(reader); disk.open != 0 {
		t.Errorf("%d snapshots are left", disk.open)
	}
}

func TestASharedSnapshotLastsUntilEveryHolderReleasesIt(t *testing.T) {
	table := NewSnapshots(new(counting), 0, 8)
	table.Written(batchAt(1, lease(1, 100), lease(1, 100)), now)
	table.Written(batchAt(2, renewal(1, 0)), now)
	wantPin(t, table, 1, nil)
	table.Written(batchAt(3, renewal(1, 0)), now)
	wantPin(t, table, 1, ErrNoSnapshot)
}

func TestAReplayGrantsNoLease(t *testing.T) {
	for _, at := range []timeline.Time{{}, {UnixMilli: now.UnixMilli + 100, Known: true}} {
		table := NewSnapshots(new(counting), 0, 8)
		table.Written(batchAt(1, lease(1, 100)), at)
		wantPin(t, table, 1, ErrNoSnapshot)
	}
}

func TestAFullTableEvictsTheOlderLeaseThatEndsFirst(t *testing.T) {
	disk := new(counting)
	table := NewSnapshots(disk, 0, 2)
	for i, millis := range []uint64{300, 200, 100} {
		table.Written(batchAt(uint64(i+1), lease(uint64(i+1), millis)), now)
	}
	for i, want := range []error{nil, ErrNoSnapshot, nil} {
		wantPin(t, table, uint64(i+1), want)
	}
	table.Close()
	if table.Written(batchAt(4, lease(4, 100)), now); disk.open != 0 {
		t.Errorf("%d snapshots are open after Close", disk.open)
	}
}

func TestAHoldPausesAtItsSealAndIsReachedAtItsWrite(t *testing.T) {
	var table Holds
	hold, cancelled := table.Add(7), table.Add(8)
	table.Remove(cancelled)
	if table.Sealed([]state.Lease{{ID: 1, Nonce: 8}, {ID: 1, Nonce: 7, Renewal: true}}); table.Paused() {
		t.Fatal("paused at another cut")
	}
	if table.Sealed([]state.Lease{{ID: 2, Nonce: 7}}); !table.Paused() || len(hold.Reached()) > 0 {
		t.Fatal("between the seal and the write, it should be paused and not reached")
	}
	table.Written()
	if table.Written(); len(hold.Reached()) != 1 || <-hold.Reached() != 2 {
		t.Fatal("it should be told once of snapshot 2")
	}
	table.Remove(hold)
	if table.Remove(hold); table.Paused() {
		t.Error("still paused")
	}
}
