package replica

import (
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/engine"
	"github.com/eyewall-io/eyewall/internal/wait"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// floor is each log's last entry in which a command failed for want of a good
// copy. A peer without this replica's failedReads would apply the command, so the
// entry is trimmed, and catching up takes a checkpoint.
type floor struct {
	index  [wire.MaxLogs]atomic.Uint64
	raised chan struct{}
}

// raise has one caller at a time.
func (f *floor) raise(log int, index uint64) {
	f.index[log].Store(max(index, f.index[log].Load()))
	select {
	case f.raised <- struct{}{}:
	default:
	}
}

func (f *floor) trimmed(e *engine.Engine) bool {
	for i, log := range e.Status().Logs {
		if log.First <= f.index[i].Load() {
			return false
		}
	}
	return true
}

// keepFloor trims the logs past the floor, until the run ends. One flush may not
// do: the entry's file can hold later entries too.
func (r *Replica) keepFloor(open *run) {
	for open.ctx.Err() == nil {
		select {
		case <-open.ctx.Done():
		case <-open.floor.raised:
		}
		for backoff := minBackoff; !open.floor.trimmed(open.engine); backoff = min(2*backoff, maxBackoff) {
			if open.engine.Flush() != nil || !wait.For(open.ctx, backoff) {
				return // a failed flush ends the run too
			}
			if open.floor.trimmed(open.engine) {
				r.log.Warn("trimmed the log past a command that failed for want of a good copy")
			}
		}
	}
}
