package replica

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// pacer spreads work of one kind over time, whichever of a host's replicas does it.
type pacer struct {
	mu sync.Mutex
	// free is when the work so far would have ended, at the rate.
	free time.Time
}

// take waits as long as some bytes take at a rate per second, after those that came before. A rate
// of 0 is no limit.
func (p *pacer) take(ctx context.Context, bytes, rate int64) error {
	if rate == 0 {
		return ctx.Err()
	}
	// The time that the work itself has just taken counts, within reason.
	const credit = 100 * time.Millisecond
	p.mu.Lock()
	if earliest := time.Now().Add(-credit); p.free.Before(earliest) {
		p.free = earliest
	}
	p.free = p.free.Add(time.Duration(float64(bytes) / float64(rate) * float64(time.Second)))
	until := p.free
	p.mu.Unlock()
	wait.For(ctx, time.Until(until))
	return ctx.Err()
}

// copying is the progress of the checkpoint that a replica is fetching, in bytes.
type copying struct{ copied, total atomic.Int64 }

// watchCopy returns a control.Fetch's Progress, and what to call when that ends. Only a move is
// paced: a voter's copy is all that stands between its shard and a full set of replicas.
func (r *Replica) watchCopy(ctx context.Context, total int64) (progress func(received int64), ended func()) {
	var rate int64
	if members, _ := r.membership(); r.host.sharded() && !members.Votes(r.id) {
		rate = r.host.file.MoveRate
	}
	r.copying.total.Store(total)
	progress = func(received int64) {
		r.copying.total.Store(max(total, received))                                // it was an estimate
		_ = r.host.moves.take(ctx, received-r.copying.copied.Swap(received), rate) // the fetch has the same context
	}
	return progress, func() {
		r.copying.total.Store(0)
		r.copying.copied.Store(0)
	}
}
