package mapped

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

func mapSync(f *os.File, size int) (*File, error) {
	if runtime.GOARCH != "amd64" {
		return nil, fmt.Errorf("no cache-line flush on %s: %w", runtime.GOARCH, errors.ErrUnsupported)
	}
	mem, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED_VALIDATE|unix.MAP_SYNC)
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EINVAL) {
		return nil, fmt.Errorf("MAP_SYNC needs a DAX file system on persistent memory: %w", errors.ErrUnsupported)
	}
	if err != nil {
		return nil, err
	}
	return &File{mem: mem, unmap: unix.Munmap}, nil
}

func allocate(f *os.File, size int) error {
	// tmpfs undoes a call that a signal interrupts, so go in steps.
	const step = 2 << 20
	for at := 0; at < size; {
		switch err := unix.Fallocate(int(f.Fd()), 0, int64(at), int64(min(step, size-at))); {
		case err == nil:
			at += step
		case !errors.Is(err, unix.EINTR):
			return fmt.Errorf("allocate %d bytes: %w", size, err)
		}
	}
	return nil
}
