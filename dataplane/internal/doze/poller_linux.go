package doze

import (
	"errors"
	"fmt"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// tags is how many sets of files a Poller tells apart. The bell has the next tag.
const tags = 64

// Poller sleeps until a file is readable or Wake is called. Only Wake may
// overlap other calls.
type Poller struct {
	state State
	// The bell is an eventfd, watched for edges so that it never has to be read.
	// all watches it and the files; quiet watches it alone.
	bell, all, quiet int
	coarse           bool // the kernel lacks epoll_pwait2
	events           [tags + 1]unix.EpollEvent

	mu     sync.Mutex // keeps a late Wake from writing to a reused descriptor
	closed bool
}

// NewPoller returns a Poller that watches nothing.
func NewPoller() (*Poller, error) {
	var errs [3]error
	p := &Poller{}
	p.bell, errs[0] = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	p.all, errs[1] = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	p.quiet, errs[2] = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	err := errors.Join(errs[:]...)
	if err == nil {
		edge := &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: tags}
		err = errors.Join(unix.EpollCtl(p.all, unix.EPOLL_CTL_ADD, p.bell, edge), unix.EpollCtl(p.quiet, unix.EPOLL_CTL_ADD, p.bell, edge))
	}
	if err != nil {
		_ = p.Close()
		return nil, fmt.Errorf("create epoll: %w", err)
	}
	return p, nil
}

// Watch adds a file under a tag below 64.
func (p *Poller) Watch(fd, tag int) error {
	if err := unix.EpollCtl(p.all, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(tag)}); err != nil {
		return fmt.Errorf("add to epoll: %w", err)
	}
	return nil
}

// Poll returns a bit for the tag of each readable file, without waiting.
func (p *Poller) Poll() uint64 {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.all), uintptr(unsafe.Pointer(&p.events)), uintptr(len(p.events)), 0, 0, 0)
	return p.readable(n, errno)
}

// Wait is Poll, but sleeps while no file is readable. After a Wake it may
// return 0 without having looked.
func (p *Poller) Wait(timeout time.Duration) uint64 { return p.sleep(p.all, timeout) }

// Nap sleeps until Wake or the timeout, whatever the files hold.
func (p *Poller) Nap(timeout time.Duration) { p.sleep(p.quiet, timeout) }

func (p *Poller) sleep(epoll int, timeout time.Duration) uint64 {
	defer p.state.End()
	if !p.state.Begin() || timeout <= 0 {
		return 0
	}
	if !p.coarse {
		// This call's timespec has 64-bit fields on every architecture.
		limit := [2]int64{int64(timeout / time.Second), int64(timeout % time.Second)}
		n, _, errno := unix.Syscall6(unix.SYS_EPOLL_PWAIT2, uintptr(epoll), uintptr(unsafe.Pointer(&p.events)), uintptr(len(p.events)), uintptr(unsafe.Pointer(&limit)), 0, 0)
		if errno != unix.ENOSYS && errno != unix.EPERM {
			return p.readable(n, errno)
		}
		p.coarse = true
	}
	// Before Linux 5.11, only ppoll takes a timeout finer than a millisecond.
	limit := unix.NsecToTimespec(int64(timeout))
	fds := [1]unix.PollFd{{Fd: int32(epoll), Events: unix.POLLIN}}
	if n, _ := unix.Ppoll(fds[:], &limit, nil); n <= 0 {
		return 0
	}
	n, _ := unix.EpollWait(epoll, p.events[:], 0)
	return p.readable(uintptr(max(n, 0)), 0)
}

func (p *Poller) readable(n uintptr, errno unix.Errno) (ready uint64) {
	if errno != 0 {
		return 0
	}
	for i := range n {
		ready |= 1 << uint(p.events[i].Fd) // the bell's bit falls off the end
	}
	return ready
}

// Wake ends the current Wait or Nap or, if there is none, the next.
func (p *Poller) Wake() {
	if !p.state.Wake() {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.closed {
		one := uint64(1)
		_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(p.bell), uintptr(unsafe.Pointer(&one)), unsafe.Sizeof(one))
	}
}

// Close leaves the watched files open.
func (p *Poller) Close() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return nil
	}
	p.closed = true
	return errors.Join(unix.Close(p.bell), unix.Close(p.all), unix.Close(p.quiet))
}
