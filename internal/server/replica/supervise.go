package replica

import (
	"context"
	"errors"
	"time"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const (
	// watchEvery is how often the supervisor looks at the engine. It is long because each wake-up costs
	// an idle replica CPU time, and no request waits for it.
	watchEvery = 200 * time.Millisecond
	minBackoff = 100 * time.Millisecond
	maxBackoff = 2 * time.Second
)

const cannotRejoinAdvice = "restore a backup, or run `eyewall recover` on the replica that holds the most"

// supervise runs one engine after another until the replica stops. It opens the first if current is nil.
func (r *Replica) supervise(current *run) {
	var err error
	backoff := minBackoff
	if current == nil {
		current, err = r.reopen(nil, &backoff)
	}
	for current != nil {
		opened := time.Now()
		checkpoint, cause := r.watch(current)
		if cause == nil && checkpoint == nil {
			r.handOver(current)
			err = r.close(current)
			r.drained = err == nil
			break
		}
		if closed := r.close(current); closed != nil {
			r.log.Error("closing the engine", "error", closed)
		}
		if fatal(cause) {
			err = cause
			break
		}
		if time.Since(opened) > 10*maxBackoff {
			backoff = minBackoff
		}
		if errors.Is(cause, errNewRecord) {
			r.renewRecord(current.engine)
			cause = nil
		} else {
			r.mendStore(current.engine, checkpoint, cause)
		}
		current, err = r.reopen(cause, &backoff)
	}
	r.err = err
}

// fatal reports whether an error stops the replica for good, since reopening cannot cure it.
func fatal(err error) bool {
	for _, target := range []error{engine.ErrRemoved, consensus.ErrCannotRejoin, host.ErrNewerFormat, host.ErrForeign} {
		if errors.Is(err, target) {
			return true
		}
	}
	return false
}

// watch returns when the run must end: with a checkpoint to install, with a
// failure, or with neither because the replica is closing.
func (r *Replica) watch(current *run) (checkpoint *state.Progress, cause error) {
	ctx, cancel := context.WithCancel(r.ctx)
	defer cancel()
	defer context.AfterFunc(current.ctx, cancel)()
	var warned bool
	tidyAt := time.Now().Add(installGrace)
	for wait.For(ctx, watchEvery) {
		if err := current.engine.Err(); err != nil {
			return nil, err
		}
		r.tendOffice(current)
		s := current.engine.Status()
		if stuck := cannotRejoin(&s); stuck != warned {
			if warned = stuck; stuck {
				r.log.Error(consensus.ErrCannotRejoin.Error() + "; " + cannotRejoinAdvice)
			}
		}
		if current.engine.WantsRecord() {
			return nil, errNewRecord
		}
		if least, wanted := current.engine.Wants(); wanted {
			unpin := current.engine.Pin() // the other logs must not be trimmed past the checkpoint
			at, err := r.fetchCheckpoint(ctx, current.engine.Members(), current.engine.Leader(), &least)
			if err == nil || errors.Is(err, consensus.ErrCannotRejoin) {
				return at, err
			}
			unpin()
			tidyAt = time.Now().Add(installGrace)
			r.reportProblem("needs a checkpoint, and cannot get one yet", err)
			wait.For(ctx, r.host.cfg.ElectionTimeout)
			continue
		}
		r.reportProblem("", nil)
		if r.stores.keepsDamaged && current.replayed(&s) {
			r.rebuilt()
		}
		// A partly fetched checkpoint is kept for a while, since a retry can reuse its files.
		if !tidyAt.IsZero() && time.Now().After(tidyAt) {
			tidyAt = time.Time{}
			if err := r.stores.removeSiblings(incomingSuffix); err != nil {
				r.log.Warn("removing an unfinished checkpoint", "error", err)
			}
		}
	}
	if r.ctx.Err() != nil {
		return nil, nil
	}
	return nil, context.Cause(current.ctx)
}

func cannotRejoin(s *engine.Status) bool {
	for _, log := range s.Logs {
		if log.CannotRejoin {
			return true
		}
	}
	return false
}

// replayed reports whether the store is back where the logs stood at the start.
func (current *run) replayed(s *engine.Status) bool {
	for i, log := range s.Logs {
		if log.Executed < current.resumed[i] || log.Rejoining || log.Leader == 0 {
			return false
		}
	}
	return true
}

// reportProblem sets the problem that status shows, and logs it if it is new.
func (r *Replica) reportProblem(what string, err error) {
	if err != nil {
		what += ": " + err.Error()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if what != r.problem && what != "" {
		r.log.Error(what)
	}
	r.problem = what
}

// reopen tries until an engine opens. It returns nil if the replica is to stop instead.
func (r *Replica) reopen(cause error, backoff *time.Duration) (*run, error) {
	for {
		if cause != nil {
			r.reportProblem("stopped, and will recover and try again", cause)
			if !wait.For(r.ctx, *backoff) {
				return nil, cause
			}
			*backoff = min(2**backoff, maxBackoff)
		}
		next, err := r.open()
		if err == nil || fatal(err) {
			return next, err
		}
		cause = err
	}
}

// handOver transfers leadership before a shutdown, so that nobody waits for an election.
func (r *Replica) handOver(current *run) {
	e := current.engine
	if e.Members().Voters() == 1 || r.dropping.Load() {
		return
	}
	e.Retire()
	wait.Until(current.ctx, 2*r.host.cfg.ElectionTimeout, func() bool { return !e.LeadsAny() || !e.HasSuccessor() })
}
