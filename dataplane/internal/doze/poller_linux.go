package doze

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// tags is how many sets of files a Poller tells apart. The bell and the alarm have the next tag.
const tags = 64

// slack is how late a wake-up may be. The kernel allows itself as much.
const slack = 50 * time.Microsecond

// A Poller that sleeps fewer than busySleeps times in busyWindow counts as idle.
const (
	busySleeps = 32
	busyWindow = 50 * time.Millisecond
)

// Poller sleeps until a file is readable or Wake is called. Only Wake may
// overlap other calls.
//
// When busy it blocks in the kernel, which is the quickest way back. When idle it
// parks instead: each blocking call sets the runtime's monitor polling for a while.
type Poller struct {
	state State
	// The bell is an eventfd and the alarm a timerfd, watched for edges so that they
	// never have to be read. all watches them and the files; quiet, them alone.
	bell, alarm, all, quiet int
	// alarmAt is when the alarm rings. Setting a timer costs more than a sleep in a
	// virtual machine, so one that is early is left to ring.
	alarmAt time.Time
	events  [tags + 2]unix.EpollEvent

	// spare says that the runtime has more processors than cores, so that a sleeper may keep its own.
	spare bool

	parking *Parking
	// parked is the epoll that parking watches, or 0. It must watch none while busy,
	// or every packet would wake a second thread.
	parked          int
	look            func(uintptr) bool
	found           int
	windowAt        time.Time
	sleeps, earlier int

	mu     sync.Mutex // keeps a late Wake from writing to a reused descriptor
	closed bool
}

// NewPoller returns a Poller that watches nothing.
func NewPoller() (*Poller, error) {
	var errs [5]error
	p := &Poller{spare: runtime.GOMAXPROCS(0) > runtime.NumCPU()}
	p.bell, errs[0] = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	p.alarm, errs[1] = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	p.all, errs[2] = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	p.quiet, errs[3] = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	p.parking, errs[4] = NewParking()
	err := errors.Join(errs[:]...)
	for _, fd := range []int{p.bell, p.alarm} {
		if edge := (&unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: tags}); err == nil {
			err = errors.Join(unix.EpollCtl(p.all, unix.EPOLL_CTL_ADD, fd, edge), unix.EpollCtl(p.quiet, unix.EPOLL_CTL_ADD, fd, edge))
		}
	}
	if err != nil {
		_ = p.Close()
		return nil, fmt.Errorf("create epoll: %w", err)
	}
	p.look = func(uintptr) bool {
		p.found = p.poll(p.parked)
		return p.found > 0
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
func (p *Poller) Poll() uint64 { return p.readable(p.poll(p.all)) }

func (p *Poller) poll(epoll int) int {
	n, _, _ := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(epoll), uintptr(unsafe.Pointer(&p.events)), uintptr(len(p.events)), 0, 0, 0)
	return int(n) // -1 after an error
}

// Wait is Poll, but sleeps while no file is readable. It may return early,
// and after a Wake without having looked.
func (p *Poller) Wait(timeout time.Duration) uint64 { return p.sleep(p.all, timeout) }

// Nap sleeps until Wake or the timeout, whatever the files hold.
func (p *Poller) Nap(timeout time.Duration) { p.sleep(p.quiet, timeout) }

func (p *Poller) sleep(epoll int, timeout time.Duration) uint64 {
	defer p.state.End()
	if !p.state.Begin() || timeout <= 0 {
		return 0
	}
	now := time.Now()
	if until := now.Add(timeout); !p.alarmAt.After(now) || p.alarmAt.Sub(until) > slack {
		p.alarmAt = until
		spec := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(timeout))}
		_, _, _ = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, uintptr(p.alarm), 0, uintptr(unsafe.Pointer(&spec)), 0, 0, 0) // its arguments are valid
	}
	if p.idle(now) && p.park(epoll) && p.parking.Conn.Read(p.look) == nil {
		return p.readable(p.found)
	}
	p.park(0)
	call := unix.Syscall6
	if p.spare {
		call = unix.RawSyscall6 // the runtime's signal ends the wait when it wants the processor
	}
	const forever = ^uintptr(0)
	n, _, _ := call(unix.SYS_EPOLL_PWAIT, uintptr(epoll), uintptr(unsafe.Pointer(&p.events)), uintptr(len(p.events)), forever, 0, 0)
	return p.readable(int(n))
}

func (p *Poller) idle(now time.Time) bool {
	if now.Sub(p.windowAt) > busyWindow {
		p.windowAt, p.earlier, p.sleeps = now, p.sleeps, 0
	}
	p.sleeps++
	return max(p.sleeps, p.earlier) < busySleeps
}

// park makes parking watch an epoll, or none, and reports whether it does.
func (p *Poller) park(epoll int) bool {
	if p.parked != epoll && p.parked != 0 && p.parking.unwatch(p.parked) == nil {
		p.parked = 0
	}
	if p.parked == 0 && epoll != 0 && p.parking.Watch(epoll) == nil {
		p.parked = epoll
	}
	return p.parked == epoll
}

func (p *Poller) readable(n int) (ready uint64) {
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
	var err error
	if p.parking != nil {
		err = p.parking.Close()
	}
	return errors.Join(err, unix.Close(p.bell), unix.Close(p.alarm), unix.Close(p.all), unix.Close(p.quiet))
}
