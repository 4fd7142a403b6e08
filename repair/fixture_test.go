package repair

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/store/storetest"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
	"github.com/eyewall-io/eyewall/rocksdb"
)

const fixtureKeys = 3000

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func key(n int) []byte { return fmt.Appendf(nil, "key%06d", n) }

// replica is a real store, and what it should hold.
type replica struct {
	*mender
	t      *testing.T
	dir    string
	counts *rocks.Counts
	model  storetest.Model
}

func newReplica(t *testing.T) *replica {
	t.Helper()
	r := &replica{t: t, dir: filepath.Join(t.TempDir(), "rocksdb"), counts: new(rocks.Counts), model: storetest.NewModel()}
	must(t, rocksdb.Create(rocks.Config{Dir: r.dir}))
	must(t, r.open())
	return r
}

func (r *replica) open() error {
	s, err := Open(rocks.MenderConfig{Dir: r.dir, Counts: r.counts, Logger: slog.New(slog.DiscardHandler)})
	if err == nil {
		r.mender = s.(*mender)
		r.t.Cleanup(func() { must(r.t, s.Close()) })
	}
	return err
}

// crashed returns what kill -9 would leave now.
func (r *replica) crashed() *replica {
	r.t.Helper()
	c := &replica{t: r.t, dir: filepath.Join(r.t.TempDir(), "rocksdb"), counts: new(rocks.Counts), model: r.model}
	r.mending.Lock()
	defer r.mending.Unlock()
	must(r.t, os.CopyFS(c.dir, os.DirFS(r.dir)))
	must(r.t, c.open())
	return c
}

func (r *replica) write(fill func(b *store.Batch)) {
	r.t.Helper()
	var b store.Batch
	fill(&b)
	r.model.Apply(&b)
	must(r.t, r.Write(&b))
}

// layered returns a store with two tables in each family. The older is
// compacted. The newer shadows a third of it and deletes another third.
func layered(t *testing.T) *replica {
	t.Helper()
	r := newReplica(t)
	r.write(func(b *store.Batch) {
		for f := range store.Families {
			for n := range fixtureKeys {
				b.Put(f, key(n), fmt.Append(nil, "old", n, strings.Repeat("o", 40)))
			}
		}
	})
	r.compact()
	r.write(func(b *store.Batch) {
		for f := range store.Families {
			for n := 0; n < fixtureKeys; n += 3 {
				b.Put(f, key(n), fmt.Append(nil, "new", n, strings.Repeat("n", 40)))
				b.Delete(f, key(n+1))
			}
			b.DeleteRange(f, key(100), key(200))
		}
	})
	must(t, r.Flush())
	return r
}

func (r *replica) tables(f store.Family) []bitrot.Table { return bitrot.Tables(r.t, r.dir, f) }

func (r *replica) newest(f store.Family) bitrot.Table {
	tables := r.tables(f)
	return tables[len(tables)-1]
}

// wreck damages the block of the newest table that holds key n.
func (r *replica) wreck(n int) {
	table := r.newest(store.Keys)
	table.Wreck(r.t, table.BlockOf(key(n)))
}

func (r *replica) compact() {
	r.t.Helper()
	must(r.t, r.db.Compact())
	r.maintainNewFiles()
}

func (r *replica) scrub() {
	r.t.Helper()
	must(r.t, r.Scrub(func(int64) error { return nil }))
}

func (r *replica) supply(_ context.Context, in store.Range) (rocks.Patch, error) {
	at := r.Snapshot()
	defer at.Release()
	return r.Supply(at, in)
}

// repair needs no hold, because nothing else writes.
func (r *replica) repair(from ...rocks.Supplier) error {
	return r.Repair(r.t.Context(), func(context.Context) (rocks.Cut, error) {
		return rocks.Cut{Suppliers: from, Resume: func() {}}, nil
	})
}

// checkWhole reads everything through a snapshot, which mends nothing, before
// and after a full compaction.
func (r *replica) checkWhole() {
	r.t.Helper()
	r.scrub()
	if left := r.Damaged(); len(left) > 0 || r.RebuildCause() != nil {
		r.t.Fatalf("damage is left: %v, %v", left, r.RebuildCause())
	}
	for range 2 {
		at := r.Snapshot()
		r.model.Check(r.t, at)
		at.Release()
		r.compact()
	}
}

func (r *replica) awaitDamage(blocks int) {
	r.t.Helper()
	for len(r.Damaged()) < blocks {
		select {
		case <-r.Found():
		case <-time.After(time.Minute):
			r.t.Fatalf("found %d damaged blocks, want %d", len(r.Damaged()), blocks)
		}
	}
}
