package reads

import (
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func init() { invariant.BeThorough() }

var stream = [][]byte{[]byte("s")}

func newQueue() *Queue {
	return NewQueue(Limits{Reads: 3, Bytes: 1000, Parked: 1}, new(state.Progress))
}

// read is of the stream, in a cluster of two logs, and may be parked for a second.
func read(t *testing.T, id uint64, consistency wire.Consistency, token wire.Vector) *Read {
	t.Helper()
	op := wire.Op{Code: wire.OpReadStream, Key: stream[0]}
	query := wire.Query{Consistency: consistency, Mask: 0b11, Token: token, Wait: 1000, Ops: op.Append(nil)}
	r, err := Parse(&Request{ID: id, Query: query.Append(nil)}, 2)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func equal[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// take returns a job that has exactly one read.
func take(t *testing.T, q *Queue, now time.Duration) Job {
	t.Helper()
	q.Review(now)
	equal(t, "a job is needed", q.Claim(), true)
	job := q.Take()
	equal(t, "its reads", len(job.Reads), 1)
	return job
}

// park has a job find nothing for the one ready read.
func park(t *testing.T, q *Queue, now time.Duration) (wire.Status, bool) {
	t.Helper()
	job := take(t, q, now)
	defer q.Finish(job, nil)
	return q.Park(job.Reads[0], job, now)
}

func TestAReadWaitsForItsTokenAndForWhatWritersHadSeen(t *testing.T) {
	q := newQueue()
	q.Admit(read(t, 1, wire.Causal, wire.Vector{2}), true)
	q.Review(0)
	equal(t, "a batch short of the token helps", q.NeedsBatch(&wire.Vector{1}), false)
	equal(t, "a batch that reaches it helps", q.NeedsBatch(&wire.Vector{2}), true)
	equal(t, "ready before any batch", q.Claim(), false)
	q.Written(&state.Sealed{Progress: state.Progress{Applied: wire.Vector{2}, CausalPast: wire.Vector{2, 1}}}, 0)
	equal(t, "ready without the write's cause", q.Claim(), false)
	q.Written(&state.Sealed{Progress: state.Progress{Applied: wire.Vector{2, 1}, CausalPast: wire.Vector{2, 1}}}, 0)
	take(t, q, 0)
}

func TestAReadThatOnlyTheLeaderServesWaitsLonger(t *testing.T) {
	for consistency, limit := range map[wire.Consistency]time.Duration{wire.Causal: timeout, wire.Weak: leaderTimeout} {
		q := newQueue()
		q.Admit(read(t, 1, consistency, wire.Vector{2}), true)
		q.Review(0)
		equal(t, "due", q.Due(), limit)
		equal(t, "late before that", len(q.Review(limit-1)), 0)
		equal(t, "late then", len(q.Review(limit)), 1)
	}
}

func TestAdmissionIsBoundedAndARepeatTakesNoRoom(t *testing.T) {
	q := newQueue()
	admit := func(id uint64, accepting bool) Admission {
		return q.Admit(read(t, id, wire.Causal, wire.Vector{}), accepting)
	}
	equal(t, "on a stopped replica", admit(0, false), Refused)
	for id := range uint64(3) {
		equal(t, "a new read", admit(id, true), Admitted)
		equal(t, "its repeat", admit(id, true), AlreadyQueued)
	}
	equal(t, "one too many", admit(3, true), Refused)
	q.Review(0)
	q.Claim()
	job := q.Take()
	q.Forget(job.Reads[0])
	q.Finish(job, job.Reads[1:])
	equal(t, "a repeat of an answered read", admit(0, true), Admitted)
	equal(t, "while two that were early keep their room", admit(3, true), Refused)
}

func TestAParkedReadIsWokenByItsStreamOrItsTime(t *testing.T) {
	q := newQueue()
	q.Admit(read(t, 1, wire.Causal, wire.Vector{}), true)
	status, tell := park(t, q, 0)
	equal(t, "parked and told", status == wire.StatusParked && tell, true)
	equal(t, "a repeat", q.Admit(read(t, 1, wire.Causal, wire.Vector{}), true), AlreadyParked)
	q.Admit(read(t, 2, wire.Causal, wire.Vector{}), true)
	status, _ = park(t, q, 0)
	equal(t, "one too many", status, wire.StatusBusy)

	other := []byte("other")
	q.Executed([][]byte{other})
	equal(t, "a batch of another stream helps", q.NeedsBatch(new(wire.Vector)), false)
	q.Executed([][]byte{other, stream[0]})
	equal(t, "a batch of its stream helps", q.NeedsBatch(new(wire.Vector)), true)
	q.Executed(nil)
	equal(t, "the batch after that helps", q.NeedsBatch(new(wire.Vector)), false)
	q.Written(&state.Sealed{Streams: stream}, 0)
	status, tell = park(t, q, 0)
	equal(t, "parked again in silence", status == wire.StatusParked && !tell, true)

	status, _ = park(t, q, time.Second)
	equal(t, "when its time is up", status, wire.StatusDone)
}

func TestARecordThatComesDuringTheJobIsNotMissed(t *testing.T) {
	q := newQueue()
	q.Admit(read(t, 1, wire.Causal, wire.Vector{}), true)
	job := take(t, q, 0)
	q.Written(&state.Sealed{Streams: stream}, 0)
	q.Park(job.Reads[0], job, 0)
	q.Finish(job, nil)
	take(t, q, 0)
}

func TestJobsAreBounded(t *testing.T) {
	q := newQueue()
	q.Admit(read(t, 1, wire.Causal, wire.Vector{}), true)
	q.Review(0)
	for job := range maxJobs + 1 {
		equal(t, "another job", q.Claim(), job < maxJobs)
	}
}
