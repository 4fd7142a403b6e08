package caller

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func (w *world) random(n int) []byte {
	p := make([]byte, n)
	for i := range p {
		p[i] = byte(w.rng.Uint32())
	}
	return p
}

func TestLargeAnswersAndQueriesOnABadNetwork(t *testing.T) {
	for seed := range uint64(10) {
		w := newWorld(t, seed)
		w.loss, w.duplication, w.reorder = 0.1, 0.1, 300*time.Microsecond
		c := w.connect(Config{})
		longKey := string(w.random(wire.MaxKey))
		w.values["a"], w.values[longKey] = w.random(300_000), w.random(40_000)
		inWrite := new(outcome)
		w.must(c.WriteOp(&wire.Op{Code: wire.OpGet, Key: []byte("a")}, Call{Done: inWrite}))
		calls := map[*outcome]string{
			inWrite: "a", w.get(c, "a", ReadOptions{}): "a", w.get(c, longKey, ReadOptions{Consistency: wire.Causal}): longKey,
		}
		w.runFor(5 * time.Millisecond)
		for handle := range w.large {
			w.large[handle] = nil
		}
		w.runUntil(time.Minute, func() bool { return c.Pending() == 0 })
		for o, key := range calls {
			if o.err != nil || !bytes.Equal(o.result.Data, w.values[key]) {
				t.Fatalf("seed %d: %d bytes of %d: %v", seed, len(o.result.Data), len(w.values[key]), o.err)
			}
		}
	}
}

func TestSmallReadsShareQueries(t *testing.T) {
	w := newWorld(t, 1)
	c := w.connect(Config{})
	calls := make([]*outcome, 1000)
	for i := range calls {
		w.values[strconv.Itoa(i)] = fmt.Appendf(nil, "v%d", i)
		calls[i] = w.get(c, strconv.Itoa(i), ReadOptions{})
	}
	w.runUntil(time.Second, func() bool { return c.Pending() == 0 })
	for i, o := range calls {
		if string(o.result.Data) != fmt.Sprintf("v%d", i) {
			t.Fatalf("read %d got %q, %v", i, o.result.Data, o.err)
		}
	}
	if n := w.received[wire.KindRead]; n > len(calls)/maxPacked+testLogs {
		t.Fatalf("%d queries", n)
	}
}

func TestGroupCommitGathersReadsButNotBehindADamagedOne(t *testing.T) {
	w := newWorld(t, 1)
	c := w.connect(Config{GroupCommit: true})
	w.must(w.await(w.get(c, "a", ReadOptions{}), time.Second))
	before := w.received[wire.KindRead]
	read := func(options ReadOptions) (last *outcome) {
		for range minGroup {
			last = w.get(c, "a", options)
		}
		return last
	}
	for range 5 {
		read(ReadOptions{})
		w.runFor(hop / 10)
	}
	w.runUntil(time.Second, func() bool { return c.Pending() == 0 })
	if n := w.received[wire.KindRead] - before; n != 2 {
		t.Fatalf("reads within a round trip took %d queries", n)
	}

	w.intercept = func(_ uint16, q *wire.Query) (wire.Status, bool) {
		return wire.StatusDamaged, q.Consistency == wire.Weak
	}
	w.get(c, "a", ReadOptions{Consistency: wire.Weak})
	w.runFor(hop)
	w.must(w.await(read(ReadOptions{}), 4*hop))
}

func TestAReadIsNotCrowdedOutByItsNeighbours(t *testing.T) {
	w := newWorld(t, 1)
	c := w.connect(Config{})
	w.values["a"] = make([]byte, wire.MaxValue)
	for _, o := range []*outcome{w.get(c, "a", ReadOptions{}), w.get(c, "a", ReadOptions{}), w.get(c, "a", ReadOptions{})} {
		if err := w.await(o, time.Second); err != nil || len(o.result.Data) != wire.MaxValue {
			t.Fatalf("got %v, %v", o.result.Outcome, err)
		}
	}
}

func TestCausalReadsSpreadAndCarryTheToken(t *testing.T) {
	w := newWorld(t, 1)
	c := w.connect(Config{})
	w.must(w.await(w.put(c, keyOn(2), "1", nil), time.Second))
	w.intercept = func(replica uint16, q *wire.Query) (wire.Status, bool) {
		if q.Token[2] != w.index {
			t.Errorf("token %v at index %d", q.Token, w.index)
		}
		return wire.StatusElsewhere, replica == 2
	}
	for range 30 {
		w.must(w.await(w.get(c, "a", ReadOptions{Consistency: wire.Causal}), time.Millisecond))
	}
	if w.served[1] < 5 || w.served[3] < 5 {
		t.Fatalf("served by %v", w.served)
	}

	clear(w.served)
	chosen := ReadOptions{Consistency: wire.Causal, Replica: 3}
	for range 10 {
		w.must(w.await(w.get(c, "a", chosen), time.Millisecond))
	}
	w.down[3] = true
	w.must(w.await(w.get(c, "a", chosen), time.Second))
	w.must(w.await(w.get(c, "a", chosen), time.Millisecond))
	if w.served[3] != 10 || w.served[1] != 2 {
		t.Fatalf("served by %v", w.served)
	}
}

func TestDamageIsReportedOnlyIfItLasts(t *testing.T) {
	w := newWorld(t, 1)
	c := w.connect(Config{})
	w.intercept = func(replica uint16, _ *wire.Query) (wire.Status, bool) { return wire.StatusDamaged, replica == 1 }
	w.must(w.await(w.get(c, "a", ReadOptions{Consistency: wire.Causal, Replica: 1}), time.Millisecond))

	o := w.get(c, "a", ReadOptions{})
	w.runFor(time.Second)
	w.leader = 2
	w.must(w.await(o, time.Second))

	w.leader = 1
	start := w.now
	if err := w.await(w.get(c, "a", ReadOptions{}), 2*damagePatience); !errors.Is(err, ErrDamaged) || w.now.Sub(start) < damagePatience {
		t.Fatalf("got %v after %v", err, w.now.Sub(start))
	}
}

func TestASnapshotIsSoughtOnEveryReplica(t *testing.T) {
	w := newWorld(t, 1)
	c := w.connect(Config{})
	holder := uint16(3)
	w.intercept = func(replica uint16, _ *wire.Query) (wire.Status, bool) {
		return wire.StatusNoSnapshot, replica != holder
	}
	options := ReadOptions{Consistency: wire.AtSnapshot, Snapshot: 9}
	w.must(w.await(w.get(c, "a", options), time.Millisecond))
	holder = 0
	if err := w.await(w.get(c, "a", options), time.Millisecond); !errors.Is(err, ErrNoSnapshot) {
		t.Fatalf("got %v", err)
	}
	w.down[3] = true
	if err := w.await(w.get(c, "a", options), 2*snapshotPatience); !errors.Is(err, ErrNoSnapshot) {
		t.Fatalf("with a replica down, got %v", err)
	}
}

func TestAParkedReadIsQuietAndFollowsTheLeader(t *testing.T) {
	w := newWorld(t, 1)
	c := w.connect(Config{})
	w.intercept = func(replica uint16, _ *wire.Query) (wire.Status, bool) { return wire.StatusParked, replica == 1 }
	o := w.get(c, "a", ReadOptions{Wait: time.Minute})
	w.runFor(10 * time.Second)
	if n := w.received[wire.KindRead]; n != 1 || o.done != 0 {
		t.Fatalf("%d queries, done %d times", n, o.done)
	}
	w.down[1], w.leader = true, 2
	w.must(w.await(o, 2*refreshEvery))
}

func TestPullsGoTogetherUntilFragmentsAreLost(t *testing.T) {
	w := newWorld(t, 1)
	c := w.connect(Config{})
	w.values["a"] = w.random(1 << 20)
	read := func() {
		if o := w.get(c, "a", ReadOptions{}); w.await(o, time.Minute) != nil || !bytes.Equal(o.result.Data, w.values["a"]) {
			t.Fatalf("got %d bytes, %v", len(o.result.Data), o.err)
		}
	}
	for range 5 {
		read()
	}
	grown := c.pullDepth.extra
	w.loss = 0.02
	for range 5 {
		read()
	}
	if grown != maxExtraPulls || c.pullDepth.extra != 0 {
		t.Fatalf("%d extra pulls before the losses, and %d after", grown, c.pullDepth.extra)
	}
}
