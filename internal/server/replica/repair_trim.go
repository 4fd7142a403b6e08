package replica

import (
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// trimTarget is, for each log, the last entry in which a command failed because no replica could read
// its key. A peer that replayed the entry without this replica's failedReads would apply the command.
// So the log is trimmed past it, and a peer that is behind must take a checkpoint.
type trimTarget struct {
	index  [wire.MaxLogs]atomic.Uint64
	raised chan struct{}
}

// raise moves a log's target forward. Calls must not overlap.
func (f *trimTarget) raise(log int, index uint64) {
	f.index[log].Store(max(index, f.index[log].Load()))
	select {
	case f.raised <- struct{}{}:
	default:
	}
}

func (f *trimTarget) trimmed(e *engine.Engine) bool {
	for i, log := range e.Status().Logs {
		if log.First <= f.index[i].Load() {
			return false
		}
	}
	return true
}

// trimPastFailures flushes until the logs are trimmed past their targets, for as long as the run
// lasts. One flush may not be enough, because the entry's file can hold later entries too.
func (r *Replica) trimPastFailures(open *run) {
	for open.ctx.Err() == nil {
		select {
		case <-open.ctx.Done():
		case <-open.trimTarget.raised:
		}
		for backoff := minBackoff; !open.trimTarget.trimmed(open.engine); backoff = min(2*backoff, maxBackoff) {
			if open.engine.Flush() != nil || !wait.For(open.ctx, backoff) {
				return // a failed flush ends the run too
			}
			if open.trimTarget.trimmed(open.engine) {
				r.log.Warn("trimmed the log past a command that failed for want of a good copy")
			}
		}
	}
}
