package engine

import (
	"errors"
	"math/bits"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func countDrop(d *status.Drops, err error) {
	switch {
	case errors.Is(err, wire.ErrForeign):
		d.Foreign++
	case errors.Is(err, wire.ErrVersion):
		d.Version++
	case errors.Is(err, wire.ErrForged):
		d.Forged++
	case errors.Is(err, wire.ErrReplayed):
		d.Replayed++
	default:
		d.Malformed++
	}
}

// observe adds a value to a histogram.
func observe(h *status.Histogram, value uint64) {
	h.Buckets[min(bits.Len64(max(value, 1)-1), len(h.Buckets)-1)]++
	h.Sum += value
}

func observeSince(h *status.Histogram, start, now time.Time) {
	observe(h, uint64(max(now.Sub(start).Microseconds(), 0)))
}
