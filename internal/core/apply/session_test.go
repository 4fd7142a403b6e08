package apply_test

import (
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func withLimits(t *testing.T, limits state.Limits) *cluster {
	return newCluster(t, apply.Config{Limits: apply.Limits{State: limits}})
}

func counting(session, seq, acked uint64) wire.Request {
	return wire.Request{Session: session, Seq: seq, Acked: acked, Body: encode(incr("n", 1))}
}

func TestRetriesRunOnce(t *testing.T) {
	c := newCluster(t, apply.Config{})
	c.send(counting(1, 2, 0))
	c.wantStatus(wire.StatusGap)
	c.send(counting(1, 1, 0), counting(1, 2, 0), counting(1, 1, 0))
	want(t, c.results(1), "ok 1")
	c.restart()
	c.send(counting(1, 2, 0))
	want(t, c.results(1), "ok 2")
	c.send(counting(1, 3, 2))
	equal(t, "answers to an acknowledged request", len(c.send(counting(1, 2, 0))), 0)
	want(t, c.query(op(wire.OpGet, "n")), "found 3")
}

func TestEvictedSessionCannotComeBack(t *testing.T) {
	c := withLimits(t, state.Limits{Sessions: 2})
	for _, request := range []wire.Request{counting(1, 1, 0), counting(2, 1, 0), counting(1, 2, 1)} {
		c.send(request)
	}
	c.restart()
	c.send(counting(3, 1, 0)) // evicts 2, which was last active at index 2
	c.send(counting(2, 1, 0))
	c.wantStatus(wire.StatusExpired)
	equal(t, "floor", c.last().Aux, 2)

	fresh := counting(4, 1, 0)
	fresh.Birth = 100
	c.send(fresh)
	c.wantStatus(wire.StatusExpired)
	fresh.Birth = 2
	c.send(counting(1, 3, 2), fresh)
	want(t, c.results(1), "ok 6")
}

func TestUnacknowledgedResultsHoldASessionBack(t *testing.T) {
	c := withLimits(t, state.Limits{SessionResultBytes: 50, ResultBytes: 150})
	c.write(put("big", strings.Repeat("v", 100)))
	fetch := wire.Request{Session: 1, Seq: 1, Body: encode(op(wire.OpGet, "big"))}
	c.send(fetch, counting(1, 2, 0))
	c.wantStatus(wire.StatusBusy)
	c.send(counting(1, 2, 1))
	want(t, c.results(1), "ok 1")

	// Two such results are over the log's budget. Only the sessions that hold them pay.
	fetch.Session = 2
	c.send(fetch)
	fetch.Session = 3
	c.send(fetch, counting(2, 2, 1))
	c.wantStatus(wire.StatusExpired)
	want(t, c.write(incr("n", 1)), "ok 2")
}

func TestPiecesAreRewoundOverBudget(t *testing.T) {
	c := withLimits(t, state.Limits{PieceBytes: 100_000})
	body := encode(put("k", strings.Repeat("v", 90_000)))
	pieces := []wire.Request{
		{Session: 1, Seq: 1, More: true, Body: body[:40_000]},
		{Session: 1, Seq: 2, Acked: 1, More: true, Body: body[40_000:80_000]},
		{Session: 1, Seq: 3, Acked: 2, Body: body[80_000:]},
	}
	c.send(pieces[:2]...)
	c.restart()
	c.send(wire.Request{Session: 2, Seq: 1, More: true, Body: body[:30_000]}, pieces[2])
	c.wantStatus(wire.StatusRewind)
	equal(t, "where to resend from", c.last().Aux, 1)

	c.send(pieces[:2]...)
	c.restart()
	c.send(pieces[2])
	equal(t, "the value's size", len(c.query(op(wire.OpGet, "k"))[0].Data), 90_000)
	equal(t, "the progress record and two sessions", len(c.Dump(store.Meta)), 3)
	equal(t, "answers to an old piece", len(c.send(pieces[0])), 1)
}

func TestPiecesJoinedInOneBatchAreNeverStored(t *testing.T) {
	c := newCluster(t, apply.Config{})
	c.write(wire.Op{Code: wire.OpReplicate, Value: make([]byte, 1<<20)})
	c.Dump()
	if stats := c.Stats(); stats.Counts.Replicates != 1 || stats.BatchBytes > 200 {
		t.Fatalf("%+v", stats)
	}
}

func TestAbandonedSessionsStayBounded(t *testing.T) {
	limits := state.Limits{Sessions: 100, PieceBytes: 5000}
	c := withLimits(t, limits)
	for id := range uint64(20_000) {
		c.send(wire.Request{Session: id, Birth: c.commits()[0], Seq: 1, More: true, Body: make([]byte, 100)})
		c.wantStatus(wire.StatusDone)
		if id%70 == 0 {
			c.Dump()
		}
	}
	equal(t, "sessions", c.Stats().Sessions, limits.Sessions)
	equal(t, "stored records", len(c.Dump(store.Meta)), 1+limits.Sessions+limits.PieceBytes/100)
}

// A client whose answers or datagrams are being lost has nothing new to send, but is not gone.
func TestARetryingSessionOutlastsAFloodOfAbandonedOnes(t *testing.T) {
	for name, retry := range map[string]wire.Request{"a repeat": counting(1, 1, 0), "a gap": counting(1, 3, 0)} {
		t.Run(name, func(t *testing.T) {
			c := withLimits(t, state.Limits{Sessions: 4})
			c.send(counting(1, 1, 0))
			for id := range uint64(20) {
				c.send(wire.Request{Session: 2 + id, Birth: c.commits()[0], Seq: 1}, retry)
				c.restart()
			}
			c.send(counting(1, 2, 1))
			want(t, c.results(1), "ok 2")
		})
	}
}

func TestLargeResultsEvictNoSessionWithSmallOnes(t *testing.T) {
	c := withLimits(t, state.Limits{Sessions: 10, ResultBytes: 150})
	c.write(put("big", strings.Repeat("v", 100)))
	c.send(counting(1, 1, 0))
	for id := range uint64(20) {
		c.send(wire.Request{Session: 2 + id, Birth: c.commits()[0], Seq: 1, Body: encode(op(wire.OpGet, "big"))})
	}
	equal(t, "sessions: the writer's, the counter's and the last reader's", c.Stats().Sessions, 3)
	c.send(counting(1, 1, 0))
	want(t, c.results(1), "ok 1")
}
