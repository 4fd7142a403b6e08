package settler

import (
	"errors"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/testkit/onestate"
)

const id, patience = 42, time.Second

// pair is two shards, which have each prepared a put of transaction id. Shard 1 is its home.
type pair struct {
	*Settler
	t        *testing.T
	shards   [2]*onestate.Shard
	down     [2]bool
	earliest uint64
	now      time.Time
	latest   *shardmap.Map
}

var keys = [2][]byte{[]byte("a"), []byte("z")}

func prepared(t *testing.T) *pair {
	p := &pair{t: t, shards: [2]*onestate.Shard{onestate.New(t)}, now: time.Unix(1e9, 0), earliest: 1<<64 - 1}
	p.Settler = New(Config{Calls: p, Now: func() time.Time { return p.now }, Map: func() *shardmap.Map { return p.latest }})
	split := wire.Handoff{Heir: 1, Generation: 1, Range: wire.Range{From: []byte("m")}, Members: wire.Members{List: []wire.Member{{ID: 1}}}}
	p.shards[0].Write(wire.Op{Code: wire.OpYield, Value: split.Append(nil)})
	p.shards[1] = p.shards[0].Child(1)
	intent := wire.Intent{Generation: 1, Writes: true, Home: 1, Patience: uint32(patience.Milliseconds())}
	for i, s := range p.shards {
		put := wire.Op{Code: wire.OpPut, Key: keys[i], Value: []byte("v")}
		result := s.Write(wire.Op{Code: wire.OpPrepare, ID: id, Key: intent.Append(nil), Value: put.Append(nil)})
		if result.Outcome != wire.OK {
			t.Fatalf("prepare: %v %s", result.Outcome, result.Data)
		}
		p.earliest = min(p.earliest, result.Number)
	}
	return p
}

func (p *pair) Write(shard uint16, op wire.Op) (wire.Result, error) {
	if p.down[shard] {
		return wire.Result{}, errors.New("no answer")
	}
	return p.shards[shard].Write(op), nil
}

func (p *pair) Query(shard uint16, op wire.Op) (wire.Result, error) {
	return p.shards[shard].Query(op), nil
}

func (p *pair) decide() wire.Outcome {
	return p.shards[1].Write(wire.Op{Code: wire.OpDecide, ID: id, Offset: p.earliest, Value: wire.AppendShards(nil, []uint16{0})}).Outcome
}

func (p *pair) run(d time.Duration, shards ...uint16) {
	for end := p.now.Add(d); p.now.Before(end); {
		p.now = p.now.Add(p.Round(shards))
	}
}

// want checks whether a shard has the put, and how many prepares and decisions it still holds.
func (p *pair) want(shard uint16, outcome wire.Outcome, unsettled int) {
	p.t.Helper()
	state, err := p.read(shard)
	got := p.shards[shard].Query(wire.Op{Code: wire.OpGet, Key: keys[shard]}).Outcome
	if err != nil || got != outcome || len(state.Prepared)+len(state.Decisions) != unsettled {
		p.t.Fatalf("shard %d: the key is %v, with %+v, %v; want %v and %d unsettled", shard, got, state, err, outcome, unsettled)
	}
}

func TestAnAbandonedTransactionIsAbortedForGood(t *testing.T) {
	p := prepared(t)
	p.run(patience*9/10, 0)
	p.want(0, wire.Missing, 1)
	p.run(patience, 0)
	p.want(0, wire.Missing, 0)
	if outcome := p.decide(); outcome != wire.ConditionFailed {
		t.Fatalf("the client's late decision got %v", outcome)
	}
	p.run(2*patience, 1)
	p.want(1, wire.Missing, 0)
}

func TestAParticipantWaitsForTheHomeAndThenCommits(t *testing.T) {
	p := prepared(t)
	p.decide()
	p.down[1] = true
	p.run(time.Minute, 0)
	p.want(0, wire.Missing, 1)
	p.down[1] = false
	p.run(time.Second, 0)
	p.want(0, wire.Found, 0)
}

func TestADecisionIsKeptUntilAllHaveFinished(t *testing.T) {
	p := prepared(t)
	p.decide()
	p.down[0] = true
	p.run(time.Minute, 1)
	p.want(1, wire.Found, 1)
	p.down[0] = false
	p.run(time.Second, 1)
	p.want(0, wire.Found, 0)
	p.want(1, wire.Found, 0)
}

func TestOnlyAMapThatKnewTheHomeShowsItDeleted(t *testing.T) {
	p := prepared(t)
	p.down[1], p.latest = true, &shardmap.Map{Shards: []shardmap.Shard{{}}}
	p.run(time.Minute, 0)
	p.want(0, wire.Missing, 1)
	p.latest.HighestShard = 1
	p.run(time.Second, 0)
	p.want(0, wire.Missing, 0)
}
