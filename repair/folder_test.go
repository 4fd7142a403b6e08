package repair

import (
	"bytes"
	"errors"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/storage/sstable"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
	"github.com/eyewall-io/eyewall/repair/internal/spare"
	"github.com/eyewall-io/eyewall/rocksdb"
)

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return data
}

func glob(t testing.TB, dir, pattern string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, pattern))
	if err != nil || len(paths) == 0 {
		t.Fatalf("no %s in %s: %v", pattern, dir, err)
	}
	return paths
}

// metadata returns where the locally mended part of each file starts.
func (r *replica) metadata() map[string]int64 {
	starts := make(map[string]int64)
	for _, pattern := range []string{"MANIFEST-*", "CURRENT", "OPTIONS-*", "IDENTITY"} {
		for _, path := range glob(r.t, r.dir, pattern) {
			starts[path] = 0
		}
	}
	for f := range store.Families {
		for _, table := range r.tables(f) {
			if starts[table.Path] = table.Tail; f == store.Meta {
				starts[table.Path] = 0
			}
		}
	}
	return starts
}

func TestMetadataIsMendedWhileRunning(t *testing.T) {
	r, rng := layered(t), rand.New(rand.NewPCG(1, 1))
	for path, start := range r.metadata() {
		want := readFile(t, path)
		size := int64(len(want))
		for _, bit := range []int64{8 * start, 8*start + rng.Int64N(8*(size-start)), 8*size - 1 - rng.Int64N(8*min(size, 53))} {
			before := r.counts.Metadata.Load()
			must(t, bitrot.Flip(path, bit))
			r.scrub()
			if !bytes.Equal(readFile(t, path), want) || r.counts.Metadata.Load() != before+1 {
				t.Fatalf("bit %d of %s was not mended once: %v", bit, path, r.RebuildCause())
			}
		}
	}
	r.checkWhole()
}

func TestAScrubSaysThatItCouldNotListAllDamage(t *testing.T) {
	r := layered(t)
	table := r.newest(store.Keys)
	for i := range int64(maxBlocks) {
		r.damage.add(badBlock{Block: rocks.Block{Table: filepath.Base(table.Path)}, place: sstable.Block{Offset: 1<<40 + i}})
	}
	table.Wreck(t, 0)
	if err := r.Scrub(func(int64) error { return nil }); err == nil || !strings.Contains(err.Error(), "scrub again") {
		t.Fatal(err)
	}
}

func TestMetadataIsMendedBeforeOpen(t *testing.T) {
	r, rng := layered(t), rand.New(rand.NewPCG(2, 2))
	for round := range 6 {
		must(t, r.Close())
		files, before := r.metadata(), r.counts.Metadata.Load()
		for path, start := range files {
			size := int64(len(readFile(t, path)))
			if round == 0 {
				must(t, os.Truncate(path, size-1-rng.Int64N(size-start)))
			} else {
				must(t, bitrot.Flip(path, 8*start+rng.Int64N(8*(size-start))))
			}
		}
		must(t, r.open())
		if mended := r.counts.Metadata.Load() - before; mended != uint64(len(files)) {
			t.Fatalf("round %d: mended %d of %d files", round, mended, len(files))
		}
		r.model.Check(t, r)
	}
	r.checkWhole()
}

func TestSparesAreMendedFromTheOriginals(t *testing.T) {
	r := layered(t)
	spares := make(map[string][]byte)
	for _, path := range glob(t, r.dir, "spare/*") {
		spares[path] = readSpare(t, path)
		must(t, bitrot.Flip(path, int64(4*len(readFile(t, path)))))
	}
	r.scrub()
	for path, want := range spares {
		if !bytes.Equal(readSpare(t, path), want) {
			t.Errorf("%s was not mended", path)
		}
	}
}

// readSpare returns what a spare holds, however that is split into sectors.
func readSpare(t *testing.T, path string) []byte {
	t.Helper()
	c, err := spare.Read(path)
	if err != nil || c.Damaged {
		t.Fatalf("%s: damaged %v, %v", path, c.Damaged, err)
	}
	data := make([]byte, c.End())
	c.Overlay(data, 0)
	return data
}

func TestBothCopiesDamaged(t *testing.T) {
	r := layered(t)
	table := r.newest(store.Keys)
	copied := r.folder.sparePath(filepath.Base(table.Path) + copySuffix)
	must(t, bitrot.Flip(table.Path, 8*table.Size-1))
	must(t, bitrot.Flip(copied, 0, 1))
	r.scrub()
	must(t, r.RebuildCause())

	must(t, bitrot.Flip(table.Path, 8*table.Tail))
	must(t, bitrot.Flip(copied, 0, 1))
	r.scrub()
	if !errors.Is(r.RebuildCause(), host.ErrDamaged) {
		t.Fatalf("the same sector damaged twice: %v", r.RebuildCause())
	}
	must(t, r.Close())
	if err := r.open(); !errors.Is(err, host.ErrDamaged) {
		t.Fatalf("Open: %v", err)
	}
	if len(r.tables(store.Keys)) != 1 || len(glob(t, r.dir, "*.sst")) != 6 {
		t.Fatal("a failed Open changed the tables")
	}
}

func TestWhatAPowerCutLeavesIsNotDamage(t *testing.T) {
	r := layered(t)
	must(t, r.Close())
	must(t, os.WriteFile(filepath.Join(r.dir, "000900.sst"), []byte("half a block"), 0o600))
	manifest := glob(t, r.dir, "MANIFEST-*")[0]
	must(t, os.WriteFile(manifest, append(readFile(t, manifest), make([]byte, 100)...), 0o600))
	must(t, r.open())
	r.checkWhole()
}

func TestSparesGoWithTheirFiles(t *testing.T) {
	r := layered(t)
	old := filepath.Base(r.newest(store.Keys).Path)
	r.compact()
	must(t, r.Close())
	must(t, r.open())
	if _, err := os.Stat(r.folder.sparePath(old + copySuffix)); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("the spare of a deleted table: %v", err)
	}
}

func TestOffMendsNothing(t *testing.T) {
	r := layered(t)
	must(t, r.Close())
	r.newest(store.Keys).Flip(t, 0)
	s, err := Open(rocks.MenderConfig{Dir: r.dir, Off: true, Logger: slog.New(slog.DiscardHandler)})
	must(t, err)
	if _, err := s.Get(store.Keys, key(0)); !errors.Is(err, host.ErrDamaged) {
		t.Errorf("read: %v", err)
	}
	must(t, s.Close())
}

func TestMissingStore(t *testing.T) {
	for _, dir := range []string{t.TempDir(), filepath.Join(t.TempDir(), "absent")} {
		if _, err := Open(rocks.MenderConfig{Dir: dir}); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s: %v", dir, err)
		}
	}
}

func TestAFileThatCannotBeOpenedIsNotDamage(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "rocksdb")
	must(t, rocksdb.Create(rocks.Config{Dir: dir}))
	current := filepath.Join(dir, "CURRENT")
	must(t, os.Remove(current))
	must(t, os.Symlink(current, current)) // root would not be stopped by a mode
	if _, err := Open(rocks.MenderConfig{Dir: dir, Off: true}); !errors.Is(err, syscall.ELOOP) || errors.Is(err, host.ErrDamaged) {
		t.Fatal(err)
	}
}

func FuzzManifest(f *testing.F) {
	dir := filepath.Join(f.TempDir(), "rocksdb")
	must(f, rocksdb.Create(rocks.Config{Dir: dir}))
	f.Add(readFile(f, glob(f, dir, "MANIFEST-*")[0]))
	f.Fuzz(func(t *testing.T, file []byte) {
		good, _ := checkManifest(file)
		if again, damaged := checkManifest(file[:good]); again != good || damaged {
			t.Fatalf("%d good bytes, of which %d are good on their own", good, again)
		}
	})
}
