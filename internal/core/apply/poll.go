package apply

import (
	"errors"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/execute"
	"github.com/eyewall-io/eyewall/internal/core/apply/leases"
	"github.com/eyewall-io/eyewall/internal/core/apply/reads"
	"github.com/eyewall-io/eyewall/internal/core/apply/schedule"
	"github.com/eyewall-io/eyewall/internal/core/apply/timeline"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// stepsPerPass bounds how long one thread keeps the others from executing.
const stepsPerPass = 64

// Commit hands over a log's next entry, and never blocks on the store. Entries
// that were applied before Open are ignored. The entry's slices must stay as
// they are until Executed reaches it.
func (a *Applier) Commit(log int, e Entry) {
	a.fail(a.queues.Push(log, e))
	a.runnable.Store(true)
}

// Poll executes what needs no store read and starts the jobs that are due. Any
// lane may call it, and each must after a Commit, a Read or a Notify. It returns
// when it must be called again, or zero.
func (a *Applier) Poll(now time.Time) (next time.Time) {
	at := a.start.Until(now)
	if a.Err() != nil {
		return time.Time{}
	}
	again := a.runnable.Load() && a.executeOnLane()
	if a.scheduler.Stale() || at >= a.due() {
		a.carryOut(a.scheduler.Plan(at, a.wall(now)))
	}
	switch due := a.due(); {
	case again:
		return now
	case due == timeline.Never:
		return time.Time{}
	default:
		return now.Add(max(due-at, 0))
	}
}

func (a *Applier) wall(now time.Time) time.Time {
	if a.cfg.Clock == nil {
		return now
	}
	return a.cfg.Clock(now)
}

func (a *Applier) due() timeline.Instant { return min(a.scheduler.Due(), a.snapshots.NextExpiry()) }

func (a *Applier) carryOut(plan schedule.Plan) {
	expired := a.snapshots.Expire(plan.Now)
	if plan.StartWork {
		a.cfg.Runner.Go(a.workJob)
	}
	if plan.StartReads {
		a.cfg.Runner.Go(a.readJob)
	}
	if len(expired) > 0 {
		a.cfg.Runner.Go(func() { leases.Unpin(expired...) })
	}
	for _, r := range plan.Late {
		a.answerRead(r, reads.Result{Status: wire.StatusElsewhere})
	}
}

// executeOnLane reports whether it left work that no other thread will see to. A lane that
// fails to get the lock loses nothing: whoever holds it looks at runnable after letting
// go, or wakes the lanes.
func (a *Applier) executeOnLane() (again bool) {
	if !a.exec.TryLock() {
		return false
	}
	a.runnable.Store(false)
	if !a.executor.InStep() { // a step that is half done is waiting for the job
		a.execute(false)
	}
	a.report()
	a.exec.Unlock()
	return a.runnable.Load()
}

// execute runs steps until none can go on, and reports whether it finished any. The caller holds exec.
func (a *Applier) execute(mayBlock bool) bool {
	before := a.queues.Popped()
	for n := 0; a.Err() == nil && (a.executor.InStep() || a.beginStep(n)); n++ {
		err := a.executor.Finish(mayBlock)
		if errors.Is(err, state.ErrWouldBlock) {
			break
		}
		a.fail(err)
	}
	entries := a.queues.Popped() - before
	a.progress.Add(entries)
	return entries > 0
}

// beginStep begins step n of a pass, if there is one and nothing holds it back.
func (a *Applier) beginStep(n int) bool {
	if n >= stepsPerPass {
		a.runnable.Store(true)
		return false
	}
	if a.batchFull() || a.holds.Paused() {
		return false
	}
	begun, err := a.executor.Begin()
	a.fail(err)
	return begun
}

func (a *Applier) batchFull() bool { return a.cfg.Limits.batch().Full(a.executor.Backlog()) }

// report tells the scheduler where execution stands. The caller holds exec, so reports arrive in order.
func (a *Applier) report() {
	var status execute.Status
	a.executor.Report(&status)
	a.scheduler.Executed(&status)
}

// wake makes the lanes poll, and plan again. Every job ends with it.
func (a *Applier) wake() {
	a.scheduler.Invalidate()
	a.cfg.Notify()
}
