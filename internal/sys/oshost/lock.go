package oshost

import (
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
)

// ErrLocked reports a folder that another process has locked.
var ErrLocked = errors.New("in use by another process")

// Lock takes a folder for this process, until Close or exit. It writes nothing there.
func Lock(dir string) (io.Closer, error) {
	d, err := os.Open(dir)
	if err != nil {
		return nil, fmt.Errorf("lock folder: %w", err)
	}
	err = syscall.Flock(int(d.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	switch {
	case errors.Is(err, syscall.EWOULDBLOCK):
		err = fmt.Errorf("folder %s is %w; stop that one first", dir, ErrLocked)
	case err != nil:
		err = fmt.Errorf("lock folder %s: %w", dir, err)
	default:
		return lock{d}, nil
	}
	return nil, errors.Join(err, d.Close())
}

type lock struct{ dir *os.File }

// Close unlocks by hand because a child between fork and exec shares the descriptor.
func (l lock) Close() error {
	return errors.Join(syscall.Flock(int(l.dir.Fd()), syscall.LOCK_UN), l.dir.Close())
}
