package schedule

import (
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/batching"
	"github.com/eyewall-io/eyewall/internal/core/apply/execute"
	"github.com/eyewall-io/eyewall/internal/core/apply/reads"
	"github.com/eyewall-io/eyewall/internal/core/apply/timeline"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

func init() { invariant.BeThorough() }

const startMilli = 1_000_000

func open(t *testing.T) *Scheduler {
	t.Helper()
	stored, err := state.ReadProgress(memstore.New(), 1)
	if err != nil {
		t.Fatal(err)
	}
	return New(&stored, batching.Limits{Bytes: 100, Changes: 10}, reads.Limits{Reads: 1})
}

func plan(s *Scheduler, at timeline.Instant) Plan {
	return s.Plan(at, time.UnixMilli(startMilli).Add(at))
}

// executed is the status after one entry, with no retention.
func executed(backlog state.Backlog) *execute.Status {
	return &execute.Status{Backlog: backlog, Applied: wire.Vector{1}, RetentionDue: wire.Vector{state.Never}}
}

func TestOneWorkingJobRunsAtATime(t *testing.T) {
	s := open(t)
	status := executed(state.Backlog{Any: true})
	status.Blocked = true
	if s.Executed(status); !s.Stale() || !plan(s, 0).StartWork || s.Stale() {
		t.Fatal("a blocked entry should ask for one plan, which starts the job")
	}
	if plan(s, time.Hour).StartWork || s.Due() != timeline.Never {
		t.Fatalf("while the job runs there should be no other, and no timer: due at %v", s.Due())
	}
	if s.WorkDone(); !plan(s, time.Hour).StartWork {
		t.Error("what the job left is not taken up")
	}
}

func TestAnOpenBatchSetsATimer(t *testing.T) {
	s := open(t)
	s.Executed(executed(state.Backlog{Any: true, Data: true}))
	if plan(s, 0).StartWork || s.Due() == timeline.Never || s.BatchDue() {
		t.Fatalf("a small batch should wait for a timer: due at %v", s.Due())
	}
	if !plan(s, s.Due()).StartWork || !s.BatchDue() {
		t.Error("it is not written when the timer fires")
	}
}

func TestAWaitingReadHurriesTheBatchAndIsServedByTheSameJob(t *testing.T) {
	s := open(t)
	s.Executed(executed(state.Backlog{Any: true}))
	plan(s, 0)
	s.AdmitRead(&reads.Read{Request: reads.Request{After: wire.Vector{1}}}, true)
	if !s.Stale() {
		t.Fatal("a new read asks for no plan")
	}
	if p := plan(s, 0); !p.StartWork || p.StartReads {
		t.Fatalf("the batch should come first: %+v", p)
	}
	s.Executed(executed(state.Backlog{}))
	s.Written(&state.Sealed{Progress: state.Progress{Applied: wire.Vector{1}}}, 40)
	if !s.WorkDone() || len(s.TakeReads().Reads) != 1 {
		t.Error("the job that wrote the batch does not get the read")
	}
}

func TestRetentionAsksForATickWhenItIsDue(t *testing.T) {
	s := open(t)
	s.Executed(&execute.Status{RetentionDue: wire.Vector{startMilli + 90_000}})
	for _, at := range []timeline.Instant{0, time.Minute} {
		if plan(s, at); s.WantsTick(0) || s.Due() != min(at+time.Minute, 90*time.Second) {
			t.Fatalf("at %v: wants a tick %v, due at %v", at, s.WantsTick(0), s.Due())
		}
	}
	if plan(s, 90*time.Second); !s.WantsTick(0) {
		t.Error("no tick is wanted")
	}
}

func TestTimeNeverGoesBackBetweenLanes(t *testing.T) {
	s := open(t)
	s.Executed(executed(state.Backlog{}))
	plan(s, time.Second)
	if now := plan(s, 0).Now; now != time.Second {
		t.Errorf("the time went back to %v", now)
	}
}
