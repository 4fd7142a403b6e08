//go:build !linux

package bootclock

import "time"

// sinceBoot falls back on the wall clock, which counts a suspension unless it is also set back.
func sinceBoot() time.Duration { return time.Duration(time.Now().UnixNano()) }
