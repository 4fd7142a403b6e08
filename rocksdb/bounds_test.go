package rocksdb

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/store/storetest"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
	"github.com/eyewall-io/eyewall/rocksdb/internal/tombstone"
)

func numbered(n int) []byte { return fmt.Appendf(nil, "q/%06d", n) }

func property(t *testing.T, s *database, f store.Family, name string) int {
	t.Helper()
	n, ok := s.db.GetIntPropertyCF("rocksdb."+name, s.families[f])
	if !ok {
		t.Fatalf("RocksDB has no property %s", name)
	}
	return int(n)
}

// The counts are RocksDB's own. A replay after a restart is the same run of writes.
func TestRangeDeletionsDoNotPileUpInAMemtable(t *testing.T) {
	const steps = 2000
	for name, c := range map[string]struct {
		step func(b *store.Batch, n int)
		// rebuild is what a read costs with that many of the shape's entries in the memtable.
		rebuild   func(entries int) int
		memtables int
	}{
		"a queue": {
			func(b *store.Batch, n int) { b.DeleteRange(store.Keys, []byte("q/"), numbered(n)) },
			func(entries int) int { return entries }, 3,
		},
		"disjoint": {
			func(b *store.Batch, n int) { b.DeleteRange(store.Keys, numbered(2*n), numbered(2*n+1)) },
			func(entries int) int { return entries }, 3,
		},
		"nested and filled again": {
			func(b *store.Batch, n int) {
				b.DeleteRange(store.Keys, []byte("q/"), numbered(n))
				b.Put(store.Keys, []byte("q/"), nil)
			},
			func(entries int) int { return entries / 2 }, 20,
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, model := create(t, rocks.Config{}), storetest.NewModel()
			spent, before, memtables := 0, 0, 1
			for n := range steps {
				var b store.Batch
				c.step(&b, n)
				model.Apply(&b)
				must(t, s.Write(&b))
				entries := property(t, s, store.Keys, "num-entries-active-mem-table")
				if entries <= before {
					spent, memtables = 0, memtables+1
				}
				if spent, before = spent+c.rebuild(entries), entries; spent > tombstone.Budget {
					t.Fatalf("after %d steps a memtable holds %d entries", n, entries)
				}
			}
			if memtables > c.memtables {
				t.Errorf("it took %d memtables", memtables)
			}
			model.Check(t, s)
		})
	}
}

func TestOverlappingRangesOfABatchAreOneTombstone(t *testing.T) {
	s := create(t, rocks.Config{})
	var b store.Batch
	for n := range 4096 {
		b.Put(store.Keys, numbered(5000), nil)
		b.DeleteRange(store.Keys, numbered(5000-n), numbered(5001+n))
	}
	must(t, s.Write(&b))
	if entries := property(t, s, store.Keys, "num-entries-active-mem-table"); entries != 1 {
		t.Fatalf("the memtable holds %d entries", entries)
	}
}

// The budget is small, so that RocksDB also starts new memtables on its own, in the middle of writes.
func TestManyRangeDeletionsMatchTheModel(t *testing.T) {
	s, model := create(t, rocks.Config{MemoryBudget: minBudget}), storetest.NewModel()
	rng := rand.New(rand.NewPCG(3, 4))
	for n := range 2000 {
		var b store.Batch
		f := store.Family(rng.IntN(2))
		for range rng.IntN(8) {
			if from := rng.IntN(100); rng.IntN(3) == 0 {
				b.DeleteRange(f, numbered(from), numbered(from+1+rng.IntN(30)))
			} else {
				b.Put(f, numbered(from), fmt.Append(nil, n, strings.Repeat("v", 1000)))
			}
		}
		model.Apply(&b)
		must(t, s.Write(&b))
		if n%10 == 0 {
			model.Check(t, s)
		}
	}
	must(t, s.Close())
	model.Check(t, reopen(t, s.config))
}

// nearlyStopped returns a store in which a family's next flush stops all writes, for
// good: it is at its limit of tables, and damage keeps them from being compacted.
func nearlyStopped(t *testing.T, f store.Family) *database {
	t.Helper()
	s := create(t, rocks.Config{})
	must(t, setOptions(s.db, s.families[f], "level0_file_num_compaction_trigger=2; level0_slowdown_writes_trigger=2; level0_stop_writes_trigger=2"))
	// The table spans the later keys, or it would be moved without being read.
	put(t, s, f, "a", "v")
	put(t, s, f, "z", "v")
	must(t, s.Flush())
	bitrot.Tables(t, s.config.Dir, f)[0].Wreck(t, 0)
	return s
}

func writeInBackground(s *database) <-chan error {
	done := make(chan error, 1)
	go func() {
		var b store.Batch
		b.Put(store.Keys, []byte("patch"), nil)
		done <- s.Write(&b)
	}()
	return done
}

// awaitUnstopped lifts the limits by hand if it must, so that the store can close.
func awaitUnstopped(t *testing.T, s *database, done <-chan error) {
	t.Helper()
	select {
	case err := <-done:
		must(t, err)
	case <-time.After(30 * time.Second):
		t.Error("writes are stopped although a backlog is allowed")
		must(t, s.setEverywhere(unboundedBacklog))
	}
}

func TestAllowBacklogOutlastsARunningFlush(t *testing.T) {
	for keys := 50_000; keys < 1_000_000; keys *= 2 {
		s := nearlyStopped(t, store.Keys)
		var b store.Batch
		for n := range keys {
			b.Put(store.Keys, numbered(n), nil)
		}
		must(t, s.Write(&b))
		must(t, flush(s.db, s.families, false))
		tableBegun := func() bool {
			tables, _ := filepath.Glob(filepath.Join(s.config.Dir, "*.sst"))
			return len(tables) > 1
		}
		for deadline := time.Now().Add(time.Minute); !tableBegun(); time.Sleep(100 * time.Microsecond) {
			if time.Now().After(deadline) {
				t.Fatal("the flush never began")
			}
		}
		running := property(t, s, store.Keys, "num-immutable-mem-table") > 0
		must(t, s.AllowBacklog(true))
		must(t, s.Flush())
		if awaitUnstopped(t, s, writeInBackground(s)); running {
			return
		}
	}
	t.Fatal("every flush ended too soon")
}

func TestAllowBacklogFreesAWriterThatALaterFamilyStopped(t *testing.T) {
	s := nearlyStopped(t, store.Streams)
	put(t, s, store.Streams, string(numbered(0)), "w")
	must(t, s.Flush())
	written := writeInBackground(s)
	inWrite := func() bool {
		free := s.writer.TryLock()
		if free {
			s.writer.Unlock()
		}
		return !free
	}
	if !s.heldBack() || !wait.Until(t.Context(), time.Minute, inWrite) {
		t.Fatal("the writer was not stopped")
	}
	allowed := make(chan error, 1)
	go func() { allowed <- s.AllowBacklog(true) }()
	awaitUnstopped(t, s, written)
	must(t, <-allowed)
}

func TestALongListOfTablesIsNotRewrittenAtEachFlush(t *testing.T) {
	s := create(t, rocks.Config{})
	must(t, setOptions(s.db, s.families[store.Keys], "target_file_size_base=1"))
	// The list has each table's first and last key, so long keys make it long with few tables.
	var b store.Batch
	for n := range 160 {
		b.Put(store.Keys, append(numbered(n), make([]byte, 64<<10)...), nil)
	}
	must(t, s.Write(&b))
	must(t, s.Compact())
	read := func(pattern string) []byte {
		paths, _ := filepath.Glob(filepath.Join(s.config.Dir, pattern))
		data, err := os.ReadFile(paths[len(paths)-1])
		must(t, err)
		return data
	}
	current := string(read("CURRENT"))
	for range 2 {
		put(t, s, store.Meta, "k", "v")
		must(t, s.Flush())
	}
	if now := string(read("CURRENT")); now != current {
		t.Errorf("flushes replaced %s with %s", current, now)
	}

	must(t, s.Close())
	reopen(t, s.config)
	list := len(read("MANIFEST-*"))
	limit, err := strconv.Atoi(string(regexp.MustCompile(`max_manifest_file_size=(\d+)`).FindSubmatch(read("OPTIONS-*"))[1]))
	if err != nil || list < minManifestLimit/manifestHeadroom || limit < (manifestHeadroom-1)*list || limit <= minManifestLimit {
		t.Errorf("a list of %d bytes has a limit of %d, %v", list, limit, err)
	}
}
