package sim

import (
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Redpanda 3039: retries duplicated records.
func TestARetryAcrossAFailoverLeavesOneCopy(t *testing.T) {
	s := newScene(t, shape{})
	deaf := s.net.cut(to(s.port.node), ofKind(wire.KindReply))
	k := s.write(appendTo("stream", "only once"), increment("total", 1))
	s.run(s.timeout)
	s.a.kill()
	s.leader()
	s.run(3 * s.timeout)
	s.everyone((*replica).powerCut)
	s.heal()
	deaf.lift()
	if results := k.wait(); results[0].Number != 0 || results[1].Number != 1 {
		s.failf("a write was applied twice: it returned %+v", results)
	}
	if offset := s.write(appendTo("stream", "the next")).wait()[0].Number; offset != 1 {
		s.failf("a write was applied twice: the next record is at %d", offset)
	}
	s.expect("total", "1")
	s.finish()
}

// Jepsen, Bufstream 0.1.0: a late message hit a later transaction.
func TestOneBatchsLateDatagramsComeDuringTheNext(t *testing.T) {
	s := newScene(t, shape{})
	x, y := s.keyOn(0, "x"), s.keyOn(1, "y")
	batch := func(fill string) *call {
		return s.write(put(x, strings.Repeat(fill, 9000)), put(y, strings.Repeat(fill, 9000)), increment("total", 1))
	}
	// Each of these is sent again, so the copies held here have never been seen.
	late := s.net.hold(from(s.port.node), ofKind(wire.KindWrite))
	first := batch("1")
	s.run(s.timeout / 2)
	late.lift()
	first.wait()

	next := s.net.hold(from(s.port.node), ofKind(wire.KindWrite))
	second := batch("2")
	s.run(ms)
	next.lift()
	for i := range max(len(late.kept), len(next.kept)) {
		for _, kept := range [][]*datagram{next.kept, late.kept} {
			if i < len(kept) {
				s.net.deliver(kept[i])
			}
		}
		s.run(ms / 10)
	}
	second.wait()
	s.expect(x, strings.Repeat("2", 9000))
	s.expect(y, strings.Repeat("2", 9000))
	s.expect("total", "2")
	s.finish()
}

// The late answers tell the client that the cluster has pieces which it has since
// dropped, when it has also taken the first piece again.
func TestLateAnswersAboutARewoundRequest(t *testing.T) {
	s := newScene(t, shape{logs: 1, limits: apply.Limits{State: state.Limits{PieceBytes: 4 << 10}}})
	value := strings.Repeat("v", 100<<10)
	late := s.net.hold(to(s.port.node), ofKind(wire.KindReply))
	k := s.write(put("key", value))
	mute := s.sendOnce(s.client)
	s.run(2 * ms)
	late.lift()
	deaf := s.net.cut(to(s.port.node), ofKind(wire.KindReply))
	s.newClient(0).write(put("other", value)).wait()
	if s.a.engine().Applier().Stats().Rewinds == 0 {
		t.Fatal("the request was not rewound")
	}
	mute.lift()
	s.run(s.timeout)
	s.net.deliver(late.kept...)
	deaf.lift()
	k.wait()
	s.expect("key", value)
	s.finish()
}

func TestAValueOfTheLargestSizeSurvivesLossAndAFailover(t *testing.T) {
	s := newScene(t, shape{logs: 1, fileBytes: 1 << 20})
	var value strings.Builder
	for i := 0; value.Len() < wire.MaxValue; i++ {
		fmt.Fprintf(&value, "%08d", i)
	}
	s.net.add(rule{match: everything, loss: 0.002})
	k := s.write(put("key", value.String()))
	s.eventually("a part of it to be logged", func() bool { return s.a.logStatus(0).Last > 30 })
	if s.a.kill(); k.done {
		t.Fatal("the write ended too soon")
	}
	k.wait()
	s.expect("key", value.String())
	s.finish()
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestAbandonedSessionsAndHalfSentRequestsTakeBoundedMemory(t *testing.T) {
	const perClient = 8
	limits := state.Limits{Sessions: 256, PieceBytes: 16 << 10, JournalBytes: 64 << 10}
	s := newScene(t, shape{logs: 1, flashBytes: 512 << 10, limits: apply.Limits{State: limits}})
	before, sessions, g := s.terms(s.a), scaled(48_000, 1_000_000), s.newRawClient()
	var heap int64
	for sent := 0; sent < sessions; sent += perClient {
		// By now every table is full, the replicas' lists of senders too.
		if sent == 36_000 {
			heap = liveHeap()
		}
		g.sealer = wire.NewSealer(clusterID, clientKey, wire.FromClient)
		notice := g.hello(s.a)
		for i := range perClient {
			op := increment("abandoned", 1)
			r := wire.Request{More: i%2 == 0, Session: uint64(1 + sent + i), Birth: notice.Commit, Seq: 1, Body: op.Append(nil)}
			if r.More {
				r.Body = make([]byte, 200)
			}
			g.send(s.a, wire.KindWrite, r.Append(wire.AppendCookie(nil, notice.Cookie)))
		}
		size := wire.MaxFragment(mtu)
		half := wire.Fragment{ID: 1, Total: 2 * size, Count: 2, Data: make([]byte, size)}
		g.send(s.a, wire.KindRead, half.Append(wire.AppendCookie(nil, notice.Cookie)))
		s.run(ms / 4)
	}
	s.settle()
	// The auditor keeps a few bytes for each entry. A session that stayed would cost hundreds on each replica.
	if grown, allowed := liveHeap()-heap, int64(2<<20+32*sessions); grown > allowed {
		t.Errorf("the heap grew by %d bytes; at most %d is flat", grown, allowed)
	}
	for _, r := range s.current() {
		stored := 0
		s.must(r.store.Scan(store.Meta, nil, nil, func(key, value []byte) bool {
			stored += len(key) + len(value)
			return true
		}))
		if kept := r.engine().Applier().Stats().Sessions; kept != limits.Sessions || stored > 64<<10 {
			t.Errorf("replica %d keeps %d sessions in %d bytes", r.id, kept, stored)
		}
	}
	if s.terms(s.a) != before {
		t.Error("the cluster lost its leader")
	}
	// This client's own session was evicted long ago.
	s.expect("abandoned", strconv.Itoa(sessions/2))
	s.write(increment("total", 1)).wait()
	s.expect("total", "1")
	s.finish()
}

// The flood turns the table over many times, more slowly than a client retries.
func TestLiveClientsOutlastAFloodOfAbandonedSessions(t *testing.T) {
	limits := state.Limits{Sessions: 256, PieceBytes: 256 << 10}
	s := newScene(t, shape{replicas: 1, logs: 1, limits: apply.Limits{State: limits}})
	deaf := s.net.cut(to(s.port.node), ofKind(wire.KindReply))
	unanswered := s.write(increment("total", 1))
	other, g := s.newClient(0), s.newRawClient()
	for id := range uint64(5 * limits.Sessions) {
		notice := g.hello(s.a)
		half := wire.Request{More: true, Session: 1 + id, Birth: notice.Commit, Seq: 1, Body: make([]byte, 1200)}
		g.send(s.a, wire.KindWrite, half.Append(wire.AppendCookie(nil, notice.Cookie)))
		if s.run(2 * ms); id%100 == 0 {
			other.write(put("long", strings.Repeat("v", 100<<10))).wait()
		}
	}
	if stats := s.a.engine().Applier().Stats(); stats.Expired > 0 || stats.Rewinds == 0 || stats.Sessions != limits.Sessions {
		s.failf("a live session expired, or the flood filled nothing: %+v", stats)
	}
	deaf.lift()
	unanswered.wait()
	s.expect("total", "1")
	s.finish()
}

// Together they need many times the room that there is for halves of requests.
func TestACrowdOfLongWritesAllFinish(t *testing.T) {
	s := newScene(t, shape{replicas: 1, logs: 1, limits: apply.Limits{State: state.Limits{PieceBytes: 256 << 10}}})
	var calls []*call
	for range 40 {
		calls = append(calls, s.newClient(0).write(put("key", strings.Repeat("v", 64<<10)), increment("total", 1)))
	}
	for _, k := range calls {
		k.wait()
	}
	if s.a.engine().Applier().Stats().Rewinds == 0 {
		t.Fatal("there was room for all")
	}
	s.expect("total", "40")
	s.finish()
}

// A write is acknowledged while its batch is still open, and a new client has no token.
func TestAWeakReadSeesWhatTheLeaderAcknowledgedToOthers(t *testing.T) {
	s := newScene(t, shape{})
	other := s.newClient(0)
	other.expect("key", "")
	s.write(put("key", "value")).wait()
	if got := other.read(caller.ReadOptions{Consistency: wire.Weak}, get("key")).wait()[0]; string(got.Data) != "value" {
		s.failf("the read returned %v %q", got.Outcome, got.Data)
	}
	s.finish()
}
