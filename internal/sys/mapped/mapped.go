// Package mapped maps the NVM file into memory. A file is locked for as long as it is mapped, because
// two replicas that shared one would overwrite each other's rings.
package mapped

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/edsrzf/mmap-go"

	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

// File is a file mapped into memory, shared and writable.
type File struct {
	mem   []byte
	unmap func([]byte) error
}

// Open maps the first size bytes of a file, creating or growing it as needed;
// size 0 maps an existing file as it is. All blocks are allocated first, so a
// full volume is an error here and never a SIGBUS later. With sync the mapping
// uses MAP_SYNC, and fails with errors.ErrUnsupported unless the file is on DAX.
// A file that is mapped already is oshost.ErrLocked. One that a failed call created is removed.
func Open(path string, size int, sync bool) (*File, error) {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	created := errors.Is(err, fs.ErrNotExist) && size > 0
	if created {
		f, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	}
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }() // the mapping outlives it, and it has been synced
	if err := Lock(f); err != nil {
		return nil, err
	}
	target, err := filepath.EvalSymlinks(path)
	if err != nil {
		return nil, err
	}
	m, err := mapOpen(f, size, sync)
	if err == nil {
		if err = errors.Join(allocate(f, len(m.mem)), f.Sync(), oshost.FS.SyncDir(filepath.Dir(target))); err == nil {
			return m, nil
		}
		err = errors.Join(err, m.Close())
	}
	if created {
		err = errors.Join(err, os.Remove(target))
	}
	return nil, fmt.Errorf("map %s: %w", path, err)
}

// Lock fails with oshost.ErrLocked if another has the file. A mapping keeps the lock after the file is closed.
func Lock(f *os.File) error {
	if err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		return fmt.Errorf("%s is %w", f.Name(), oshost.ErrLocked)
	} else if err != nil {
		return fmt.Errorf("lock %s: %w", f.Name(), err)
	}
	return nil
}

func mapOpen(f *os.File, size int, sync bool) (*File, error) {
	if size == 0 {
		info, err := f.Stat()
		if err != nil {
			return nil, err
		}
		if size = int(info.Size()); size == 0 {
			return nil, fmt.Errorf("the file is empty: %w", fs.ErrNotExist)
		}
	}
	if sync {
		return mapSync(f, size)
	}
	mem, err := mmap.MapRegion(f, size, mmap.RDWR, 0, 0)
	if err != nil {
		return nil, err
	}
	return &File{mem: mem, unmap: func([]byte) error { return mem.Unmap() }}, nil
}

// ProbeDAX returns nil if a folder is on persistent memory, and an error that
// matches errors.ErrUnsupported if it is not.
func ProbeDAX(dir string) error {
	path := filepath.Join(dir, fmt.Sprintf(".eyewall-probe-%d", os.Getpid()))
	m, err := Open(path, os.Getpagesize(), true)
	if err != nil {
		return err
	}
	return errors.Join(m.Close(), os.Remove(path))
}

// Bytes returns the mapped memory, which is valid until Close.
func (m *File) Bytes() []byte { return m.mem }

// Close unmaps the file.
func (m *File) Close() error {
	mem := m.mem
	if m.mem = nil; mem == nil {
		return nil
	}
	return m.unmap(mem)
}
