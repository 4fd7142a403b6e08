package oshost

import (
	"errors"
	"os"
	"syscall"
)

const directFlag = syscall.O_DIRECT

func (f osFile) Reserve(size int64) error {
	err := syscall.Fallocate(int(f.Fd()), 0, 0, size)
	for errors.Is(err, syscall.EINTR) {
		err = syscall.Fallocate(int(f.Fd()), 0, 0, size)
	}
	if err != nil {
		return &os.PathError{Op: "fallocate", Path: f.Name(), Err: err}
	}
	return f.Sync()
}
