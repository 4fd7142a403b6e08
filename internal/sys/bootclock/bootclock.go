// Package bootclock is a monotonic clock that also counts the time for which the machine is suspended.
// Go's own does not, so a lease timed by that could outlive a laptop's sleep.
package bootclock

import (
	"sync/atomic"
	"time"
)

// tolerance is how far the wall clock may move against Go's monotonic one before a suspension is looked for.
const tolerance = time.Millisecond

// Clock is safe for concurrent use.
//
// Asking the kernel takes a system call, which would be most of the cost of a cache hit. But a suspension
// moves the wall clock, so the kernel is asked only when that has jumped.
type Clock struct {
	start     time.Time
	startBoot time.Duration
	last      atomic.Pointer[reading]
}

// reading is how far two clocks have run ahead of Go's monotonic one.
type reading struct{ wall, boot time.Duration }

// New returns a Clock that starts at about 0.
func New() *Clock {
	c := &Clock{startBoot: sinceBoot(), start: time.Now()}
	c.last.Store(&reading{})
	return c
}

// Now returns the time since New.
func (c *Clock) Now() time.Duration {
	now := time.Now()
	return c.at(now.Sub(c.start), time.Duration(now.UnixNano()-c.start.UnixNano()), sinceBoot)
}

func (c *Clock) at(monotonic, wall time.Duration, sinceBoot func() time.Duration) time.Duration {
	for {
		last := c.last.Load()
		if (wall - monotonic - last.wall).Abs() <= tolerance {
			return monotonic + last.boot
		}
		// A pause before this call makes the clock gain, which only ends leases early.
		next := &reading{wall: wall - monotonic, boot: max(last.boot, sinceBoot()-c.startBoot-monotonic)}
		if c.last.CompareAndSwap(last, next) {
			return monotonic + next.boot
		}
	}
}
