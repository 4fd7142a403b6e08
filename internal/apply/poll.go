package apply

import (
	"math"
	"time"

	"github.com/eyewall-io/eyewall/internal/state"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// instant is a time as an offset from the first Poll.
type instant = time.Duration

const never instant = math.MaxInt64

// How long the open batch may wait when no read wants it. It is not what makes
// entries durable, so the delay costs only a longer replay.
const (
	dataDelay        = 10 * time.Millisecond
	bookkeepingDelay = 200 * time.Millisecond
)

// scheduler is what decides, under mu, when to start a job.
type scheduler struct {
	// now is the latest time that Poll has passed on, and wall is that in Unix milliseconds.
	now  instant
	wall uint64

	// As execution last left them:
	blocked, urgent bool
	backlog         state.Backlog
	applied         wire.Vector
	sweeps          wire.Vector

	stored  frontier
	writeAt instant
	working bool
	// The jobs are made once, so that starting one allocates nothing.
	workJob, readJob func()
}

// frontier is how far a state of the store has come.
type frontier struct{ applied, terms, horizon wire.Vector }

func frontierOf(p *state.Progress) frontier {
	return frontier{applied: p.Applied, terms: p.Terms, horizon: p.Horizon}
}

// Poll executes what needs no store read and starts the jobs that are due. Any
// lane may call it, and each must after a Commit, a Read or a Notify. It returns
// when it must be called again, or zero.
func (a *Applier) Poll(now time.Time) (next time.Time) {
	epoch := a.epoch.Load()
	if epoch == nil {
		first := now
		a.epoch.CompareAndSwap(nil, &first)
		epoch = a.epoch.Load()
	}
	if a.Err() != nil {
		return time.Time{}
	}
	again := a.runnable.Load() && a.executeOnLane()

	at := now.Sub(*epoch)
	if a.stirred.Load() || at >= instant(a.due.Load()) {
		a.schedule(at, uint64(max(now.UnixMilli(), 0)))
	}
	switch due := instant(a.due.Load()); {
	case again:
		return now
	case due == never:
		return time.Time{}
	default:
		return now.Add(max(due-at, 0))
	}
}

// executeOnLane reports whether it left work that no other thread will see to.
// Whoever holds exec looks at runnable after letting go, so a failed try strands nothing.
func (a *Applier) executeOnLane() (again bool) {
	if !a.exec.TryLock() {
		return false
	}
	a.runnable.Store(false)
	// An entry that is half done is waiting for the job.
	a.publish(a.current != 0 || a.execute(false))
	a.exec.Unlock()
	return a.runnable.Load()
}

// publish tells the scheduler where execution stands. The caller holds exec.
func (a *Applier) publish(blocked bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.blocked, a.backlog, a.applied = blocked, a.state.Backlog(), a.state.Progress().Applied
	a.reads.watch.review(a.state)
	if !a.backlog.Any {
		a.writeAt, a.urgent = never, false
	}
	for log := range a.cfg.Logs {
		a.sweeps[log] = a.state.SweepAt(log)
	}
	a.stats.Stats, a.stats.Counts, a.stats.GangsAborted = a.state.Stats(), a.state.Progress().Counts(), a.aborted
	a.stirred.Store(true)
}

// schedule does what is due and works out when it must next run.
func (a *Applier) schedule(now instant, wall uint64) {
	a.mu.Lock()
	a.stirred.Store(false)
	a.now, a.wall = max(a.now, now), wall
	late := a.reviewReads()
	expired, due := a.expireSnapshots()
	due = min(due, a.reads.due, a.reviewSweeps())

	if a.backlog.Data {
		a.writeAt = min(a.writeAt, a.now+dataDelay)
	} else if a.backlog.Any {
		a.writeAt = min(a.writeAt, a.now+bookkeepingDelay)
	}
	a.urgent = a.backlog.Any && (a.urgent || a.writeAt <= a.now || a.reaches(a.backlog, 1) || a.readWantsBatch())
	startWork := !a.working && (a.blocked || a.urgent)
	if a.working = a.working || startWork; !a.working {
		due = min(due, a.writeAt) // else the job's end stirs us
	}
	startReads := a.claimReader()
	a.due.Store(int64(due))
	a.mu.Unlock()

	if startWork {
		a.cfg.Runner.Go(a.workJob)
	}
	if startReads {
		a.cfg.Runner.Go(a.readJob)
	}
	if len(expired) > 0 {
		a.cfg.Runner.Go(func() { a.unpin(expired...) })
	}
	for _, r := range late {
		a.answerRead(r, wire.StatusElsewhere, nil, &noToken)
	}
}

// reviewSweeps notes which logs want a tick, and returns when the next will.
func (a *Applier) reviewSweeps() instant {
	const farthest = uint64(time.Minute / time.Millisecond) // the wall clock may jump meanwhile
	due, wanted := never, wire.Mask(0)
	for log, at := range a.sweeps[:a.cfg.Logs] {
		if at <= a.wall {
			wanted |= 1 << log
		} else if at != state.Never {
			due = min(due, a.now+instant(min(at-a.wall, farthest))*time.Millisecond)
		}
	}
	a.ticks.Store(uint32(wanted))
	return due
}

// wake makes the lanes poll.
func (a *Applier) wake() {
	a.stirred.Store(true)
	a.cfg.Notify()
}
