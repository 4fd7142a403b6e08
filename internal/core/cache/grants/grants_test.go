package grants

import (
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/reply"
	"github.com/eyewall-io/eyewall/internal/core/cache/footprint"
	"github.com/eyewall-io/eyewall/internal/core/seal"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// These are the cases that the simulator cannot make: its lanes are never paused within a round.

const lease = time.Second

var cache = reply.Origin{Client: 1}

// lone is a replica with one log and no peers, in which all that is proposed executes at once.
type lone struct {
	t         *testing.T
	turnstile *Turnstile
	now       time.Time
	recorded  time.Duration
	answers   []wire.Answer
	polls     uint64
	taken     int
}

func (*lone) Commits() wire.Vector                       { return wire.Vector{1} }
func (*lone) Executed(int) uint64                        { return 1 }
func (*lone) Level() wire.Level                          { return wire.Level2 }
func (l *lone) Lease() time.Duration                     { return l.recorded }
func (*lone) Wake()                                      {}
func (*lone) Last() (uint64, bool)                       { return 1, true }
func (*lone) Standing(uint64) (footprint.Standing, bool) { return footprint.Standing{}, true }
func (l *lone) Take(reply.Origin, []byte) bool           { l.taken++; return true }
func (l *lone) Answer(_ reply.Origin, a wire.Answer)     { l.answers = append(l.answers, a) }
func (l *lone) Record(lease time.Duration) bool          { l.recorded = lease; return true }
func (*lone) Confirm() uint64                            { return 1 }
func (*lone) Confirmed() uint64                          { return 1 }

func newLone(t *testing.T, recorded time.Duration) *lone {
	l := &lone{t: t, now: time.Unix(1, 0), recorded: recorded}
	l.turnstile = NewLeader(Config{Replica: l, Logs: 1, Lease: lease}).NewTurnstile(0, l)
	return l
}

// round ends the lane's round, and starts the next some time later.
func (l *lone) round(pause time.Duration) {
	l.turnstile.Advance(1, l.now)
	l.turnstile.Proposed()
	l.now = l.now.Add(pause)
}

func (l *lone) grant(key string) wire.Subscription {
	for range 10 {
		op := wire.Op{Code: wire.OpGetToCache, Key: []byte(key)}
		if op.Cut(l.turnstile.Grant(1, &cache, op.Append(nil), l.now)); op.ID != 0 {
			return wire.Subscription(op.ID)
		}
		l.round(recheck)
	}
	l.t.Fatalf("%s is not granted", key)
	return 0
}

func (l *lone) poll(from reply.Origin, op wire.Op) {
	l.polls, l.answers = l.polls+1, nil
	if err := l.turnstile.Poll(1, &from, l.polls, &wire.Query{Ops: op.Append(nil)}, l.now); err != nil {
		l.t.Fatal(err)
	}
}

func (l *lone) revocations() wire.Revocations {
	results := wire.NewResults(l.answers[0].Data)
	revocations, err := wire.ParseRevocations(results.Next().Data)
	if err != nil {
		l.t.Fatal(err)
	}
	return revocations
}

func (l *lone) write(op wire.Op) Verdict {
	r := wire.Request{Session: wire.Random(), Seq: 1, Body: op.Append(nil)}
	return l.turnstile.Admit(1, &reply.Origin{Client: 2}, &r, r.Append(nil), l.now)
}

// requireWait requires that a write which comes now be held up for just under a lease, and no longer.
func (l *lone) requireWait(since time.Time) {
	l.t.Helper()
	verdict := l.write(wire.Op{Code: wire.OpDelete, Key: []byte("k")})
	l.now = since.Add(lease - 1)
	if l.round(1); verdict != Wait || l.taken != 0 {
		l.t.Fatal("a write passed while a lease was running")
	}
	if l.round(0); l.taken != 1 {
		l.t.Fatal("a write waited for longer than a lease")
	}
}

func TestALeaseIsTimedFromTheRoundAfterItsPoll(t *testing.T) {
	l := newLone(t, 0)
	// The lane has read its clock and been paused, and only then has the cache asked.
	l.poll(cache, wire.RevocationsOp(l.grant("k"), 0, wire.AskRenew))
	l.round(lease / 2)
	asked := l.now
	if l.round(0); l.revocations().Lease != lease {
		t.Fatalf("the answer is %+v", l.revocations())
	}
	l.requireWait(asked)
}

func TestEarlierLeasesAreTimedFromTheRoundAfterTheElection(t *testing.T) {
	l := newLone(t, lease)
	l.round(lease / 2)
	elected := l.now
	l.round(0)
	l.requireWait(elected)
}

func TestNobodyElseAnswersForACache(t *testing.T) {
	l := newLone(t, 0)
	subscription := l.grant("k")
	l.poll(cache, wire.RevocationsOp(subscription, 0, wire.AskRenew))
	l.round(recheck)
	asked := l.now
	l.round(0)
	for _, other := range []reply.Origin{{Client: 3}, {Client: cache.Client, Seal: seal.Client{Marks: wire.ReadOnly}}} {
		l.poll(other, wire.RevocationsOp(subscription, 0, wire.AskResign))
	}
	l.poll(cache, wire.RevocationsOp(subscription, 100, wire.AskWait)) // nor can it obey in advance
	l.requireWait(asked)
}

func TestAHolderThatFallsFarBehindDropsEverything(t *testing.T) {
	l := newLone(t, 0)
	subscription := l.grant("k")
	for range maxRevocations + 1 {
		if l.write(wire.Op{Code: wire.OpDeleteRange, Key: []byte("x")}) != Pass {
			t.Fatal("a write waited for a holder that has no lease")
		}
		l.round(0)
	}
	l.poll(cache, wire.RevocationsOp(subscription, 0, wire.AskRenew))
	l.round(recheck)
	l.round(0)
	if got := l.revocations(); got.Through != maxRevocations+1 || len(got.Ranges) != 1 || !got.Ranges[0].Equal(wire.Range{}) || got.Lease != lease {
		t.Errorf("the answer is %+v", got)
	}
}
