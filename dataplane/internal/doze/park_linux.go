package doze

import (
	"errors"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Parking is an epoll in Go's network poller. A goroutine that waits there
// leaves its thread free, and lets the runtime's monitor sleep.
type Parking struct {
	*os.File
	Conn syscall.RawConn
	fd   int
}

// NewParking returns a Parking that watches nothing.
func NewParking() (*Parking, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	err = unix.SetNonblock(fd, true)
	p := &Parking{File: os.NewFile(uintptr(fd), "epoll"), fd: fd}
	if err == nil {
		err = p.SetReadDeadline(time.Time{}) // fails unless the poller took the file
	}
	if err == nil {
		p.Conn, err = p.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// Watch makes the Parking readable while fd is.
func (p *Parking) Watch(fd int) error {
	return unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN})
}

func (p *Parking) unwatch(fd int) error { return unix.EpollCtl(p.fd, unix.EPOLL_CTL_DEL, fd, nil) }
