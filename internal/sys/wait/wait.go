// Package wait sleeps and polls for as long as a context lasts. It blocks on the real clock, so it is
// for the goroutines around the core, and never for a lane.
package wait

import (
	"context"
	"time"
)

// For reports whether d passed before ctx ended.
func For(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// Until polls a condition for up to limit, and reports whether it came to hold.
func Until(ctx context.Context, limit time.Duration, holds func() bool) bool {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for !holds() {
		if !For(ctx, time.Millisecond) {
			return holds()
		}
	}
	return true
}
