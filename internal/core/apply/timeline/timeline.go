// Package timeline turns the times that lanes hand in into plain numbers, which fit
// in an atomic and do not jump when the wall clock is set. Any thread may use it.
package timeline

import (
	"math"
	"sync/atomic"
	"time"
)

// Instant is how long after the Start something happens.
type Instant = time.Duration

// Never is later than any other Instant.
const Never Instant = math.MaxInt64

// Start is the first time that was handed in. The zero Start has not seen one yet.
type Start struct{ first atomic.Pointer[time.Time] }

// Until returns the Instant of now. It can be negative, since lanes read the clock separately.
func (s *Start) Until(now time.Time) Instant {
	if s.first.Load() == nil {
		s.first.CompareAndSwap(nil, new(now))
	}
	return now.Sub(*s.first.Load())
}

// Time is one moment on both clocks.
type Time struct {
	Instant Instant
	// UnixMilli is for comparing with the times that leaders put in entries.
	UnixMilli uint64
	// Known is false until a lane has handed in a time.
	Known bool
}
