package oshost

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestFilesWithAndWithoutDirectIO(t *testing.T) {
	for _, fsys := range []host.FS{FS, osFS{}} {
		dir := filepath.Join(t.TempDir(), "a", "b")
		must(t, fsys.MkdirAll(dir))
		f, err := fsys.Create(dir + "/old")
		must(t, err)
		page := host.Aligned(host.PageSize)
		copy(page, "hello")
		_, err = f.WriteAt(page, host.PageSize)
		must(t, errors.Join(err, f.Close(), fsys.Rename(dir+"/old", dir+"/new"), fsys.SyncDir(dir)))
		must(t, os.Truncate(dir+"/new", 2*host.PageSize+100))

		f, err = fsys.Open(dir + "/new")
		must(t, err)
		got := host.Aligned(3 * host.PageSize)
		got[len(got)-1] = 1
		must(t, errors.Join(host.ReadPages(f, got, host.PageSize), f.Close()))
		names, err := fsys.List(dir)
		if err != nil || !slices.Equal(names, []string{"new"}) || !bytes.Equal(got, append(page, make([]byte, 2*host.PageSize)...)) {
			t.Fatalf("listed %v, %v, and read %q", names, err, got[:8])
		}
	}
}

func TestWaitCoversJobsThatJobsStart(t *testing.T) {
	var jobs Jobs
	var leaves atomic.Int32
	var split func(depth int)
	split = func(depth int) {
		if depth == 0 {
			leaves.Add(1)
			return
		}
		for range 2 {
			jobs.Go(func() { split(depth - 1) })
		}
	}
	for round := range int32(3) {
		split(6)
		if jobs.Wait(); leaves.Load() != 64*(round+1) {
			t.Fatalf("Wait returned after %d leaves", leaves.Load())
		}
	}
}

func TestLock(t *testing.T) {
	dir := t.TempDir()
	held, err := Lock(dir)
	must(t, err)
	if _, err := Lock(dir); !errors.Is(err, ErrLocked) || !strings.Contains(err.Error(), dir) {
		t.Fatalf("a second lock: %v", err)
	}
	must(t, held.Close())
	held, err = Lock(dir)
	must(t, err)
	must(t, held.Close())
}
