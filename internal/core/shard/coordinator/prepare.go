package coordinator

import (
	"math"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// begin makes a plan and prepares it in all its shards at once, unless the table lacks one of them.
func (x *Transaction) begin(now time.Duration) bool {
	var missing []byte
	if x.freeze != nil {
		x.plan, missing = planFreeze(x.ops, *x.freeze, x.client.Table())
	} else {
		x.plan, missing = NewPlan(x.ops, x.client.Table())
	}
	if x.plan == nil {
		x.client.Seek(missing)
		return false
	}
	x.id, x.parts, x.phase, x.stallAt = wire.Random(), make([]part, len(x.plan.Shares)), preparing, now+x.patience/2
	for i := range x.parts {
		x.prepare(i)
	}
	return true
}

func (x *Transaction) prepare(i int) {
	share, p := &x.plan.Shares[i], &x.parts[i]
	intent := wire.Intent{
		Generation: share.Generation, Writes: x.writes, Home: x.home(), Amends: p.held, Brief: x.brief,
		Patience: uint32(x.patience.Milliseconds()),
	}
	if x.freeze != nil {
		intent.Freeze = x.freeze.Clip(share.Range)
	}
	ops, _ := x.plan.Ops(share)
	p.prepare = x.send(share.Shard, wire.Op{Code: wire.OpPrepare, ID: x.id, Key: intent.Append(nil), Value: ops}, false)
	x.awaited = append(x.awaited, p.prepare)
}

// review starts again if a shard that has yet to prepare has changed, and so may be gone, or if the
// locks have been held for long. A shard that is down then costs the others nothing more.
func (x *Transaction) review(now time.Duration) {
	table := x.client.Table()
	for i, share := range x.plan.Shares {
		if owner := table.Owner(share.Range.From); !x.parts[i].held && (owner == nil || owner.Shard != share.Shard || owner.Generation != share.Generation) {
			x.startAgain(false)
			return
		}
	}
	if now >= x.stallAt {
		x.awaited = x.startAgain(true)
	}
}

// afterPrepares goes on from a round of prepares that have all been answered.
func (x *Transaction) afterPrepares() {
	var unexpected *Step
	var refused, stuck bool
	for i := range x.parts {
		switch p, step := &x.parts[i], x.parts[i].prepare; {
		case step == nil:
		case step.gave(wire.OK) && (!p.held || p.time == step.result.Number):
			results := wire.NewResults(step.result.Data)
			x.plan.Take(&x.plan.Shares[i], results.Next)
			*p = part{held: true, time: step.result.Number}
		case step.gave(wire.Locked):
			refused, stuck, p.prepare = true, stuck || step.result.Number != 0, nil
		case step.gave(wire.Moved):
			x.client.Learn(step.result.Data)
			fallthrough
		default:
			unexpected = step
		}
	}
	x.contended = refused || x.retrying
	first := slices.IndexFunc(x.parts, func(p part) bool { return !p.held })
	switch {
	case unexpected != nil:
		x.afterSurprise(unexpected)
	case first < 0:
		x.afterAllPrepared()
	case stuck: // the earlier shards must not wait with it
		x.startAgain(false)
	case refused:
		for i := first; i < len(x.parts); i++ {
			x.release(i)
		}
		x.resumeAt, x.retrying = x.client.Pause(x.refusals), true
		x.refusals++
	case x.retrying:
		x.prepare(first) // alone, or the later shards would be locked and released again at every try
		x.retrying = false
	default:
		for i := first; i < len(x.parts); i++ {
			x.prepare(i)
		}
	}
}

// afterSurprise follows a prepare that neither took its locks nor met another's.
func (x *Transaction) afterSurprise(step *Step) {
	switch outcome := step.result.Outcome; {
	case step.failure.Final:
		x.releaseAll()
		x.end(Outcome{Failure: Failure{Err: step.failure.Err, Final: true}})
	case step.failure.Err != nil || outcome == wire.Moved || !outcome.Failed():
		x.startAgain(false)
	case outcome == wire.ConditionFailed: // a settler has aborted what was to be amended
		x.startAgain(true)
	default:
		x.releaseAll()
		for i := range x.plan.ops {
			x.plan.ops[i].result = step.result
		}
		x.end(Outcome{Results: x.plan.Results()})
	}
}

func (x *Transaction) afterAllPrepared() {
	again := x.plan.dropFailure()
	switch {
	case x.plan.allDropped() || len(again) == 0 && !x.writes:
		x.check()
	case len(again) == 0:
		x.decide()
	default:
		for _, i := range again {
			x.prepare(i)
		}
	}
}

// release aborts a part, if it is or may become prepared.
func (x *Transaction) release(i int) (abort *Step) {
	p, shard := x.parts[i], x.plan.Shares[i].Shard
	if !p.held && p.prepare == nil {
		return nil
	}
	if p.prepare != nil {
		p.prepare.withdrawn = true
	}
	x.dropSnapshot(i)
	x.parts[i] = part{}
	// The shard runs this before any later prepare of this client, so any time will do.
	return x.send(shard, wire.Op{Code: wire.OpFinish, ID: x.id, Offset: math.MaxUint64}, true)
}

func (x *Transaction) releaseAll() (aborts []*Step) {
	for i := range x.parts {
		if abort := x.release(i); abort != nil {
			aborts = append(aborts, abort)
		}
	}
	return aborts
}

// dropSnapshot frees a part's snapshot, which would otherwise last out its lease.
func (x *Transaction) dropSnapshot(i int) {
	if x.freeze != nil && x.parts[i].held {
		x.send(x.plan.Shares[i].Shard, wire.Op{Code: wire.OpRenew, ID: x.plan.ops[i].result.Number}, true)
	}
}

// startAgain gives up the plan, and returns the aborts that it has sent.
func (x *Transaction) startAgain(tooSlow bool) []*Step {
	aborts := x.releaseAll()
	if tooSlow {
		x.patience = min(2*x.patience, wire.MaxPatience*time.Millisecond)
	}
	x.phase, x.plan, x.parts, x.awaited, x.retrying = planning, nil, nil, nil, false
	x.resumeAt = x.client.Pause(x.refusals)
	x.refusals++
	return aborts
}
