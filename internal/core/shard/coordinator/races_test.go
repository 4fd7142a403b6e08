package coordinator_test

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

var (
	a, z = []byte("a"), []byte("z")
	// both adds one to a key in shard 0 and to one in shard 1, which is its home.
	both     = []wire.Op{{Code: wire.OpIncrement, Key: a, Delta: 1}, {Code: wire.OpIncrement, Key: z, Delta: 1, Chained: true}}
	snapshot = wire.Op{Code: wire.OpSnapshot, Millis: 1}
)

func (w *world) bothAre(n int) {
	w.t.Helper()
	want := []string{fmt.Sprintf(`"a"="%d"`, n), fmt.Sprintf(`"z"="%d"`, n)}
	if keys, _ := w.contents(); !slices.Equal(keys, want) && (n > 0 || len(keys) > 0) {
		w.t.Fatalf("the keys are %v, want both at %d", keys, n)
	}
}

func TestAClientMayDieAtAnyStep(t *testing.T) {
	const decided = 3 // two prepares, and the decision
	for steps := range 6 {
		for _, order := range [][]uint16{{0, 1}, {1, 0}} {
			w := newWorld(t, "m")
			c := w.begin(both...)
			for range steps {
				c.deliver()
			}
			for _, id := range order {
				w.restart(id)
				w.settle(id)
			}
			w.bothAre(min(steps/decided, 1))
		}
	}
}

func TestADecisionAfterAnAbortIsRefused(t *testing.T) {
	w := newWorld(t, "m")
	c := w.begin(both...)
	c.until(wire.OpDecide)
	w.settle(0)
	w.restart(1)
	c.deliver()
	if c.Outcome() != nil {
		t.Fatal("it committed without its part in shard 0")
	}
	c.finish()
	w.bothAre(1)
}

func TestALateAbortSparesALaterPrepare(t *testing.T) {
	w := newWorld(t, "m")
	rival := w.begin(both...)
	rival.deliver() // it holds "a"
	c := w.begin(both...)
	c.deliver()
	c.deliver() // it holds "z", which it must give back

	table := w.shards[1].Locks()
	seen := table.All()[0].Prepared
	w.expect(wire.Missing, 1, wire.Op{Code: wire.OpInquire, ID: seen.ID, Offset: seen.Time})
	c.deliver()
	rival.finish()
	c.until(wire.OpDecide)
	w.expect(wire.Missing, 1, wire.Op{Code: wire.OpFinish, ID: seen.ID, Offset: seen.Time})
	c.finish()
	w.bothAre(2)
}

func TestRivalsDoNotDeadlock(t *testing.T) {
	w := newWorld(t, "m")
	first, second := w.begin(both...), w.begin(both...)
	slices.Reverse(second.steps) // each gets one of the two locks
	for n := 0; !first.done() || !second.done(); n++ {
		if first.deliver(); n > 100 {
			t.Fatal("they wait for each other")
		}
		second.deliver()
	}
	w.bothAre(2)
}

func TestLocksHoldUpReadersWritersAndYields(t *testing.T) {
	w := newWorld(t, "m")
	c := w.begin(both...)
	c.until(wire.OpFinish)
	if c.Outcome() == nil {
		t.Fatal("the call is not complete once it is decided")
	}
	if status, _ := w.view(0).Admit(encode(wire.Op{Code: wire.OpGet, Key: a}), true); status != wire.StatusLocked {
		t.Errorf("a read of a key that has been committed and not applied gets status %d", status)
	}
	if got := w.query(0, wire.Op{Code: wire.OpScan}).Outcome; got != wire.Locked {
		t.Errorf("a scan is %v", got)
	}
	for op, want := range map[*wire.Op]wire.Status{
		{Code: wire.OpPut, Key: a}: wire.StatusBusy, {Code: wire.OpDeleteRange, Value: []byte("b")}: wire.StatusBusy,
		{Code: wire.OpDelete, Key: []byte("b")}: wire.StatusDone, {Code: wire.OpPut, Key: z}: wire.StatusInvalid,
	} {
		if got := w.request(0, encode(*op)).Status; got != want {
			t.Errorf("%v of %q gets status %d, want %d", op.Code, op.Key, got, want)
		}
	}
	_, h := w.splitAt(a)
	w.expect(wire.Locked, 0, wire.Op{Code: wire.OpYield, Value: h.Append(nil)})
	c.finish()
	w.split(a)
	w.bothAre(1)
}

func TestAPlanFollowsASplit(t *testing.T) {
	w := newWorld(t, "m")
	c := w.begin(both...)
	c.deliver()
	w.split([]byte("x"))
	c.finish()
	w.bothAre(1)
}

func TestASnapshotWaitsOnlyForThoseAlreadyPrepared(t *testing.T) {
	w := newWorld(t, "m")
	early := w.begin(both...)
	early.until(wire.OpDecide)
	reader := w.begin(snapshot)
	reader.deliver()
	reader.deliver()
	early.finish()

	late := w.begin(both...)
	late.deliver()
	late.deliver()
	if !late.Contended() {
		t.Fatal("a writer went ahead of a snapshot that was waiting")
	}
	if cut := reader.finish().Cut; len(cut.Snapshots) != 2 {
		t.Fatalf("got %+v", cut)
	}
	late.finish()
	w.bothAre(2)
}

func TestAFreezeThatLapsedIsTakenAgain(t *testing.T) {
	w := newWorld(t, "m")
	reader := w.begin(snapshot)
	reader.until(wire.OpFinish)
	put := encode(wire.Op{Code: wire.OpPut, Key: a})
	if got := w.request(0, put).Status; got != wire.StatusBusy {
		t.Fatalf("a write to a frozen shard gets status %d", got)
	}
	w.now += 2 * time.Second
	if got := w.request(0, put).Status; got != wire.StatusDone {
		t.Fatalf("a write still gets status %d", got)
	}
	written := w.shards[0].Progress().Applied[0]
	if id := reader.finish().Cut.Snapshots[0]; id < written {
		t.Fatalf("the snapshot is of entry %d, before a write at %d that passed its freeze", id, written)
	}
}

func TestAReadOnlyKeyCannotWriteOrAbort(t *testing.T) {
	w := newWorld(t, "m")
	writer := w.begin(both...)
	writer.until(wire.OpFinish)
	id := writer.steps[0].Op.ID

	w.marks = wire.ReadOnly
	w.expect(wire.Refused, 0, wire.Op{Code: wire.OpFinish, ID: id, Offset: 1 << 62})
	for _, writes := range []bool{true, false} {
		intent := wire.Intent{Generation: 1, Writes: writes}
		w.expect(wire.Refused, 0, wire.Op{Code: wire.OpPrepare, ID: 1, Key: intent.Append(nil), Value: encode(wire.Op{Code: wire.OpPut})})
	}
	w.marks = 0
	writer.finish()
	w.marks = wire.ReadOnly
	if outcome := w.begin(snapshot).finish(); outcome.Cut == nil {
		t.Fatalf("a snapshot gave %+v", outcome)
	}
	w.bothAre(1)
}

func TestAStreamKeepsItsPastInAnotherShard(t *testing.T) {
	w := newWorld(t)
	var last wire.StreamInfo
	recreate := func() {
		t.Helper()
		id := w.owner(z)
		w.write(id, wire.Op{Code: wire.OpDrop, Key: z})
		info, _, err := wire.ParseStream(w.write(id, wire.Op{Code: wire.OpFence, Key: z}).Data)
		if err != nil || info.Epoch <= last.Epoch || info.Birth <= last.Birth {
			t.Fatalf("%+v follows %+v (%v)", info, last, err)
		}
		last = info
	}
	for range 20 {
		recreate()
	}
	w.split([]byte("m"))
	for range 40 {
		recreate()
	}
	w.mergeSlice(1, 0)
	recreate()

	// Its retention follows it too, there and back.
	w.expect(wire.OK, 0, wire.Op{Code: wire.OpRetain, Key: z, Millis: 1000})
	for _, move := range []func(){func() { w.split([]byte("m")) }, func() { w.mergeSlice(2, 0) }} {
		w.expect(wire.OK, w.owner(z), wire.Op{Code: wire.OpAppend, Key: z, Epoch: last.Epoch, Value: wire.AppendBytes(nil, a)})
		move()
		w.now += time.Minute
		for id := range w.shards {
			w.write(id, wire.Op{Code: wire.OpReplicate})
		}
		if info, _, _ := wire.ParseStream(w.query(w.owner(z), wire.Op{Code: wire.OpStreamInfo, Key: z}).Data); info.First != info.Next {
			t.Fatalf("a record has outlived its retention: %+v", info)
		}
	}
}

func TestAnAbortIsFinalAtAnyTime(t *testing.T) {
	w := newWorld(t, "m")
	w.marks, w.time = wire.ReadOnly, math.MaxUint64
	if answer := w.request(0, encode(wire.Op{Code: wire.OpGet})); answer.Aux > uint64(time.Minute) {
		t.Fatalf("a read-only key has moved the time to %d", answer.Aux)
	}
	w.marks = wire.FromHost
	c := w.begin(both...)
	c.until(wire.OpDecide)
	w.settle(0)
	if c.deliver(); c.Outcome() != nil {
		t.Fatal("it committed without its part in shard 0")
	}
}

func TestOverlappingReadersLetOthersIn(t *testing.T) {
	gets := []wire.Op{{Code: wire.OpGet, Key: a}, {Code: wire.OpGet, Key: z}}
	for name, try := range map[string]func(*world) bool{
		"a plain write": func(w *world) bool { return w.request(0, encode(both[0])).Status == wire.StatusDone },
		"a yield": func(w *world) bool {
			_, h := w.splitAt(a)
			return w.write(0, wire.Op{Code: wire.OpYield, Value: h.Append(nil)}).Outcome == wire.OK
		},
		"a transaction": func(w *world) bool {
			intent := wire.Intent{Generation: 1, Writes: true}
			return w.write(0, wire.Op{Code: wire.OpPrepare, ID: 1, Key: intent.Append(nil), Value: encode(both[0])}).Outcome == wire.OK
		},
	} {
		w := newWorld(t, "m")
		first := w.begin(gets...)
		first.until(wire.OpFinish)
		if try(w) {
			t.Fatalf("%s passed a reader's lock", name)
		}
		w.restart(0)
		w.begin(gets...).deliver()
		if first.finish(); !try(w) {
			t.Errorf("a later reader went ahead of %s", name)
		}
	}
}

func TestResultsThatFillAShardFailOnlyTheOpsAfterThem(t *testing.T) {
	w := newWorld(t, "m")
	w.write(0, wire.Op{Code: wire.OpPut, Key: a, Value: make([]byte, 2<<10)})
	results := wire.NewResults(w.begin(append(slices.Repeat([]wire.Op{{Code: wire.OpGet, Key: a}}, 7000), wire.Op{Code: wire.OpGet, Key: z})...).finish().Results)
	if got := results.Next().Outcome; got != wire.Found {
		t.Fatalf("the first of many gets is %v", got)
	}
}

func TestAPrepareSharesNoRequestWithWhatItWouldLock(t *testing.T) {
	w := newWorld(t, "m")
	intent := wire.Intent{Generation: 1, Writes: true}
	prepare := wire.Op{Code: wire.OpPrepare, ID: 1, Key: intent.Append(nil), Value: encode(wire.Op{Code: wire.OpAppend, Key: a})}
	if got := w.request(0, encode(prepare, wire.Op{Code: wire.OpFence, Key: a})).Status; got != wire.StatusInvalid {
		t.Fatalf("a fence that would fail the commit for good gets status %d", got)
	}
}

func TestTheFirstYieldSparesASnapshotOfItsEntry(t *testing.T) {
	w := newWorld(t)
	_, h := w.splitAt(a)
	results := wire.NewResults(w.request(0, encode(snapshot, wire.Op{Code: wire.OpYield, Value: h.Append(nil)})).Data)
	if results.Next(); results.Next().Outcome != wire.Locked {
		t.Fatal("the snapshot has lost part of its range")
	}
}

func TestALockThatIsStuckHoldsUpOnlyItsKeys(t *testing.T) {
	w := newWorld(t, "m", "x")
	w.begin(wire.Op{Code: wire.OpPut, Key: []byte("p")}, both[1]).deliver() // its home is down
	w.now += time.Minute

	_, h := w.splitAt([]byte("n"))
	w.expect(wire.Locked, 1, wire.Op{Code: wire.OpYield, Value: h.Append(nil)})
	reader := w.begin(snapshot)
	for len(reader.steps) > 0 {
		reader.deliver()
	}
	other := w.begin(both[0], wire.Op{Code: wire.OpPut, Key: []byte("q"), Chained: true})
	other.deliver()
	if other.deliver(); other.Contended() {
		t.Fatal("a batch on other keys waits for a snapshot and a yield that cannot go on")
	}
}
