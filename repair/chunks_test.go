package repair

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
	"github.com/eyewall-io/eyewall/rocksdb"
)

const (
	fixtureChunks = 300
	chunkBytes    = 1000
	chunkBits     = 8 * chunkBytes
)

// chunked returns a store with one chunk file, in key order, and a table of several blocks of references.
func chunked(t *testing.T) *replica {
	t.Helper()
	r := newReplica(t)
	r.Upgrade()
	r.write(func(b *store.Batch) {
		for n := range fixtureChunks {
			b.Put(store.Streams, key(n), bytes.Repeat(fmt.Appendf(nil, "%10d", n), chunkBytes/10))
		}
	})
	must(t, r.Flush())
	return r
}

func (r *replica) chunkFile() string { return bitrot.ChunkFiles(r.t, r.dir)[0] }

func (r *replica) wreckChunk(n int64) {
	must(r.t, bitrot.Flip(r.chunkFile(), n*chunkBits, n*chunkBits+100, (n+1)*chunkBits-1))
}

func TestChunksAreFoundAndPatched(t *testing.T) {
	peer := chunked(t)
	damages := map[string]struct {
		chunks int
		do     func(r *replica)
	}{
		"first, middle and last": {3, func(r *replica) {
			for _, n := range []int64{0, 150, fixtureChunks - 1} {
				r.wreckChunk(n)
			}
		}},
		"cut short": {11, func(r *replica) { must(t, os.Truncate(r.chunkFile(), (fixtureChunks-10)*chunkBytes-1)) }},
		"missing":   {fixtureChunks, func(r *replica) { must(t, os.Remove(r.chunkFile())) }},
	}
	finders := map[string]func(r *replica) error{
		"read": func(r *replica) error {
			at := r.Snapshot()
			defer at.Release()
			return r.model.CheckScan(t, at, store.Range{Family: store.Streams})
		},
		"checkpoint": func(r *replica) error { return r.Checkpoint(filepath.Join(t.TempDir(), "checkpoint")) },
		"scrub": func(r *replica) error {
			r.scrub()
			return host.ErrDamaged
		},
	}
	for damage, d := range damages {
		for finder, find := range finders {
			r := chunked(t)
			d.do(r)
			if err := find(r); !errors.Is(err, host.ErrDamaged) {
				t.Fatalf("%s, %s: %v", damage, finder, err)
			}
			r.awaitDamage(d.chunks)
			for range 1 + d.chunks/blocksPerCut {
				must(t, r.repair(peer.supply))
			}
			if blocks, fetched := r.counts.Blocks.Load(), r.counts.BytesFetched.Load(); blocks != uint64(d.chunks) || fetched != blocks*uint64(chunkBytes+len(key(0))) {
				t.Errorf("%s, %s: repaired %d chunks with %d bytes", damage, finder, blocks, fetched)
			}
			r.crashed().checkWhole()
			r.checkWhole()
		}
	}
}

func TestOneBitOfAChunkOrItsReferenceNeedsNoPeer(t *testing.T) {
	r := chunked(t)
	must(t, bitrot.Flip(r.chunkFile(), 0, 7*chunkBits+11, fixtureChunks*chunkBits-1))
	r.newest(store.Streams).Flip(t, 1)
	must(t, r.model.CheckGet(t, r, store.Streams, key(7)))
	r.model.Check(t, r)
	must(t, bitrot.Flip(r.chunkFile(), 99*chunkBits))
	r.scrub()
	must(t, r.repair())
	if blocks := r.counts.Blocks.Load(); blocks != 5 {
		t.Errorf("repaired %d blocks", blocks)
	}
	r.checkWhole()
}

func TestChunksBehindADamagedBlockOfReferences(t *testing.T) {
	peer := chunked(t)
	for i := range peer.newest(store.Streams).Blocks {
		r := chunked(t)
		r.newest(store.Streams).Wreck(t, i)
		r.wreckChunk(0)
		r.wreckChunk(fixtureChunks - 1)
		r = r.crashed() // the collector may have left the sound block in the cache
		if err := r.Scrub(func(int64) error { return nil }); !errors.Is(err, rocks.ErrHidden) || len(r.Damaged()) < 2 {
			t.Fatalf("block %d: %v, and found %v", i, err, r.Damaged())
		}
		must(t, r.repair(peer.supply))
		r.checkWhole()
	}
}

func TestLostChunkFailsAloneUntilItIsTrimmed(t *testing.T) {
	r, peer := chunked(t), chunked(t)
	for _, each := range []*replica{r, peer} {
		each.wreckChunk(5)
		table := each.newest(store.Streams)
		table.Wreck(t, len(table.Blocks)-1)
	}
	r, peer = r.crashed(), peer.crashed() // the collector may have left the sound block in the cache
	if err := r.Scrub(func(int64) error { return nil }); !errors.Is(err, rocks.ErrHidden) {
		t.Fatal(err)
	}
	must(t, r.repair(peer.supply))
	r.scrub()
	at := r.Snapshot()
	defer at.Release()
	if _, err := at.Get(store.Streams, key(5)); !errors.Is(err, host.ErrDamaged) || !strings.Contains(err.Error(), "no replica has a good copy") {
		t.Errorf("read of a lost chunk: %v", err)
	}
	must(t, r.model.CheckScan(t, at, store.Range{Family: store.Streams, From: key(6), To: key(100)}))
	must(t, r.Checkpoint(filepath.Join(t.TempDir(), "checkpoint")))

	for _, each := range []*replica{r, peer} {
		each.write(func(b *store.Batch) { b.DeleteRange(store.Streams, key(0), []byte("z")) })
	}
	must(t, r.repair(peer.supply))
	r.checkWhole()
}

func TestSupplierCorrectsItsChunk(t *testing.T) {
	r, peer := chunked(t), chunked(t)
	r.wreckChunk(5)
	must(t, bitrot.Flip(peer.chunkFile(), 5*chunkBits))
	r.scrub()
	must(t, r.repair(peer.supply))
	r.checkWhole()
	peer.checkWhole()
}

func TestNothingBecomesDurableUnlessTheChunksDo(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "rocksdb")
	must(t, rocksdb.Create(rocks.Config{Dir: dir}))
	db, err := rocksdb.Open(rocks.Config{Dir: dir, BeforeTable: func() error { return errors.New("the sync failed") }})
	must(t, err)
	var b store.Batch
	b.Put(store.Streams, key(1), nil)
	must(t, db.Write(&b))
	if err := db.Flush(); err == nil || !strings.Contains(err.Error(), "the sync failed") {
		t.Errorf("flush: %v", err)
	}
	must(t, db.Close())
	db, err = rocksdb.Open(rocks.Config{Dir: dir})
	must(t, err)
	if _, err := db.Get(store.Streams, key(1)); !errors.Is(err, store.ErrNotFound) {
		t.Errorf("after reopening: %v", err)
	}
	must(t, db.Close())
}

// A sealed file stays open until it is synced, which is all that can be seen of that.
func TestRocksDBsFlushSyncsTheChunkFiles(t *testing.T) {
	r := chunked(t)
	isOpen := func() bool {
		descriptors, err := filepath.Glob("/proc/self/fd/*")
		must(t, err)
		return slices.ContainsFunc(descriptors, func(link string) bool {
			target, _ := os.Readlink(link) // it may have been closed
			return target == r.chunkFile()
		})
	}
	r.write(func(b *store.Batch) { b.Put(store.Streams, key(fixtureChunks), make([]byte, chunkBytes)) })
	r.chunks.Seal(1)
	before := isOpen()
	must(t, r.db.Flush())
	if after := isOpen(); !before || after {
		t.Errorf("open before the flush: %v; after it: %v", before, after)
	}
}
