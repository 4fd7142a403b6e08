package repair

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/store/storetest"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/rocksdb"
)

func TestStoreMatchesModel(t *testing.T) {
	storetest.Run(t, newReplica(t), func(dir string) (store.Store, error) { return Open(rocks.MenderConfig{Dir: dir}) })
}

func TestPatchBringsNoOldValueBack(t *testing.T) {
	r, peer := layered(t), layered(t)
	r.wreck(1500)
	at := r.Snapshot()
	defer at.Release()
	if _, err := at.Get(store.Keys, key(1500)); !errors.Is(err, host.ErrDamaged) {
		t.Fatalf("read of a damaged block: %v", err)
	}
	r.awaitDamage(1)
	must(t, r.repair(peer.supply))
	if blocks, fetched := r.counts.Blocks.Load(), r.counts.BytesFetched.Load(); blocks != 1 || fetched == 0 || fetched > 16<<10 {
		t.Errorf("repaired %d blocks with %d bytes", blocks, fetched)
	}

	// The old snapshot cannot see the patch, so it must lose that range, and only that.
	if _, err := at.Get(store.Keys, key(1500)); !errors.Is(err, host.ErrDamaged) {
		t.Errorf("old snapshot's read: %v", err)
	}
	if err := r.model.CheckScan(t, at, store.Range{Family: store.Keys}); !errors.Is(err, host.ErrDamaged) {
		t.Errorf("old snapshot's scan: %v", err)
	}
	must(t, r.model.CheckScan(t, at, store.Range{Family: store.Keys, From: key(2000)}))
	r.crashed().checkWhole()
	r.checkWhole()
}

// versioned adds a table in which snapshots keep many versions of two keys, so
// that each key straddles blocks.
func versioned(t *testing.T) *replica {
	r := layered(t)
	for n := range 20 {
		r.write(func(b *store.Batch) { b.Put(store.Keys, key(7+n/10), fmt.Append(nil, n, strings.Repeat("v", 1500))) })
		defer r.Snapshot().Release()
	}
	must(t, r.Flush())
	return r
}

// Neighbours are damaged in separate runs, so that no patch covers for another's bounds.
func TestEveryBlockOfEveryFamily(t *testing.T) {
	original := versioned(t)
	for f := range store.Families {
		for n := range original.tables(f) {
			for parity := range 2 {
				r := original.crashed()
				table := r.tables(f)[n]
				for i := parity; i < len(table.Blocks); i += 2 {
					table.Wreck(t, i)
				}
				r.scrub()
				must(t, r.repair(original.supply))
				if r.counts.Blocks.Load()+r.counts.Metadata.Load() == 0 {
					t.Fatalf("%s: nothing was repaired", table.Path)
				}
				r.checkWhole()
				must(t, r.Close())
			}
		}
	}
}

// RocksDB's own iterator drops some of these errors, and shows what lies beneath.
func TestScanNeverSkipsDamage(t *testing.T) {
	r := layered(t)
	for _, table := range r.tables(store.Keys) {
		for i := range 6 {
			must(t, r.Close())
			table.Wreck(t, i)
			must(t, r.open())
			at := r.Snapshot()
			for _, from := range []int{0, 150, 1000} {
				err := r.model.CheckScan(t, at, store.Range{Family: store.Keys, From: key(from)})
				if err != nil && !errors.Is(err, host.ErrDamaged) {
					t.Fatal(err)
				}
			}
			at.Release()
			table.Wreck(t, i) // undoes it
		}
	}
}

func TestSuppliersWithDamageOfTheirOwn(t *testing.T) {
	r, same, down := layered(t), layered(t), func(context.Context, store.Range) (rocks.Patch, error) { return rocks.Patch{}, os.ErrDeadlineExceeded }
	r.wreck(1500)
	same.wreck(1500)
	r.scrub()
	if err := r.repair(same.supply, down); !errors.Is(err, os.ErrDeadlineExceeded) || r.Damaged()[0].Lost {
		t.Fatalf("a replica that is down may have a good copy: %v, %v", err, r.Damaged())
	}

	// Neither of these has the whole range.
	early, late := layered(t), layered(t)
	wanted := r.Damaged()[0].Range
	old := early.tables(store.Keys)[0]
	first, last := old.BlockOf(wanted.From), old.BlockOf(wanted.To)
	if first == last {
		t.Fatal("the fixture's range lies in one old block")
	}
	old.Wreck(t, first)
	late.tables(store.Keys)[0].Wreck(t, last)
	must(t, r.repair(same.supply, early.supply, late.supply))
	r.checkWhole()
}

func TestNoGoodCopyFailsOnlyThatRange(t *testing.T) {
	r, peer := layered(t), layered(t)
	r.wreck(1500)
	peer.wreck(1500)
	r.scrub()
	must(t, r.repair(peer.supply))
	lost := r.Damaged()[0]
	at := r.Snapshot()
	for n := range fixtureKeys {
		err := r.model.CheckGet(t, at, store.Keys, key(n))
		if err != nil && !lost.Range.Overlaps(store.Through(store.Keys, key(n), key(n))) {
			t.Fatalf("key %d is outside %v: %v", n, lost.Range, err)
		}
	}
	if _, err := at.Get(store.Keys, key(1500)); !errors.Is(err, host.ErrDamaged) || !strings.Contains(err.Error(), "no replica has a good copy") {
		t.Fatalf("read of a lost key: %v", err)
	}
	at.Release()
	must(t, r.Checkpoint(filepath.Join(t.TempDir(), "checkpoint")))

	// Deleting the range gives it known contents again.
	for _, each := range []*replica{r, peer} {
		each.write(func(b *store.Batch) { b.DeleteRange(store.Keys, key(1300), key(1700)) })
	}
	must(t, r.repair(peer.supply))
	r.checkWhole()
}

func TestOneBitIsCorrectedWhenNoPeerCanHelp(t *testing.T) {
	r := layered(t)
	table := r.newest(store.Keys)
	table.Flip(t, 3)
	r.scrub()
	must(t, r.repair())
	table.Flip(t, table.BlockOf(key(1500)))
	must(t, r.model.CheckGet(t, r, store.Keys, key(1500))) // as execution reads
	if blocks := r.counts.Blocks.Load(); blocks != 2 {
		t.Errorf("repaired %d blocks", blocks)
	}
	r.checkWhole()
}

func TestBlockThatSpansTheStore(t *testing.T) {
	for _, c := range []struct {
		name    string
		wrecked bool
	}{{"one bit", false}, {"wrecked", true}} {
		t.Run(c.name, func(t *testing.T) {
			r, peer := newReplica(t), newReplica(t)
			for _, each := range []*replica{r, peer} {
				each.write(func(b *store.Batch) {
					for n := range 1000 {
						b.Put(store.Keys, key(n), make([]byte, 1000))
					}
				})
				must(t, each.Flush())
				each.write(func(b *store.Batch) {
					b.Delete(store.Keys, key(0))
					b.Put(store.Keys, key(999), nil)
				})
				must(t, each.Flush())
			}
			if c.wrecked {
				r.wreck(0)
			} else {
				r.newest(store.Keys).Flip(t, 0)
			}
			r.scrub()
			must(t, r.repair(peer.supply))
			if fetched := r.counts.BytesFetched.Load(); c.wrecked != (fetched > 256<<10) {
				t.Errorf("fetched %d bytes", fetched)
			}
			r.checkWhole()
		})
	}
}

func TestCrashAtEachStep(t *testing.T) {
	r, peer := layered(t), layered(t)
	r.wreck(1500)
	r.scrub()
	block := r.damage.list()[0]
	var crashes []*replica
	must(t, r.Repair(t.Context(), func(context.Context) (rocks.Cut, error) {
		return rocks.Cut{Suppliers: []rocks.Supplier{peer.supply}, Resume: func() {
			crashes = append(crashes, r.crashed()) // patched
			must(t, r.db.Flush())
			crashes = append(crashes, r.crashed()) // flushed
			torn := r.crashed()
			f, err := os.OpenFile(filepath.Join(torn.dir, block.Table), os.O_WRONLY, 0)
			must(t, err)
			_, err = f.WriteAt(block.place.Blank()[:512], block.place.Offset)
			must(t, errors.Join(err, f.Close()))
			crashes = append(crashes, torn)
		}}, nil
	}))
	for _, c := range crashes {
		c.scrub()
		must(t, c.repair(peer.supply))
		c.checkWhole()
	}
}

func TestBlankingSparesALinkedCheckpoint(t *testing.T) {
	r, peer := layered(t), layered(t)
	dir := filepath.Join(t.TempDir(), "checkpoint")
	must(t, r.Checkpoint(dir))
	r.wreck(1500)
	r.scrub()
	must(t, r.repair(peer.supply))
	r.checkWhole()

	checkpoint, err := rocksdb.Open(rocks.Config{Dir: dir})
	must(t, err)
	defer checkpoint.Close()
	if value, err := checkpoint.Get(store.Keys, key(1500)); !errors.Is(err, host.ErrDamaged) {
		t.Fatalf("the checkpoint has no patch, yet it read %q, %v", value, err)
	}
}

func TestCheckpointRefusesDamage(t *testing.T) {
	r, peer := layered(t), layered(t)
	r.wreck(1500)
	dir := filepath.Join(t.TempDir(), "checkpoint")
	if err := r.Checkpoint(dir); !errors.Is(err, host.ErrDamaged) {
		t.Fatalf("checkpoint of damage: %v", err)
	}
	must(t, r.repair(peer.supply))
	must(t, r.Checkpoint(dir))
}

// Far more flushes than RocksDB would allow while its compaction fails.
func TestWritesGoOnPastAStuckCompaction(t *testing.T) {
	r, peer := layered(t), layered(t)
	r.wreck(1500)
	for n := range 45 {
		for _, each := range []*replica{r, peer} {
			each.write(func(b *store.Batch) {
				b.Put(store.Keys, key(0), fmt.Append(nil, n))
				b.Put(store.Keys, key(fixtureKeys), nil)
			})
		}
		must(t, r.Flush())
	}
	r.awaitDamage(1)
	must(t, r.repair(peer.supply))
	r.checkWhole()
}

func TestBadPatchIsRefused(t *testing.T) {
	r := layered(t)
	r.wreck(1500)
	r.scrub()
	inside := r.Damaged()[0].Range.From
	for name, p := range map[string]rocks.Patch{
		"empty":        {},
		"out of range": {Complete: true, Pairs: []rocks.Pair{{Key: key(0)}}},
		"repeated key": {Complete: true, Pairs: []rocks.Pair{{Key: inside}, {Key: inside}}},
	} {
		err := r.repair(func(context.Context, store.Range) (rocks.Patch, error) { return p, nil })
		if err == nil || len(r.Damaged()) != 1 {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestSupplierCorrectsOneBit(t *testing.T) {
	r, peer := layered(t), layered(t)
	r.wreck(1500)
	table := peer.newest(store.Keys)
	table.Flip(t, table.BlockOf(key(1500)))
	r.scrub()
	must(t, r.repair(peer.supply))
	r.checkWhole()
}

func TestRangeRepairedSinceTheCutIsNotLost(t *testing.T) {
	r, peer, healthy := layered(t), layered(t), layered(t)
	cut := peer.Snapshot()
	defer cut.Release()
	for _, each := range []*replica{r, peer} {
		each.wreck(1500)
		each.scrub()
	}
	must(t, peer.repair(healthy.supply))
	err := r.repair(func(_ context.Context, in store.Range) (rocks.Patch, error) { return peer.Supply(cut, in) })
	if left := r.Damaged(); err == nil || len(left) != 1 || left[0].Lost {
		t.Fatalf("error %v, damage %v", err, left)
	}
	must(t, r.repair(peer.supply))
	r.checkWhole()
}

func TestNoBlankingWhileTheManifestSpareIsBehind(t *testing.T) {
	r, peer := layered(t), layered(t)
	r.wreck(1500)
	r.scrub()
	manifest := filepath.Base(glob(t, r.dir, "MANIFEST-*")[0])
	obstacle := r.folder.sparePath(manifest + copySuffix + durable.TempSuffix)
	r.mending.Lock()
	// The spare can be neither extended nor written afresh.
	err := errors.Join(os.Remove(r.folder.sparePath(manifest+copySuffix)), os.MkdirAll(filepath.Join(obstacle, "full"), 0o700))
	r.mending.Unlock()
	must(t, err)
	if err := r.repair(peer.supply); err == nil || r.counts.Blocks.Load() != 0 {
		t.Fatalf("error %v, blocks %d", err, r.counts.Blocks.Load())
	}
	must(t, os.RemoveAll(obstacle))
	must(t, r.repair(peer.supply))
	r.checkWhole()
}

func TestAbortedCheckpointLeavesNothing(t *testing.T) {
	r, dir := layered(t), filepath.Join(t.TempDir(), "checkpoint")
	r.AbortCheckpoints()
	err := r.Checkpoint(dir)
	if _, left := os.Stat(dir); !errors.Is(err, errAborted) || left == nil {
		t.Fatalf("error %v, the copy: %v", err, left)
	}
}
