package caller

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/shard/coordinator"
	"github.com/eyewall-io/eyewall/internal/core/shard/directory"
	"github.com/eyewall-io/eyewall/internal/core/shard/locks"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// maxTransactions bounds those under way, and maxSteps their steps, which can outlast them.
	maxTransactions = 128
	maxSteps        = 16 << 10
	// optionalFor is how long a step is tried that a settler would otherwise see to.
	optionalFor = 10 * time.Second
)

// transactions runs the calls that name several shards.
type transactions struct {
	*Caller
	running []*transaction
	// steps waits to be given to shards. A step's handler runs inside a session, so it only takes note.
	steps []*coordinator.Step
}

type transaction struct {
	*coordinator.Transaction
	call [1]call
	// names has the keys of an ordered write, which later writes must not overtake.
	names locks.Transaction
}

// start takes over a call, unless too many are under way.
func (ts *transactions) start(k *call, ops []byte) bool {
	if len(ts.running) >= maxTransactions || ts.inbox.steps.Load() >= maxSteps {
		return false
	}
	ops = bytes.Clone(ops)
	x := &transaction{call: [1]call{*k}}
	if k.read {
		x.Transaction = coordinator.NewQuery(ts, ops)
	} else {
		x.Transaction = coordinator.New(ts, ops, k.within())
	}
	if k.Ordered && !k.read {
		x.names.Ranges = locks.Of(ops)
	}
	ts.running = append(ts.running, x)
	return true
}

// inTheWay reports whether a write must wait for an ordered transaction that was queued before it.
func (ts *transactions) inTheWay(ops []byte) bool {
	var op wire.Op
	for len(ts.running) > 0 && len(ops) > 0 {
		ops, _ = op.Cut(ops)
		if slices.ContainsFunc(ts.running, func(x *transaction) bool { return x.names.Blocks(&op) }) {
			return true
		}
	}
	return false
}

func (ts *transactions) advance() (next moment) {
	next = never
	for _, x := range ts.running {
		next = min(next, x.Advance(ts.now))
		if outcome := x.Outcome(); outcome != nil {
			ts.report(x, outcome.Results, outcome.Cut, outcome.Err)
		}
	}
	before := len(ts.running)
	ts.running = slices.DeleteFunc(ts.running, func(x *transaction) bool { return x.Ended() })
	ts.dispatcher.stale = ts.dispatcher.stale || len(ts.running) < before && len(ts.dispatcher.waiting) > 0
	ts.giveSteps()
	return next
}

// report completes a transaction's call, once. From then on its locks keep later writes behind it.
func (ts *transactions) report(x *transaction, results []byte, cut *Cut, err error) {
	if x.call[0].Done == nil {
		return
	}
	x.names.Ranges, ts.results.cut = nil, cut
	ts.complete(x.call[:], results, err)
	ts.results.cut = nil
	ts.dispatcher.stale = ts.dispatcher.stale || len(ts.dispatcher.waiting) > 0
}

func (ts *transactions) giveSteps() {
	d := &ts.dispatcher
	for _, step := range ts.steps {
		ops := step.Op.Append(nil)
		d.serial++
		k := call{size: len(ops), step: true, serial: d.serial, Call: Call{
			Count: 1, Mask: step.Op.Logs(ts.cfg.Logs), At: AtShard(step.Shard), Bulky: step.Bulky, Cancel: step, Done: stepHandler{step},
		}}
		if step.Optional {
			k.due = ts.now + optionalFor
		}
		if !d.give(step.Shard, &k, ops, nil) {
			// It is not held for later, or it could be overtaken by the shard's next step.
			ts.complete([]call{k}, nil, ErrUnavailable)
			d.stale = true
		}
	}
	clear(ts.steps)
	ts.steps = ts.steps[:0]
}

type stepHandler struct{ step *coordinator.Step }

func (h stepHandler) Complete(results *Results, err error) {
	if err == nil {
		h.step.Succeed(results.Keep())
		return
	}
	h.step.Fail(coordinator.Failure{
		Err: err, MayRun: errors.Is(err, ErrUnknownOutcome), Final: errors.Is(err, ErrInvalid) || errors.Is(err, ErrClosed),
	})
}

// sweepCalls gives up the transactions whose calls were cancelled or, given a cause, all of them.
func (ts *transactions) sweepCalls(cause error) {
	for _, x := range ts.running {
		k := &x.call[0]
		if err := cmp.Or(cause, k.cancelled(ts.now)); err != nil && k.Done != nil && x.Outcome() == nil {
			why := ts.troubleOf(x)
			ts.report(x, nil, nil, explain(err, k, x.Abandon(), func() string { return why }))
		}
	}
	ts.giveSteps()
}

func (ts *transactions) troubleOf(x *transaction) string {
	id, waits := x.Awaits()
	switch sh := ts.dispatcher.shards[id]; {
	case x.Contended():
		return "another transaction holds some of its keys"
	case waits && sh != nil:
		return sh.cluster.trouble()
	}
	return ts.locator.trouble()
}

// awaited returns a shard that some transaction waits for.
func (ts *transactions) awaited() (shard uint16, ok bool) {
	for i := 0; i < len(ts.running) && !ok; i++ {
		shard, ok = ts.running[i].Awaits()
	}
	return shard, ok
}

// Table implements coordinator.Client, as the methods below do.
func (ts *transactions) Table() *directory.Table { return &ts.dispatcher.table }

func (ts *transactions) Seek(key []byte) { ts.locator.want(wire.Locate{Key: key}) }

func (ts *transactions) Learn(shard []byte) { ts.dispatcher.learn(shard) }

func (ts *transactions) Send(step *coordinator.Step) {
	ts.inbox.steps.Add(1)
	ts.steps = append(ts.steps, step)
}

func (ts *transactions) Pause(refusals int) time.Duration { return ts.pause(0, refusals) }
