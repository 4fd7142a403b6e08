package host

import (
	"errors"
	"os"
	"syscall"
	"unsafe"

	"github.com/eyewall-io/eyewall/internal/durable"
)

// OS is the machine's file system. Files bypass the page cache where the file
// system allows it, and every write is synchronous either way.
var OS FS = osFS{direct: directFlag}

type osFS struct{ direct int }

func (o osFS) Open(path string) (File, error) { return o.open(path, 0) }

func (o osFS) Create(path string) (File, error) { return o.open(path, os.O_CREATE|os.O_TRUNC) }

func (o osFS) open(path string, flags int) (File, error) {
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

// Aligned returns n zero bytes that start on a page boundary.
//
//go:noinline
func Aligned(n int) []byte {
	// Were this inlined, b could land on the caller's stack, which moves.
	b := make([]byte, n+PageSize)
	skip := int(-uintptr(unsafe.Pointer(&b[0])) % PageSize)
	return b[skip : skip+n : skip+n]
}

// ReadPages fills p from off. Whatever lies past the file's end reads as zeros,
// so that a file cut short fails its checksums like any other damage.
func ReadPages(f File, p []byte, off int64) error {
	size, err := f.Size()
	if err != nil {
		return err
	}
	whole := min(int64(len(p)), max(size-off, 0)/PageSize*PageSize)
	clear(p[whole:])
	if whole > 0 {
		_, err = f.ReadAt(p[:whole], off)
	}
	return err
}
