// Package schedule decides which jobs to start, and when the lanes must poll again.
// It starts nothing itself.
//
// A Scheduler owns the queue of reads, the policy for the open batch, and the last
// report from execution. They share its one lock because each decision reads all three:
// a waiting read makes the batch due, and a written batch makes reads ready. Any thread
// may call it, and it calls nothing outside itself, so a lane never waits long for it.
//
// No wake-up may be lost, or a read or a batch would wait until unrelated traffic came.
// So whatever a lane reports marks the plan as stale, and Plan clears that mark under
// the lock, before it looks at anything. A job reports several things, and then calls
// Invalidate and wakes the lanes.
package schedule

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/batching"
	"github.com/eyewall-io/eyewall/internal/core/apply/execute"
	"github.com/eyewall-io/eyewall/internal/core/apply/reads"
	"github.com/eyewall-io/eyewall/internal/core/apply/timeline"
	"github.com/eyewall-io/eyewall/internal/core/expiry"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Scheduler is safe for concurrent use.
type Scheduler struct {
	// These are read without the lock, so that an idle poll takes none.
	stale     atomic.Bool
	due       atomic.Int64  // a timeline.Instant
	ticks     atomic.Uint32 // a wire.Mask
	deadlines atomic.Bool

	mu   sync.Mutex
	logs int
	// now is the latest time that Plan was given.
	now       timeline.Time
	execution execute.Status
	reads     *reads.Queue
	batch     batching.Policy
	// working says that the one job that executes and writes has been started, and has not ended.
	working             bool
	batches, batchBytes uint64
}

// New returns a scheduler for a store that holds some progress. Executed must come before the first Plan.
func New(stored *state.Progress, batchLimits batching.Limits, readLimits reads.Limits) *Scheduler {
	return &Scheduler{logs: len(stored.Positions()), reads: reads.NewQueue(readLimits, stored), batch: batching.NewPolicy(batchLimits)}
}

// Plan is what a lane must now do.
type Plan struct {
	Now timeline.Instant
	// StartWork is for the job that executes and writes, which ends with WorkDone.
	// StartReads is for a job that calls TakeReads and FinishReads.
	StartWork, StartReads bool
	// Late reads have waited too long, and are to be sent elsewhere.
	Late []*reads.Read
}

// Invalidate makes the next poll call Plan.
func (s *Scheduler) Invalidate() { s.stale.Store(true) }

// Stale reports whether something has happened since the last Plan.
func (s *Scheduler) Stale() bool { return s.stale.Load() }

// Due returns when Plan must be called even if nothing happens.
func (s *Scheduler) Due() timeline.Instant { return timeline.Instant(s.due.Load()) }

// Plan decides what is to be done at a time, which is given on both clocks.
func (s *Scheduler) Plan(at timeline.Instant, wall time.Time) Plan {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stale.Store(false)
	if at >= s.now.Instant || !s.now.Known { // another lane may have read the clocks later
		s.now = timeline.Time{Instant: max(at, 0), UnixMilli: uint64(max(wall.UnixMilli(), 0)), Known: true}
	}
	s.reads.Date(s.now.UnixMilli)
	plan := Plan{Now: s.now.Instant, Late: s.reads.Review(s.now.Instant)}
	due := min(s.reads.Due(), s.reviewRetention())

	s.batch.Review(plan.Now, func() bool { return s.reads.NeedsBatch(&s.execution.Applied) })
	plan.StartWork = !s.working && (s.execution.Blocked || s.batch.Due())
	if s.working = s.working || plan.StartWork; !s.working {
		due = min(due, s.batch.Deadline()) // otherwise the job's end brings the next Plan
	}
	plan.StartReads = s.reads.Claim()
	s.due.Store(int64(due))
	return plan
}

// reviewRetention notes which logs want a tick, and returns when the next will.
func (s *Scheduler) reviewRetention() timeline.Instant {
	const farthest = uint64(time.Minute / time.Millisecond) // the wall clock may jump meanwhile
	due, wanted := timeline.Never, wire.Mask(0)
	for log, at := range s.execution.RetentionDue[:s.logs] {
		if at <= s.now.UnixMilli {
			wanted |= 1 << log
		} else if at != state.Never {
			due = min(due, s.now.Instant+time.Duration(min(at-s.now.UnixMilli, farthest))*time.Millisecond)
		}
	}
	s.ticks.Store(uint32(wanted))
	return due
}

// WantsTick reports whether a log has records to expire, and needs an entry to move its clock.
func (s *Scheduler) WantsTick(log int) bool { return wire.Mask(s.ticks.Load()).Has(log) }

// SweepNeed says when execution last wanted the next sweep.
func (s *Scheduler) SweepNeed() expiry.Need {
	if !s.deadlines.Load() {
		return expiry.Need{}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.execution.Sweep
}

// Now returns the time of the last Plan. Jobs have no other clock.
func (s *Scheduler) Now() timeline.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.now
}

// Executed takes a report from execution. One must follow each seal, before more is executed.
func (s *Scheduler) Executed(status *execute.Status) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.execution = *status
	if some := status.Sweep.Time != 0; some != s.deadlines.Load() {
		s.deadlines.Store(some)
	}
	s.reads.Executed(status.Streams)
	s.batch.Observe(status.Backlog)
	s.stale.Store(true)
}

// BatchDue reports whether the working job is to write the open batch.
func (s *Scheduler) BatchDue() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.batch.Due()
}

// Written notes that the store has a batch of some size.
func (s *Scheduler) Written(sealed *state.Sealed, size int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.batches, s.batchBytes = s.batches+1, s.batchBytes+uint64(size)
	s.reads.Written(sealed, s.now.Instant)
}

// WorkDone ends the working job. It reports whether that job is to go on and serve
// reads, which spares those that waited for its batch a trip through a lane.
func (s *Scheduler) WorkDone() (serveReads bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	invariant.Assert(s.working, "the working job was started by a plan")
	s.working = false
	return s.reads.Claim()
}

// AdmitRead is reads.Queue.Admit.
func (s *Scheduler) AdmitRead(r *reads.Read, accepting bool) reads.Admission {
	s.mu.Lock()
	defer s.mu.Unlock()
	admission := s.reads.Admit(r, accepting)
	if admission == reads.Admitted {
		s.stale.Store(true)
	}
	return admission
}

// TakeReads is reads.Queue.Take.
func (s *Scheduler) TakeReads() reads.Job {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.reads.Take()
}

// ParkRead is reads.Queue.Park.
func (s *Scheduler) ParkRead(r *reads.Read, job reads.Job) (status wire.Status, tell bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.reads.Park(r, job, s.now.Instant)
}

// ForgetRead is reads.Queue.Forget.
func (s *Scheduler) ForgetRead(r *reads.Read) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reads.Forget(r)
}

// FinishReads is reads.Queue.Finish.
func (s *Scheduler) FinishReads(job reads.Job, early []*reads.Read) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reads.Finish(job, early)
}

// Stats counts what has happened since New.
type Stats struct {
	execute.Stats
	Batches, BatchBytes uint64
	// These are how many there are now.
	WaitingReads, ParkedReads int
}

// Stats returns the counters.
func (s *Scheduler) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := Stats{Stats: s.execution.Stats, Batches: s.batches, BatchBytes: s.batchBytes}
	stats.WaitingReads, stats.ParkedReads = s.reads.Len()
	return stats
}
