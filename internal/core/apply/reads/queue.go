package reads

import (
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/timeline"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// A read that waits this long is sent to another replica.
	timeout = 100 * time.Millisecond
	// leaderTimeout is for reads that only the leader serves, which would just come back and wait again.
	leaderTimeout = time.Second

	// maxJobs bounds the jobs that serve reads, and so the answers being built.
	maxJobs     = 2
	readsPerJob = 128
)

// Limits bound a Queue.
type Limits struct {
	// Reads and Bytes are for the queries that are unanswered and not parked.
	Reads, Bytes int
	Parked       int
}

// Queue holds every read from its admission to its answer.
type Queue struct {
	limits Limits

	fresh, waiting, ready, parked []*Read
	// byKey has every unanswered read, so that a retransmission costs nothing.
	byKey map[key]*Read
	// count and bytes cover the reads of every stage but parked. Jobs have serving of them.
	count, bytes  int
	jobs, serving int
	// due is at most the earliest time at which a read times out or is unparked.
	due timeline.Instant

	// These describe the store, which has been given so many batches since NewQueue.
	applied, causalPast wire.Vector
	batches             uint64
	generation          uint32
	// changed holds the number of the last batch to change a stream in each bucket.
	changed [streamBuckets]uint64
	watch   watch
}

// NewQueue returns an empty queue, for a store that holds some progress.
func NewQueue(limits Limits, stored *state.Progress) *Queue {
	return &Queue{limits: limits, byKey: map[key]*Read{}, due: timeline.Never, applied: stored.Applied, causalPast: stored.CausalPast}
}

// Admission is what has become of a read that was offered.
type Admission uint8

// The admissions.
const (
	Refused       Admission = iota // there is no room
	Admitted                       // it is new, and needs a Review
	AlreadyQueued                  // it repeats one that is yet to be answered
	AlreadyParked                  // it repeats one that has been parked, whose client must hear that again
)

// Admit offers a read. Unless the replica is accepting new ones, it only recognizes repeats.
func (q *Queue) Admit(r *Read, accepting bool) Admission {
	switch earlier := q.byKey[r.key()]; {
	case earlier != nil && earlier.wasParked:
		return AlreadyParked
	case earlier != nil:
		return AlreadyQueued
	case !accepting || q.count >= q.limits.Reads || q.count > 0 && q.bytes+len(r.Query) > q.limits.Bytes:
		return Refused
	}
	q.byKey[r.key()] = r
	q.enter(r)
	return Admitted
}

// Forget must come just before a read's final answer, so that a retransmission after it is served again.
func (q *Queue) Forget(r *Read) {
	if q.byKey[r.key()] == r {
		delete(q.byKey, r.key())
	}
}

func (q *Queue) enter(r *Read) {
	q.charge(r)
	q.fresh = append(q.fresh, r)
}

func (q *Queue) charge(r *Read) { q.count, q.bytes = q.count+1, q.bytes+len(r.Query) }

func (q *Queue) refund(r *Read) {
	q.count, q.bytes = q.count-1, q.bytes-len(r.Query)
	invariant.Assert(q.count >= 0 && q.bytes >= 0, "a read gives back only the room that it took")
}

// Date gives the new reads the time, in Unix milliseconds, by which they judge deadlines. It must come before Review.
func (q *Queue) Date(unixMilli uint64) {
	for _, r := range q.fresh {
		r.cameAt = unixMilli
	}
}

// Review gives the new reads their deadlines. It removes and returns those whose deadlines have passed.
func (q *Queue) Review(now timeline.Instant) (late []*Read) {
	if q.due <= now {
		late = q.expire(now)
	}
	for _, r := range q.fresh {
		if r.deadline = now + timeout; r.consistency == wire.Linearizable || r.consistency == wire.Weak {
			r.deadline = now + leaderTimeout
		}
		if !r.wasParked {
			r.parkUntil = now + r.wait
		}
		q.place(r)
	}
	clear(q.fresh)
	q.fresh = q.fresh[:0]
	if invariant.Thorough() {
		q.check()
	}
	return late
}

// Due returns when Review must next be called, if nothing else happens.
func (q *Queue) Due() timeline.Instant { return q.due }

func (q *Queue) place(r *Read) {
	if q.due = min(q.due, r.deadline); r.servedBy(&q.applied, &q.causalPast) {
		q.ready = append(q.ready, r)
	} else {
		q.waiting = append(q.waiting, r)
	}
}

func (q *Queue) expire(now timeline.Instant) (late []*Read) {
	q.due = timeline.Never
	isLate := func(r *Read) bool {
		if r.deadline > now {
			q.due = min(q.due, r.deadline)
			return false
		}
		q.refund(r)
		late = append(late, r)
		return true
	}
	q.waiting, q.ready = slices.DeleteFunc(q.waiting, isLate), slices.DeleteFunc(q.ready, isLate)
	q.unpark(now)
	return late
}

// Executed notes the streams that the open batch has changed so far. It must see the
// empty list that follows each seal.
func (q *Queue) Executed(streams [][]byte) { q.watch.review(streams) }

// NeedsBatch reports whether writing the open batch, which reaches some indexes, would help a read.
func (q *Queue) NeedsBatch(executed *wire.Vector) bool {
	return q.watch.hit || slices.ContainsFunc(q.waiting, func(r *Read) bool { return r.coveredBy(executed) })
}

// Written moves on the reads that waited for a batch, which the store now has.
func (q *Queue) Written(sealed *state.Sealed, now timeline.Instant) {
	q.applied, q.causalPast = sealed.Progress.Applied, sealed.Progress.CausalPast
	q.batches++
	q.waiting = slices.DeleteFunc(q.waiting, func(r *Read) bool {
		served := r.servedBy(&q.applied, &q.causalPast)
		if served {
			q.ready = append(q.ready, r)
		}
		return served
	})
	for _, name := range sealed.Streams {
		q.changed[bucketOf(name)] = q.batches
	}
	reshaped := sealed.Progress.Shard().Generation != q.generation
	if q.generation = sealed.Progress.Shard().Generation; reshaped {
		for bucket := range q.changed {
			q.changed[bucket] = q.batches // its next record may go to another shard
		}
	}
	if len(sealed.Streams) > 0 || reshaped {
		q.unpark(now)
	}
}

// Job is the reads that one job serves.
type Job struct {
	Reads []*Read
	// batches had been written when the job began, so its snapshot has at least those.
	batches uint64
}

// Claim reports whether another job is needed. If so, the caller must start one, which calls Take and Finish.
func (q *Queue) Claim() bool {
	if len(q.ready) == 0 || q.jobs >= maxJobs {
		return false
	}
	q.jobs++
	return true
}

// Take hands a job its reads. There may be none, if another job came first.
func (q *Queue) Take() Job {
	n := min(len(q.ready), readsPerJob)
	job := Job{Reads: slices.Clone(q.ready[:n]), batches: q.batches}
	q.ready, q.serving = slices.Delete(q.ready, 0, n), q.serving+n
	return job
}

// Finish ends a job. The early reads are those that its snapshot could not serve.
func (q *Queue) Finish(job Job, early []*Read) {
	invariant.Assert(q.jobs > 0, "a job that serves reads was claimed")
	for _, r := range job.Reads {
		q.refund(r)
	}
	for _, r := range early {
		q.charge(r)
		q.place(r)
	}
	q.jobs, q.serving = q.jobs-1, q.serving-len(job.Reads)
}

// Park keeps a read for which a job found no record. It returns StatusParked, or else
// StatusDone if the read's time is up, or StatusBusy if too many are parked. The client
// is to be told, unless it has already heard that this read is parked.
func (q *Queue) Park(r *Read, job Job, now timeline.Instant) (status wire.Status, tell bool) {
	switch {
	case r.parkUntil <= now:
		return wire.StatusDone, true
	case len(q.parked) >= q.limits.Parked:
		return wire.StatusBusy, true
	}
	tell = !r.wasParked
	r.seen, r.wasParked = job.batches, true
	if q.changed[r.bucket] > r.seen {
		// A record may have come while the job ran. That batch will not wake the read again.
		q.enter(r)
	} else {
		q.parked, q.due = append(q.parked, r), min(q.due, r.parkUntil)
		q.watch.park(r.bucket)
	}
	return wire.StatusParked, tell
}

// unpark gives another try to the parked reads whose stream may have grown, or whose time is up.
func (q *Queue) unpark(now timeline.Instant) {
	q.parked = slices.DeleteFunc(q.parked, func(r *Read) bool {
		if r.parkUntil > now && q.changed[r.bucket] <= r.seen {
			q.due = min(q.due, r.parkUntil)
			return false
		}
		q.watch.unpark(r.bucket)
		q.enter(r)
		return true
	})
}

// Len returns how many reads are parked, and how many others are unanswered.
func (q *Queue) Len() (active, parked int) { return q.count, len(q.parked) }

// check looks for a read that is miscounted, or that nothing would wake.
func (q *Queue) check() {
	if held := len(q.fresh) + len(q.waiting) + len(q.ready) + q.serving; held != q.count {
		invariant.Failf("%d reads are held, but %d are counted", held, q.count)
	}
	for _, r := range q.waiting {
		invariant.Assert(!r.servedBy(&q.applied, &q.causalPast), "a read waits only while the store is behind it")
		invariant.Assert(q.due <= r.deadline, "a waiting read is reviewed by its deadline")
	}
	for _, r := range q.parked {
		invariant.Assert(q.changed[r.bucket] <= r.seen, "a parked read has seen every change to its stream")
		invariant.Assert(q.due <= r.parkUntil && q.watch.parked[r.bucket] > 0, "a parked read is watched, and reviewed when its time is up")
	}
}
