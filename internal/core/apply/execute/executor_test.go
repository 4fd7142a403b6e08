package execute

import (
	"errors"
	"slices"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/apply/order"
	"github.com/eyewall-io/eyewall/internal/core/apply/reply"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
	"github.com/eyewall-io/eyewall/nvm"
)

// begin starts an entry of log 0 that has some items. It returns the clients that get answers.
func begin(t *testing.T, logs int, items []byte) (*Executor, *[]uint64) {
	t.Helper()
	s, err := state.Open(state.Config{Store: memstore.New(), Logs: logs})
	if err != nil {
		t.Fatal(err)
	}
	var answered []uint64
	queues := order.New(s.Progress().Positions())
	x := New(s, queues, func(to reply.Origin, _ wire.Answer, _ *wire.Vector) { answered = append(answered, to.Client) })
	origins := []reply.Origin{{Client: 1}, {Client: 2}, {Client: 3}}
	if err := queues.Push(0, order.Entry{Index: 1, Term: 1, Spans: []nvm.Span{{Data: items}}, Origins: origins}); err != nil {
		t.Fatal(err)
	}
	if begun, err := x.Begin(); !begun {
		t.Fatalf("nothing began: %v", err)
	}
	return x, &answered
}

func TestAJobGoesOnFromTheItemAtWhichALaneStopped(t *testing.T) {
	var items []byte
	for i, code := range []wire.Code{wire.OpPut, wire.OpGet, wire.OpPut} {
		op := wire.Op{Code: code, Key: []byte("k")}
		items = (&wire.Request{Seq: uint64(i + 1), Body: op.Append(nil)}).Append(items)
	}
	x, answered := begin(t, 1, items)
	var status Status

	err := x.Finish(false)
	if x.Report(&status); !errors.Is(err, state.ErrWouldBlock) || !status.Blocked || !slices.Equal(*answered, []uint64{1}) {
		t.Fatalf("on a lane: %v, blocked %v, answered %v", err, status.Blocked, *answered)
	}
	err = x.Finish(true)
	if x.Report(&status); err != nil || status.Blocked || !slices.Equal(*answered, []uint64{1, 2, 3}) {
		t.Fatalf("in a job: %v, blocked %v, answered %v", err, status.Blocked, *answered)
	}
	if status.Stats.Counts.Puts != 2 || status.Stats.Duplicates != 0 {
		t.Errorf("each item should have run once: %+v", status.Stats)
	}
}

func TestTheLevelRisesOnlyAtACut(t *testing.T) {
	x, _ := begin(t, 1, wire.Level2.AppendItem(nil))
	if err := x.Finish(false); err != nil || x.Level() != wire.Level2 {
		t.Errorf("in the only log: level %d, %v", x.Level(), err)
	}
	x, _ = begin(t, 2, wire.Level2.AppendItem(nil))
	if err := x.Finish(false); !errors.Is(err, wire.ErrMalformed) || x.Level() != wire.Level1 {
		t.Errorf("in one log of two: level %d, %v", x.Level(), err)
	}
}
