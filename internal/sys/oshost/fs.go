// Package oshost gives the core what package host describes, on a real machine: direct and
// synchronous files, and goroutines for its jobs. It also locks a folder against other processes.
// All of it is safe for concurrent use.
package oshost

import (
	"errors"
	"os"
	"syscall"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// FS is the machine's file system. Files bypass the page cache where the file
// system allows it, and every write is synchronous either way.
var FS host.FS = osFS{direct: directFlag}

type osFS struct{ direct int }

func (o osFS) Open(path string) (host.File, error) { return o.open(path, 0) }

func (o osFS) Create(path string) (host.File, error) { return o.open(path, os.O_CREATE|os.O_TRUNC) }

func (o osFS) open(path string, flags int) (host.File, error) {
	flags |= os.O_RDWR | syscall.O_DSYNC
	f, err := os.OpenFile(path, flags|o.direct, 0o600)
	if errors.Is(err, syscall.EINVAL) {
		f, err = os.OpenFile(path, flags, 0o600)
	}
	if err != nil {
		return nil, err
	}
	return osFile{f}, nil
}

func (osFS) Rename(from, to string) error { return os.Rename(from, to) }

func (osFS) Remove(path string) error { return os.Remove(path) }

func (osFS) List(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names, nil
}

func (osFS) MkdirAll(dir string) error { return durable.MkdirAll(dir, 0o700) }

func (osFS) SyncDir(dir string) error { return durable.SyncDir(dir) }

type osFile struct{ *os.File }

func (f osFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}
