package repair

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
)

// cloned returns a store and its clone, which share their tables and a block cache.
func cloned(t *testing.T) (origin, clone *replica) {
	t.Helper()
	pool := new(rocks.Pool)
	openInPool := func(r *replica, cloned bool) {
		s, err := Open(rocks.MenderConfig{Dir: r.dir, Counts: r.counts, Logger: slog.New(slog.DiscardHandler), Pool: pool, Cloned: cloned})
		must(t, err)
		r.mender = s.(*mender)
		t.Cleanup(func() { must(t, s.Close()) })
	}
	origin = layered(t)
	must(t, origin.Close())
	openInPool(origin, false)
	clone = &replica{t: t, dir: filepath.Join(t.TempDir(), "rocksdb"), counts: new(rocks.Counts), model: origin.model}
	feed, err := origin.Clone(clone.dir)
	must(t, err)
	feed.Close()
	openInPool(clone, true)
	return origin, clone
}

func TestACloneSharesTablesAndTheirSpares(t *testing.T) {
	origin, clone := cloned(t)
	shared := append(glob(t, origin.dir, "*.sst"), glob(t, origin.dir, "spare/*.sst.*")...)
	if len(shared) < 6 {
		t.Fatalf("too few files: %v", shared)
	}
	for _, path := range shared {
		name, err := filepath.Rel(origin.dir, path)
		must(t, err)
		ours, err := os.Stat(path)
		must(t, err)
		if theirs, err := os.Stat(filepath.Join(clone.dir, name)); err != nil || !os.SameFile(ours, theirs) {
			t.Errorf("%s is not shared: %v", name, err)
		}
	}
	clone.checkWhole()
	origin.checkWhole()
}

func TestAFedCloneMissesNoWriteThatRacesWithIt(t *testing.T) {
	origin := newReplica(t)
	clone := &replica{t: t, dir: filepath.Join(t.TempDir(), "rocksdb"), counts: new(rocks.Counts), model: origin.model}
	made := make(chan rocks.Feed)
	go func() {
		feed, err := origin.Clone(clone.dir)
		if err != nil {
			t.Error(err)
		}
		made <- feed
	}()
	var feed rocks.Feed
	for n, after := 0, 0; after < 100 && !t.Failed(); n++ {
		origin.write(func(b *store.Batch) {
			b.Put(store.Keys, key(n), key(n))
			b.Put(store.Keys, []byte("last"), key(n))
			b.Delete(store.Keys, key(n/2))
		})
		select {
		case feed = <-made:
		default:
		}
		if feed != nil {
			after++
		}
	}
	must(t, clone.open())
	_, err := feed.Drain(clone)
	must(t, err)
	clone.checkWhole()

	for range maxFeedBytes >> 20 {
		origin.write(func(b *store.Batch) { b.Put(store.Keys, key(0), make([]byte, 1<<20)) })
	}
	if _, err := feed.Drain(clone); !errors.Is(err, errFeedBehind) {
		t.Errorf("a feed that is too far behind: %v", err)
	}
}

func TestABlankedBlockNeverReachesAClone(t *testing.T) {
	origin, clone := cloned(t)
	peer := layered(t)
	origin.wreck(1500)
	origin.scrub()
	must(t, origin.repair(peer.supply))
	at := origin.Snapshot()
	origin.model.Check(t, at) // the blank block is now in the cache
	at.Release()

	at = clone.Snapshot()
	value, err := at.Get(store.Keys, key(1500))
	at.Release()
	if !errors.Is(err, host.ErrDamaged) {
		t.Fatalf("the clone has no patch, yet it read %q, %v", value, err)
	}
	clone.scrub()
	must(t, clone.repair(peer.supply))
	clone.checkWhole()
}
