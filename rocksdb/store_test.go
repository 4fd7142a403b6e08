package rocksdb

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/store/storetest"
	"github.com/eyewall-io/eyewall/internal/rocks"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func reopen(t testing.TB, c rocks.Config) *database {
	t.Helper()
	s, err := Open(c)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s.(*database)
}

func create(t testing.TB, c rocks.Config) *database {
	t.Helper()
	c.Dir = filepath.Join(t.TempDir(), "rocksdb")
	must(t, Create(c))
	return reopen(t, c)
}

func put(t testing.TB, s *database, f store.Family, key, value string) {
	t.Helper()
	var b store.Batch
	b.Put(f, []byte(key), []byte(value))
	must(t, s.Write(&b))
}

func ldb(t *testing.T, dir string, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "ldb", append([]string{"--db=" + dir}, args...)...).CombinedOutput()
	if err != nil {
		t.Fatalf("ldb %v: %v\n%s", args, err, out)
	}
	return string(out)
}

func TestMatchesModel(t *testing.T) {
	storetest.Run(t, create(t, rocks.Config{}), func(dir string) (store.Store, error) { return Open(rocks.Config{Dir: dir}) })
}

func TestOpenNeverCreatesAndCreateNeverOverwrites(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "rocksdb")
	if _, err := Open(rocks.Config{Dir: dir}); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("Open of nothing: %v", err)
	}
	if _, err := os.Stat(dir); err == nil {
		t.Fatal("Open left a folder behind")
	}
	must(t, Create(rocks.Config{Dir: dir}))
	if Create(rocks.Config{Dir: dir}) == nil {
		t.Fatal("Create accepted an existing store")
	}
}

func TestOpenClassifiesFailures(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(t *testing.T, dir string)
		want  error
	}{
		"missing table": {func(t *testing.T, dir string) {
			tables, _ := filepath.Glob(dir + "/*.sst")
			must(t, os.Remove(tables[0]))
		}, host.ErrDamaged},
		"missing manifest": {func(t *testing.T, dir string) {
			must(t, os.WriteFile(dir+"/CURRENT", []byte("MANIFEST-999999\n"), 0o600))
		}, host.ErrDamaged},
		"unknown family": {func(t *testing.T, dir string) {
			ldb(t, dir, "create_column_family", "later")
		}, host.ErrNewerFormat},
	} {
		t.Run(name, func(t *testing.T) {
			s := create(t, rocks.Config{})
			put(t, s, store.Keys, "k", "v")
			must(t, s.Close())
			c.spoil(t, s.config.Dir)
			if _, err := Open(s.config); !errors.Is(err, c.want) {
				t.Fatalf("got %v, want %v", err, c.want)
			}
		})
	}
}

func TestStockLdbReadsUserKeys(t *testing.T) {
	s := create(t, rocks.Config{})
	put(t, s, store.Keys, "colour", "blue")
	put(t, s, store.Meta, "applied", "7")
	must(t, s.Close())
	if got := ldb(t, s.config.Dir, "scan"); got != "colour : blue\n" {
		t.Fatalf("ldb scan printed %q", got)
	}
}

// A copy of the folder is what kill -9 would leave.
func TestFlushCoversTheQuietFamily(t *testing.T) {
	s := create(t, rocks.Config{})
	put(t, s, store.Meta, "applied", "1")
	put(t, s, store.Keys, "k", "1")
	must(t, s.Flush())
	put(t, s, store.Keys, "k", "2")
	dir := filepath.Join(t.TempDir(), "crashed")
	must(t, os.CopyFS(dir, os.DirFS(s.config.Dir)))
	crashed := reopen(t, rocks.Config{Dir: dir})
	for f, key := range map[store.Family]string{store.Meta: "applied", store.Keys: "k"} {
		if got, err := crashed.Get(f, []byte(key)); err != nil || string(got) != "1" {
			t.Errorf("%s: got %q, %v; want the flushed value", f, got, err)
		}
	}
}

// limitFileSize stands in for a full disk.
func limitFileSize(t *testing.T, size uint64) {
	t.Helper()
	signal.Ignore(syscall.SIGXFSZ)
	var old syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &old))
	must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: size, Max: old.Max}))
	t.Cleanup(func() { must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &old)) })
}

func TestFailedFlushSurfacesAndSticks(t *testing.T) {
	s := create(t, rocks.Config{})
	put(t, s, store.Keys, "k", strings.Repeat("v", 1<<20))
	limitFileSize(t, 16)
	if err := s.Flush(); err == nil || !strings.Contains(err.Error(), "File too large") {
		t.Fatalf("Flush on a full disk: %v", err)
	}
	var b store.Batch
	b.Put(store.Keys, []byte("k"), nil)
	if err := s.Write(&b); err == nil || errors.Is(err, host.ErrDamaged) {
		t.Fatalf("Write after a failed flush: %v", err)
	}
	must(t, s.Close())
	if _, err := Open(s.config); err == nil || errors.Is(err, host.ErrDamaged) {
		t.Fatalf("Open on a full disk: %v", err)
	}
}

func TestUseAfterCloseIsAnError(t *testing.T) {
	s := create(t, rocks.Config{})
	snap := s.Snapshot()
	must(t, s.Close())
	_, getErr := snap.Get(store.Keys, []byte("k"))
	for _, err := range []error{getErr, s.Flush(), s.Snapshot().Scan(store.Keys, nil, nil, nil)} {
		if !errors.Is(err, fs.ErrClosed) {
			t.Errorf("got %v, want fs.ErrClosed", err)
		}
	}
	snap.Release()
}
