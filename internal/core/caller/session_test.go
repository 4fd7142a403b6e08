package caller

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func keyOn(log int) string {
	for i := 0; ; i++ {
		if key := "k" + strconv.Itoa(i); wire.LogOf([]byte(key), testLogs) == log {
			return key
		}
	}
}

func (w *world) batch(c *Caller, value string, keys ...string) *outcome {
	var ops []byte
	o := new(outcome)
	k := Call{Count: len(keys), Ordered: true, Done: o}
	for i, key := range keys {
		op := wire.Op{Code: wire.OpPut, Chained: i > 0, Key: []byte(key), Value: []byte(key + "=" + value)}
		ops, k.Mask = op.Append(ops), k.Mask|op.Logs(testLogs)
	}
	w.must(c.Write(ops, k))
	return o
}

func TestWritesRunOnceAndInOrderPerKeyOnABadNetwork(t *testing.T) {
	for seed := range uint64(30) {
		w := newWorld(t, seed)
		w.loss, w.duplication, w.reorder = 0.1, 0.1, time.Millisecond
		if seed%2 == 0 {
			w.turns = map[uint64]uint64{}
		}
		c := w.connect(Config{})
		want := map[string][]string{}
		var calls []*outcome
		for i := range 400 {
			keys := []string{keyOn(w.rng.IntN(testLogs))}
			if other := keyOn(w.rng.IntN(testLogs)); w.rng.IntN(5) == 0 && other != keys[0] {
				keys = append(keys, other)
			}
			value := strconv.Itoa(i)
			if w.rng.IntN(20) == 0 {
				value += strings.Repeat(".", w.rng.IntN(50_000))
			}
			for _, key := range keys {
				want[key] = append(want[key], key+"="+value)
			}
			calls = append(calls, w.batch(c, value, keys...))
			switch w.rng.IntN(60) {
			case 0:
				w.leader = w.leader%3 + 1
			case 1:
				w.boot += 10
			case 2, 3, 4, 5:
				for _, s := range w.sessions {
					if s.joined != nil {
						s.seq, s.joined = s.first-1, nil
					}
				}
			}
			w.runFor(time.Duration(w.rng.IntN(3000)) * time.Microsecond)
		}
		w.runUntil(time.Minute, func() bool { return c.Pending() == 0 })
		for i, o := range calls {
			if o.done != 1 || o.err != nil {
				t.Fatalf("seed %d: call %d ended %d times: %v", seed, i, o.done, o.err)
			}
		}
		for key, values := range want {
			got := slices.DeleteFunc(slices.Clone(w.executed), func(v string) bool { return !strings.HasPrefix(v, key+"=") })
			if !slices.Equal(got, values) {
				t.Fatalf("seed %d: %s got %d writes for %d, or in another order", seed, key, len(got), len(values))
			}
		}
	}
}

func TestALogReturnsToItsOwnSessionAfterGangs(t *testing.T) {
	w := newWorld(t, 1)
	c := w.connect(Config{Unpacked: true})
	w.batch(c, "1", keyOn(0), keyOn(1))
	w.batch(c, "2", keyOn(1))
	w.must(w.await(w.batch(c, "3", keyOn(2)), time.Second))
	w.runUntil(time.Second, func() bool { return c.Pending() == 0 })
	w.must(w.await(w.batch(c, "4", keyOn(1)), time.Second))
	slices.Sort(w.masks)
	if want := []wire.Mask{0b10, 0b11, 0b11, 0b100}; !slices.Equal(w.masks, want) {
		t.Fatalf("masks %b, want %b", w.masks, want)
	}
}

func TestNoCallIsPackedBehindABulkyOne(t *testing.T) {
	w := newWorld(t, 1)
	c, key := w.connect(Config{}), keyOn(0)
	w.batch(c, "before", key)
	get := wire.Op{Code: wire.OpGet, Key: []byte(key)}
	w.must(c.Write(get.Append(nil), Call{Count: 1, Mask: 1, Bulky: true, Done: new(outcome)}))
	w.must(w.await(w.batch(c, "after", key), time.Second))
	if len(w.masks) != 2 {
		t.Fatalf("the calls made %d requests, want 2", len(w.masks))
	}
}

// closedLoop keeps so many 16-byte puts in flight, and counts those that complete.
func (w *world) closedLoop(c *Caller, inFlight int, completed *int) {
	var (
		next HandlerFunc
		sent int
	)
	next = func(results *Results, err error) {
		w.must(err)
		if results != nil {
			*completed++
		}
		sent++
		w.must(c.WriteOp(&wire.Op{Code: wire.OpDelete, Key: fmt.Appendf(nil, "%016d", sent)}, Call{Ordered: true, Done: next}))
	}
	for range inFlight {
		next(nil, nil)
	}
}

func TestAStreamOfCallsFillsDatagrams(t *testing.T) {
	w := newWorld(t, 1)
	w.service = 10 * time.Microsecond
	completed := 0
	w.closedLoop(w.connect(Config{}), 2048, &completed)
	w.runUntil(time.Second, func() bool { return completed > 100_000 })
	if perDatagram, most := completed/len(w.masks), wire.MaxBody(testMTU)/18; perDatagram < most*2/3 {
		t.Fatalf("%d calls per datagram, where %d fit", perDatagram, most)
	}
}

func TestGroupCommitGathersWrites(t *testing.T) {
	w := newWorld(t, 1)
	c := w.connect(Config{GroupCommit: true})
	w.must(w.await(w.put(c, "a", "first", nil), time.Second))
	before := w.received[wire.KindWrite]
	for range 10 {
		for range minGroup {
			w.put(c, "a", "b", nil)
		}
		w.runFor(hop / 10)
	}
	w.runUntil(time.Second, func() bool { return c.Pending() == 0 })
	if n := w.received[wire.KindWrite] - before; n != 2 || len(w.executed) != 1+10*minGroup {
		t.Fatalf("%d writes took %d datagrams", len(w.executed)-1, n)
	}
}

func TestWritesThatAnyLogCanTakeAvoidAStalledOne(t *testing.T) {
	w := newWorld(t, 1)
	w.drop = func(h wire.Header) bool { return h.Kind == wire.KindWrite && h.Log == 1 }
	c, completed := w.connect(Config{Unpacked: true}), 0
	var next HandlerFunc
	next = func(_ *Results, err error) {
		w.must(err)
		completed++
		w.must(c.WriteOp(&wire.Op{Code: wire.OpReplicate}, Call{Done: next}))
	}
	for range 512 {
		next(nil, nil)
	}
	w.runUntil(time.Second, func() bool { return completed > 10_000 })
	if stuck := len(c.dispatcher.active[0].sessions[1].queue); stuck > 512/testLogs+anyLogRun {
		t.Fatalf("%d of 512 calls wait for the stalled log", stuck)
	}
}

func TestGoodputSurvivesOverload(t *testing.T) {
	for _, silent := range []bool{false, true} {
		w := newWorld(t, 1)
		w.service, w.backlog, w.silent = 50*time.Microsecond, 90, silent
		completed := make([]int, 10)
		for i := range completed {
			w.closedLoop(w.connect(Config{Unpacked: true}), 200, &completed[i])
		}
		w.runFor(time.Second)
		if capacity := int(time.Second / w.service); len(w.masks) < capacity*8/10 || slices.Min(completed) < capacity/50 {
			t.Errorf("silent=%v: executed %d of a possible %d, shared as %v", silent, len(w.masks), capacity, completed)
		}
	}
}

func TestAStalledClusterIsNotFloodedOrTakenForCongested(t *testing.T) {
	w := newWorld(t, 1)
	c := w.connect(Config{})
	w.freeAt = w.now.Add(time.Second)
	value := strings.Repeat("x", 100*wire.MaxBody(testMTU))
	w.must(w.await(w.put(c, "a", value, nil), time.Second+10*2*hop))
	if n := w.received[wire.KindWrite]; n > 125 {
		t.Fatalf("%d datagrams for 101 pieces", n)
	}
}

func TestANewLeaderIsFoundWithinMilliseconds(t *testing.T) {
	for _, outage := range []time.Duration{20 * time.Millisecond, 37 * time.Millisecond, 10 * time.Second} {
		w := newWorld(t, 1)
		c := w.connect(Config{})
		w.must(w.await(w.put(c, "a", "1", nil), time.Second))
		w.down[1] = true
		o := w.put(c, "a", "2", nil)
		w.runFor(outage)
		w.leader = 3
		w.must(w.await(o, min(outage/20, maxProbe)+3*time.Millisecond))
		if hellos := w.received[wire.KindHello]; hellos > 400 {
			t.Errorf("%d hellos in an outage of %v", hellos, outage)
		}
	}
}

func TestAnIdleCallerOutlivesItsFirstMembers(t *testing.T) {
	w := newWorld(t, 1)
	c := w.connect(Config{})
	for id := uint16(1); id <= 3; id++ {
		w.members = w.members.With(member(id + 3)).Without(id)
		w.down[id], w.leader = true, id+3
		w.runFor(2 * refreshEvery)
	}
	w.must(w.await(w.put(c, "a", "1", nil), time.Second))
	if members, leader := c.Members(); leader != 6 || members.Version != w.members.Version {
		t.Fatalf("leader %d of %+v", leader, members)
	}
}

func TestCancelledWrites(t *testing.T) {
	for _, tc := range []struct {
		name, value string
		lose        func(wire.Header) bool
		unknown     bool
	}{
		{"before sending", "x", func(wire.Header) bool { return true }, false},
		{"after sending", "x", func(h wire.Header) bool { return h.Kind == wire.KindWrite }, true},
		{"half sent", strings.Repeat("x", 1<<20), func(h wire.Header) bool { return h.Kind == wire.KindReply }, false},
	} {
		t.Run(tc.name, func(t *testing.T) {
			w := newWorld(t, 1)
			w.drop = tc.lose
			c := w.connect(Config{})
			ctx, cancel := context.WithCancel(t.Context())
			first := w.put(c, "a", tc.value, ctx)
			w.runFor(50 * time.Millisecond)
			cancel()
			err := w.await(first, 2*sweepEvery)
			if !errors.Is(err, context.Canceled) || errors.Is(err, ErrUnknownOutcome) != tc.unknown {
				t.Fatalf("got %v", err)
			}
			w.drop = nil
			w.must(w.await(w.put(c, "a", "next", nil), time.Second))
			w.runFor(time.Second)
			want := []string{"next"}
			if tc.unknown {
				want = []string{tc.value, "next"}
			}
			if !slices.Equal(w.executed, want) || first.done != 1 {
				t.Fatalf("executed %.10q; the first call ended %d times", w.executed, first.done)
			}
		})
	}
}

func TestLargeCallsFillTheirDatagrams(t *testing.T) {
	const calls, size = 200, 1000
	w := newWorld(t, 1)
	datagrams := 0
	w.drop = func(h wire.Header) bool {
		if h.Kind == wire.KindWrite {
			datagrams++
		}
		return false
	}
	c := w.connect(Config{})
	var last *outcome
	for range calls {
		last = w.put(c, "a", strings.Repeat("x", size), nil)
	}
	w.must(w.await(last, time.Second))
	if len(w.executed) != calls || datagrams > calls*4/5 {
		t.Fatalf("%d of %d calls ran, in %d datagrams", len(w.executed), calls, datagrams)
	}
}

func TestACancelledCallMayRunIfItsHalfSentRequestIsStillWanted(t *testing.T) {
	w := newWorld(t, 1)
	w.drop = func(h wire.Header) bool { return h.Kind == wire.KindReply }
	c := w.connect(Config{})
	ctx, cancel := context.WithCancel(t.Context())
	half := strings.Repeat("x", maxPackedBytes/2-100)
	cancelled, wanted := w.put(c, "a", half, ctx), w.put(c, "a", half, nil)
	w.runFor(50 * time.Millisecond)
	cancel()
	err := w.await(cancelled, 2*sweepEvery)
	w.drop = nil
	w.must(w.await(wanted, time.Second))
	if !errors.Is(err, ErrUnknownOutcome) || len(w.executed) != 2 {
		t.Fatalf("%d calls ran, and the cancelled one got %v", len(w.executed), err)
	}
}

func TestAnAnsweredWriteEndsInTimeBehindAnUnansweredOne(t *testing.T) {
	for name, timeout := range map[string]time.Duration{"overdue": time.Second, "cancelled": 0} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 1)
			c := w.connect(Config{Timeout: timeout, Unpacked: true})
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			replies := 0
			w.drop = func(h wire.Header) bool {
				if h.Kind == wire.KindReply {
					replies++
					return replies == 1
				}
				return replies >= 2
			}
			first, second := w.put(c, "a", "1", ctx), w.put(c, "a", "2", ctx)
			w.runFor(time.Second - sweepEvery)
			if first.done+second.done != 0 {
				t.Fatalf("a call ended early: %+v, %+v", first, second)
			}
			if timeout == 0 {
				cancel()
			}
			w.must(w.await(second, 3*sweepEvery))
			if !errors.Is(first.err, ErrUnknownOutcome) {
				t.Fatalf("the first call got %v", first.err)
			}
			w.drop = nil
			w.must(w.await(w.put(c, "a", "3", nil), time.Second))
			if !slices.Equal(w.executed, []string{"1", "2", "3"}) || first.done != 1 || second.done != 1 || c.Pending() != 0 {
				t.Fatalf("executed %q; the calls ended as %+v, %+v; %d pending", w.executed, first, second, c.Pending())
			}
		})
	}
}

func TestAHarmlessWriteNeverHasAnUnknownOutcome(t *testing.T) {
	w := newWorld(t, 1)
	w.drop = func(h wire.Header) bool { return h.Kind == wire.KindReply }
	o := new(outcome)
	w.must(w.connect(Config{Timeout: time.Second}).WriteOp(&wire.Op{Code: wire.OpSnapshot, Millis: 1}, Call{Harmless: true, Done: o}))
	if err := w.await(o, 2*time.Second); !errors.Is(err, ErrUnavailable) || errors.Is(err, ErrUnknownOutcome) || len(w.masks) != 1 {
		t.Fatalf("got %v after %d requests", err, len(w.masks))
	}
}

func TestAnEvictedSession(t *testing.T) {
	w := newWorld(t, 1)
	c := w.connect(Config{})
	w.must(w.await(w.put(c, "a", "1", nil), time.Second))

	w.index += 1000
	w.evictSessions()
	w.runFor(2 * staleAfter)
	w.must(w.await(w.put(c, "a", "while idle", nil), time.Second))

	w.drop = func(h wire.Header) bool { return h.Kind == wire.KindReply }
	lost := w.put(c, "a", "unanswered", nil)
	w.runUntil(time.Second, func() bool { return len(w.executed) == 3 })
	w.evictSessions()
	w.drop = nil
	if err := w.await(lost, time.Second); !errors.Is(err, ErrUnknownOutcome) {
		t.Fatalf("got %v", err)
	}
	w.must(w.await(w.put(c, "a", "after", nil), time.Second))
	if want := []string{"1", "while idle", "unanswered", "after"}; !slices.Equal(w.executed, want) {
		t.Fatalf("executed %q", w.executed)
	}
}

func TestWritesCrossASlowNetwork(t *testing.T) {
	for _, roundTrip := range []time.Duration{staleAfter, 600 * time.Millisecond, 3 * time.Second} {
		w := newWorld(t, 1)
		w.latency = roundTrip / 2
		c := w.connect(Config{})
		want := []string{"first", "after a rest"}
		for _, value := range want {
			w.must(w.await(w.put(c, "a", value, nil), 3*roundTrip))
			w.runFor(10 * time.Second)
		}
		if !slices.Equal(w.executed, want) {
			t.Fatalf("with a round trip of %v, executed %q", roundTrip, w.executed)
		}
	}
}

func TestANoticeThatLayUnreadIsOld(t *testing.T) {
	// The second number is more than one Poll takes.
	for _, notices := range []int{1, 3 * receiveBatch} {
		w := newWorld(t, 1)
		c := w.connect(Config{})
		w.must(w.await(w.put(c, keyOn(0), "1", nil), time.Second))
		for range notices {
			cl := &c.dispatcher.active[0].cluster
			cl.hello(cl.leader, 0)
		}
		paused := w.ports
		w.ports = nil
		w.runFor(2 * staleAfter)
		w.index += 1000
		w.evictSessions()
		w.ports = paused
		if err := w.await(w.put(c, keyOn(0), "2", nil), time.Second); err != nil {
			t.Errorf("after %d notices: %v", notices, err)
		}
	}
}

func TestATimeoutSaysWhatIsWrong(t *testing.T) {
	w := newWorld(t, 1)
	w.leader, w.down[1], w.down[2] = 0, true, true
	err := w.await(w.put(w.connect(Config{Timeout: time.Second}), "a", "1", nil), 2*time.Second)
	if !errors.Is(err, ErrUnavailable) || !errors.Is(err, context.DeadlineExceeded) ||
		!strings.Contains(err.Error(), "1 of 3 replicas") || !strings.Contains(err.Error(), "not applied") {
		t.Fatalf("got %v", err)
	}
}

func TestTheWaitForRoomCountsTowardsTheTimeout(t *testing.T) {
	for _, waited := range []time.Duration{700 * time.Millisecond, time.Second + 1, time.Minute} {
		w := newWorld(t, 1)
		w.leader = 0
		o, start, left := new(outcome), w.now, max(time.Second-waited, 0)
		w.must(w.connect(Config{Timeout: time.Second}).WriteOp(&wire.Op{Code: wire.OpDelete}, Call{Waited: waited, Done: o}))
		if err := w.await(o, left+2*sweepEvery); !errors.Is(err, ErrUnavailable) || w.now.Sub(start) < left {
			t.Errorf("having waited %v, got %v after %v", waited, err, w.now.Sub(start))
		}
	}
}

func TestTheQueueIsBoundedAndCloseEmptiesIt(t *testing.T) {
	w := newWorld(t, 1)
	w.leader = 0
	rooms := 0
	c := w.connect(Config{MaxPending: 3, Room: func() { rooms++ }})
	calls := []*outcome{w.put(c, keyOn(1), "1", nil), w.batch(c, "2", keyOn(0), keyOn(1)), w.get(c, "a", ReadOptions{})}
	w.runFor(time.Millisecond)
	if err := c.Write(nil, Call{Done: new(outcome)}); !errors.Is(err, ErrFull) {
		t.Fatalf("got %v", err)
	}
	c.Close()
	for i, o := range calls {
		if o.done != 1 || !errors.Is(o.err, ErrClosed) {
			t.Errorf("call %d ended %d times: %v", i, o.done, o.err)
		}
	}
	if err := c.Write(nil, Call{Done: new(outcome)}); !errors.Is(err, ErrClosed) || rooms != 1 {
		t.Fatalf("got %v, and room %d times", err, rooms)
	}
}
