package repair

import (
	"bytes"
	"os"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

// The store leaves out a tombstone that its memtable already has. One that has
// gone to a table may be older than the damaged block, and must not count.
func TestAPatchOverADeletedRangeHidesOlderTables(t *testing.T) {
	build := func() *replica {
		r := layered(t)
		r.write(func(b *store.Batch) { b.DeleteRange(store.Keys, key(1000), key(2000)) })
		must(t, r.Flush())
		r.write(func(b *store.Batch) { b.Put(store.Keys, key(1500), []byte("back")) })
		must(t, r.Flush())
		r.compact()
		r.write(func(b *store.Batch) { b.Delete(store.Keys, key(1500)) })
		must(t, r.Flush())
		return r
	}
	for _, inMemtable := range []bool{false, true} {
		r, peer := build(), build()
		r.wreck(1500)
		r.scrub()
		if inMemtable {
			r.write(func(b *store.Batch) { b.DeleteRange(store.Keys, key(1400), key(1600)) })
		}
		must(t, r.repair(peer.supply))
		if r.counts.Blocks.Load() != 1 {
			t.Fatal("the block was not repaired")
		}
		r.crashed().checkWhole()
		r.checkWhole()
	}
}

func TestAFlushOnlyAddsToTheManifestsSpare(t *testing.T) {
	r := layered(t)
	names, err := r.folder.names(manifestName)
	must(t, err)
	manifest, copied := r.folder.path(names[0]), r.folder.sparePath(names[0]+copySuffix)
	before, err := os.Stat(copied)
	must(t, err)
	for n := range 2 {
		// These keys take the MANIFEST across its blocks.
		r.write(func(b *store.Batch) { b.Put(store.Keys, append(key(n), make([]byte, 12<<10)...), nil) })
		must(t, r.Flush())
	}
	must(t, r.Close())
	after, err := os.Stat(copied)
	must(t, err)
	if !os.SameFile(before, after) || after.Size() < before.Size()+manifestBlock {
		t.Fatalf("the spare went from %d to %d bytes; the same file: %v", before.Size(), after.Size(), os.SameFile(before, after))
	}

	want, err := os.ReadFile(manifest)
	must(t, err)
	must(t, os.WriteFile(manifest, nil, 0o600))
	must(t, r.folder.maintainSmallFiles())
	if got, err := os.ReadFile(manifest); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("the spare gave back %d of %d bytes, %v", len(got), len(want), err)
	}
}
