package mapped

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAFileIsMappedByOneAtATime(t *testing.T) {
	path := filepath.Join(t.TempDir(), "nvm")
	first, err := Open(path, 1<<20, false)
	must(t, err)
	if _, err := Open(path, 0, false); !errors.Is(err, oshost.ErrLocked) {
		t.Errorf("a second mapping: %v", err)
	}
	must(t, first.Close())
	next, err := Open(path, 0, false)
	must(t, err)
	must(t, next.Close())
}

func TestAFailedMappingLeavesNoFile(t *testing.T) {
	shm, err := os.MkdirTemp("/dev/shm", "mapped-test") // tmpfs is never DAX
	must(t, err)
	defer func() { must(t, os.RemoveAll(shm)) }()
	path := filepath.Join(shm, "nvm")
	if _, err := Open(path, 1<<20, true); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("MAP_SYNC on tmpfs: %v", err)
	}
	if err := ProbeDAX(shm); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("probing tmpfs: %v", err)
	}
	if left, err := os.ReadDir(shm); err != nil || len(left) > 0 {
		t.Errorf("the failed calls left %v, %v", left, err)
	}
	if _, err := Open(path, 0, false); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("mapping a missing file: %v", err)
	}
	must(t, os.WriteFile(path, []byte("kept"), 0o600))
	_, mapErr := Open(path, 1<<20, true)
	if data, err := os.ReadFile(path); mapErr == nil || err != nil || !bytes.Equal(data, []byte("kept")) {
		t.Errorf("after %v an existing file holds %q, %v", mapErr, data, err)
	}
}
