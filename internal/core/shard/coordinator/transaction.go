// Package coordinator is the client's side of two-phase commit: it runs one call over several
// shards as if they were one. docs/across-shards.md has the protocol.
//
// A Transaction belongs to its client's poller. It reads no clock and sends nothing itself. Its
// client may die at any point, so nothing here is needed for safety once a step has been sent: the
// shards' settlers finish what is left.
//
// These always hold:
//
//   - A decision is asked for only when every shard of the plan has prepared, and names the earliest
//     of their times. The home refuses it if any of them may have been aborted since.
//   - Each plan has an id of its own. A prepare that an earlier plan left behind is thus never committed.
//   - Results without a decision count only if every shard held its locks until all had answered.
//   - It waits for a lock only while it holds none in a later shard, so there is no deadlock.
package coordinator

import (
	"math"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/shard/directory"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Client is what a Transaction needs.
type Client interface {
	// Table says where keys are. Seek asks for a key that it lacks, and Learn gives it an encoded wire.Shard.
	Table() *directory.Table
	Seek(key []byte)
	Learn(shard []byte)
	// Send runs a step, after those that were sent to its shard before.
	Send(*Step)
	// Pause returns when to try again, after so many refusals in a row.
	Pause(refusals int) time.Duration
}

// Never is the time of a Transaction that waits only for answers, or for the table.
const Never time.Duration = math.MaxInt64

// firstPatience is how long others leave a transaction's locks alone. It doubles whenever that proves too short.
const firstPatience = time.Second

type phase uint8

const (
	planning  phase = iota // it holds nothing
	preparing              // it is taking locks
	checking               // it is giving them back, with nothing to commit
	deciding
	finishing // it has committed
	ended
)

// Outcome is how a call ended.
type Outcome struct {
	// Results is as a shard encodes them. Cut is set for a snapshot.
	Results []byte
	Cut     *Cut
	Failure
}

// Transaction is one call on its way.
type Transaction struct {
	client Client
	ops    []byte
	// writes says that an op may change data, and reads that the results may be large.
	writes, reads bool
	brief         bool
	freeze        *wire.Range

	phase     phase
	outcome   *Outcome
	patience  time.Duration
	refusals  int
	contended bool
	// It goes on at resumeAt, once the steps in awaited have ended.
	resumeAt time.Duration
	awaited  []*Step

	// These are of the current plan. At stallAt it has held locks for too long.
	id      uint64
	plan    *Plan
	parts   []part
	stallAt time.Duration
	// retrying says that the first part that is not held has just met a lock.
	retrying bool
}

// part is where one share of the plan stands.
type part struct {
	// prepare is under way, or has ended and is yet to be looked at.
	prepare *Step
	// held says that it is prepared, since a hybrid time.
	held bool
	time uint64
}

// New keeps ops, which must be valid. If they are an OpSnapshot, within is what it must cover.
func New(client Client, ops []byte, within wire.Range) *Transaction {
	x := &Transaction{client: client, ops: ops, patience: firstPatience}
	var op wire.Op
	for rest := ops; len(rest) > 0; {
		rest, _ = op.Cut(rest)
		x.writes = x.writes || !wire.CodeSet(1<<op.Code).Harmless()
		x.reads = x.reads || op.Code == wire.OpGet
	}
	if op.Code == wire.OpSnapshot {
		x.freeze = &within
	}
	return x
}

// NewQuery is New for gets. If their values are large, all fail with TooLarge.
func NewQuery(client Client, ops []byte) *Transaction {
	x := New(client, ops, wire.Range{})
	x.brief = true
	return x
}

// Outcome returns how the call has ended, or nil. A commit is reported before its cleaning up has Ended.
func (x *Transaction) Outcome() *Outcome { return x.outcome }

// Ended reports whether Advance has nothing more to do.
func (x *Transaction) Ended() bool { return x.phase == ended }

// Awaits returns a shard that the transaction is waiting for, if there is one.
func (x *Transaction) Awaits() (shard uint16, ok bool) {
	if i := slices.IndexFunc(x.awaited, func(s *Step) bool { return !s.done }); i >= 0 {
		return x.awaited[i].Shard, true
	}
	return 0, false
}

// Contended reports whether the last prepare that was answered met another transaction's lock.
func (x *Transaction) Contended() bool { return x.contended }

// Abandon gives the call up, and reports whether it may commit all the same.
func (x *Transaction) Abandon() (mayCommit bool) {
	switch x.phase {
	case planning, preparing, checking:
		x.releaseAll()
		x.phase = ended
	case deciding:
		x.awaited[0].withdrawn = true
		return true
	case finishing, ended:
	}
	return false
}

// Advance takes the steps that are due, and returns when to call it again if nothing else happens.
func (x *Transaction) Advance(now time.Duration) (next time.Duration) {
	for x.phase != ended {
		if x.phase == preparing {
			x.review(now)
		}
		if _, waits := x.Awaits(); waits {
			if x.phase == preparing {
				return x.stallAt
			}
			return Never
		}
		if now < x.resumeAt {
			return x.resumeAt
		}
		answered := x.awaited
		x.awaited = nil
		switch x.phase {
		case planning:
			if !x.begin(now) {
				return Never
			}
		case preparing:
			x.afterPrepares()
		case checking:
			x.afterCheck(answered)
		case deciding:
			x.afterDecision(answered[0])
		case finishing:
			x.afterFinishes(answered)
		case ended:
		}
	}
	return Never
}

func (x *Transaction) send(shard uint16, op wire.Op, optional bool) *Step {
	step := &Step{Shard: shard, Op: op, Optional: optional, Bulky: x.reads && op.Code == wire.OpPrepare}
	x.client.Send(step)
	return step
}

func (x *Transaction) end(outcome Outcome) { x.outcome, x.phase = &outcome, ended }

// home is the last shard, and so seldom shard 0, where a step takes all its logs.
func (x *Transaction) home() uint16 { return x.plan.Shares[len(x.parts)-1].Shard }

// decide asks the home to commit.
func (x *Transaction) decide() {
	op := wire.Op{Code: wire.OpDecide, ID: x.id, Offset: math.MaxUint64}
	for i, p := range x.parts {
		if op.Offset, op.Epoch = min(op.Offset, p.time), max(op.Epoch, p.time); x.plan.Shares[i].Shard != x.home() {
			op.Value = wire.AppendShards(op.Value, []uint16{x.plan.Shares[i].Shard})
		}
	}
	x.phase, x.awaited = deciding, []*Step{x.send(x.home(), op, false)}
}

func (x *Transaction) afterDecision(decision *Step) {
	switch f := decision.failure; {
	case decision.gave(wire.OK):
		// The locks hold up whoever comes next until each shard has finished, so the caller need not wait.
		x.phase, x.outcome = finishing, &Outcome{Results: x.plan.Results()}
		for _, s := range x.plan.Shares[:len(x.parts)-1] {
			x.awaited = append(x.awaited, x.send(s.Shard, wire.Op{Code: wire.OpFinish, ID: x.id, Flag: true, Offset: decision.result.Number}, true))
		}
	case f.MayRun:
		x.end(Outcome{Failure: f}) // only the home knows, and the settlers will ask it
	case f.Final || decision.withdrawn:
		x.releaseAll()
		x.end(Outcome{Failure: f})
	default:
		x.startAgain(true)
	}
}

func (x *Transaction) afterFinishes(finishes []*Step) {
	x.phase = ended
	if !slices.ContainsFunc(finishes, func(s *Step) bool { return !s.gave(wire.Found) && !s.gave(wire.Missing) }) {
		x.send(x.home(), wire.Op{Code: wire.OpForget, ID: x.id}, true)
	}
}

// check gives back the locks of a transaction that has nothing to commit.
func (x *Transaction) check() {
	x.phase = checking
	for i, p := range x.parts {
		x.awaited = append(x.awaited, x.send(x.plan.Shares[i].Shard, wire.Op{Code: wire.OpFinish, ID: x.id, Offset: p.time}, true))
	}
}

// frozenAt returns a hybrid time at which all the shards of a snapshot were frozen, or 0.
func (x *Transaction) frozenAt(finishes []*Step) (at uint64) {
	for _, p := range x.parts {
		at = max(at, p.time)
	}
	if slices.ContainsFunc(finishes, func(s *Step) bool { return s.result.Number <= at }) {
		return 0
	}
	return at
}

func (x *Transaction) afterCheck(finishes []*Step) {
	switch {
	case slices.ContainsFunc(finishes, func(s *Step) bool { return !s.gave(wire.Found) }):
		x.startAgain(true)
	case x.freeze != nil:
		cut := x.plan.cut()
		cut.Time = x.frozenAt(finishes)
		x.end(Outcome{Cut: cut})
	default:
		x.end(Outcome{Results: x.plan.Results()})
	}
}
