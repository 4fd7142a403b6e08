package host

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"unsafe"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestFilesWithAndWithoutDirectIO(t *testing.T) {
	for _, fsys := range []FS{OS, osFS{}} {
		dir := filepath.Join(t.TempDir(), "a", "b")
		must(t, fsys.MkdirAll(dir))
		f, err := fsys.Create(dir + "/old")
		must(t, err)
		page := Aligned(PageSize)
		copy(page, "hello")
		_, err = f.WriteAt(page, PageSize)
		must(t, errors.Join(err, f.Close(), fsys.Rename(dir+"/old", dir+"/new"), fsys.SyncDir(dir)))
		must(t, os.Truncate(dir+"/new", 2*PageSize+100))

		f, err = fsys.Open(dir + "/new")
		must(t, err)
		got := Aligned(3 * PageSize)
		got[len(got)-1] = 1
		must(t, errors.Join(ReadPages(f, got, PageSize), f.Close()))
		names, err := fsys.List(dir)
		if err != nil || !slices.Equal(names, []string{"new"}) || !bytes.Equal(got, append(page, make([]byte, 2*PageSize)...)) {
			t.Fatalf("listed %v, %v, and read %q", names, err, got[:8])
		}
	}
}

func TestAligned(t *testing.T) {
	for _, n := range []int{1, 100, PageSize, 3 * PageSize, 1<<20 + 1} {
		if b := Aligned(n); len(b) != n || uintptr(unsafe.Pointer(&b[0]))%PageSize != 0 {
			t.Errorf("Aligned(%d) has %d bytes at %p", n, len(b), b)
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

func TestAFlippedBitIsNeverANewerFormat(t *testing.T) {
	frame, page := Frame{Magic: "TESTTEST", Version: 1}, make([]byte, frameSize+4)
	frame.Put(page, []byte("body"))
	for bit := range len(page) * 8 {
		page[bit/8] ^= 1 << (bit % 8)
		if _, err := frame.Get(page); !errors.Is(err, ErrDamaged) {
			t.Fatalf("bit %d: %v", bit, err)
		}
		page[bit/8] ^= 1 << (bit % 8)
	}
}

func FuzzFrame(f *testing.F) {
	frame, page := Frame{Magic: "TESTTEST", Version: 1}, make([]byte, 40)
	frame.Put(page, []byte("body"))
	f.Add(page)
	f.Fuzz(func(t *testing.T, src []byte) {
		if body, err := frame.Get(src); err == nil && !bytes.HasPrefix(src[frameSize:], body) {
			t.Fatalf("%q is not the body of %q", body, src)
		}
	})
}
