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
	start time.Time
	// lead returns how far the kernel's clock is ahead of Go's, from any origin.
	lead func() time.Duration
	last atomic.Pointer[reading]
}

// reading is how far two clocks are ahead of Go's monotonic one.
type reading struct{ wall, boot time.Duration }

// New returns a Clock that starts at 0.
func New() *Clock {
	c := &Clock{start: time.Now()}
	origin := bootLead(c.start)
	c.lead = func() time.Duration { return bootLead(c.start) - origin }
	c.last.Store(&reading{})
	return c
}

// bootLead tries until no pause has come between the readings of the two clocks.
func bootLead(start time.Time) time.Duration {
	for {
		before, boot := time.Since(start), sinceBoot()
		if time.Since(start)-before <= tolerance/4 {
			return boot - before
		}
	}
}

// Now returns the time since New.
func (c *Clock) Now() time.Duration {
	now := time.Now()
	return c.at(now.Sub(c.start), time.Duration(now.UnixNano()-c.start.UnixNano()))
}

func (c *Clock) at(monotonic, wall time.Duration) time.Duration {
	for {
		last := c.last.Load()
		if (wall - monotonic - last.wall).Abs() <= tolerance {
			return monotonic + last.boot
		}
		if next := (&reading{wall - monotonic, max(last.boot, c.lead())}); c.last.CompareAndSwap(last, next) {
			return monotonic + next.boot
		}
	}
}
