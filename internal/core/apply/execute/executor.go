// Package execute runs the entries that package order chooses: it splits them into
// items, hands those to the replicated state, and answers the requests. It owns that
// state, and its place within the entry that is being executed.
//
// A lane may not read the store, so it can stop in the middle of an entry. A job then
// goes on from the same item. No item runs twice, and no batch is sealed in the middle
// of an entry: a restart would find the entry marked as applied, and skip the rest.
//
// One thread at a time may use an Executor, but any may call Level, Settings, Feeds and Time.
package execute

import (
	"bytes"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/apply/order"
	"github.com/eyewall-io/eyewall/internal/core/apply/reply"
	"github.com/eyewall-io/eyewall/internal/core/cache/footprint"
	"github.com/eyewall-io/eyewall/internal/core/expiry"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Executor executes one step at a time: an entry, or all the parts of a gang.
type Executor struct {
	state  *state.State
	queues *order.Queues
	logs   int
	reply  reply.Func

	// requests counts the step's requests that are done, to find the next one's origin.
	requests int
	answer   wire.Answer
	// rules is a copy of the state's, for other threads to read.
	rules atomic.Pointer[rules]
	// time is the latest hybrid time so far.
	time atomic.Uint64
}

type rules struct {
	level    wire.Level
	settings settings.Values
}

// New takes over a state, and queues that start where that state has come to.
func New(s *state.State, queues *order.Queues, answer reply.Func) *Executor {
	x := &Executor{state: s, queues: queues, logs: len(s.Progress().Positions()), reply: answer}
	x.publishRules()
	x.time.Store(s.LatestTime())
	return x
}

// InStep reports whether a step has begun and has not finished.
func (x *Executor) InStep() bool { return x.queues.Step() != 0 }

// Begin starts the next step, and reports whether there was one.
func (x *Executor) Begin() (bool, error) {
	logs, err := x.queues.Next()
	if logs == 0 {
		return false, err
	}
	for rest := logs; rest != 0; rest &= rest - 1 {
		log := rest.Home()
		h := x.queues.Head(log)
		invariant.Assert(h.Index == x.state.Progress().Applied[log]+1, "a log's entries are executed in order, once each")
		x.state.Advance(log, wire.Position{Index: h.Index, Term: h.Term}, &h.Preamble)
	}
	x.state.Begin(logs)
	x.requests = 0
	return true, nil
}

// Finish executes the rest of the step. Without mayBlock it can stop early with
// state.ErrWouldBlock, and must then be called again. Any other error is final.
func (x *Executor) Finish(mayBlock bool) error {
	log := x.queues.Step().Home() // only this part of a gang has its items
	h := x.queues.Head(log)
	for {
		kind, fields, rest, err := h.Items.Cut()
		if err == nil && kind == 0 {
			break
		}
		if err == nil {
			err = x.item(h, kind, fields, mayBlock)
		}
		if errors.Is(err, state.ErrWouldBlock) {
			return err
		} else if err != nil {
			return fmt.Errorf("applying entry %d of log %d: %w", h.Index, log, err)
		}
		h.Items = rest
	}
	if err := x.state.Finish(mayBlock); err != nil {
		return err
	}
	x.publishTime()
	x.queues.Pop()
	return nil
}

func (x *Executor) item(h *order.Head, kind wire.ItemKind, fields []byte, mayBlock bool) error {
	switch kind {
	case wire.ItemRequest:
		// A client's bytes must never stop a replica: every replica skips the same bad request.
		if req, err := wire.ParseRequest(fields); err == nil {
			wanted, err := x.state.Request(&req, &x.answer, mayBlock)
			if err != nil {
				return err
			}
			if wanted && x.requests < len(h.Origins) {
				x.sendAnswer(h.Origins[x.requests])
			}
		}
		x.requests++
		return nil
	case wire.ItemMembers:
		members, err := wire.ParseMembers(fields)
		if err == nil {
			x.state.SetMembers(members)
		}
		return err
	case wire.ItemLevel, wire.ItemSetting:
		return x.changeRules(kind, fields)
	case wire.ItemSweep:
		if x.queues.Step() != wire.AllLogs(x.logs) {
			return fmt.Errorf("a sweep outside a cut: %w", wire.ErrMalformed)
		}
		return x.state.Sweep(mayBlock)
	case wire.ItemPreamble, wire.ItemStamp:
		return wire.ErrMalformed
	}
	// Skipping it would make this replica differ from those that know it.
	return fmt.Errorf("an item of kind %d was %w", kind, host.ErrNewerFormat)
}

func (x *Executor) sendAnswer(to reply.Origin) {
	x.publishTime()
	answer := x.answer
	answer.Data = nil
	if len(x.answer.Data) > 0 {
		answer.Data = bytes.Clone(x.answer.Data)
	}
	x.reply(to, answer, &x.state.Progress().CausalPast)
}

// changeRules executes a level or a setting. Outside a cut, replicas would
// disagree on which entries of the other logs came before it.
func (x *Executor) changeRules(kind wire.ItemKind, fields []byte) error {
	if x.queues.Step() != wire.AllLogs(x.logs) {
		return fmt.Errorf("a level or a setting outside a cut: %w", wire.ErrMalformed)
	}
	defer x.publishRules()
	if kind == wire.ItemLevel {
		level, err := wire.ParseLevel(fields)
		if err != nil {
			return err
		}
		return x.state.Raise(level)
	}
	d := wire.NewDecoder(fields)
	setting := d.Setting()
	if err := d.Err(); err != nil {
		return err
	}
	return x.state.Set(setting)
}

func (x *Executor) publishRules() { x.rules.Store(&rules{x.state.Level(), x.state.Settings()}) }

// publishTime must come before anyone can hear of the current entry.
func (x *Executor) publishTime() {
	if t := x.state.EntryTime(); t > x.time.Load() {
		x.time.Store(t)
	}
}

// Time returns a hybrid time that covers all that has been executed or answered.
func (x *Executor) Time() uint64 { return x.time.Load() }

// Feeds reports whether the feed is on.
func (x *Executor) Feeds() bool { return x.rules.Load().settings.Feed() != 0 }

// Level returns the level that execution has reached.
func (x *Executor) Level() wire.Level { return x.rules.Load().level }

// Settings returns the settings as execution last left them.
func (x *Executor) Settings() settings.Values { return x.rules.Load().settings }

// Standing says how far a session has come.
func (x *Executor) Standing(log int, session uint64) footprint.Standing {
	return x.state.Standing(log, session)
}

// Backlog describes the open batch.
func (x *Executor) Backlog() state.Backlog { return x.state.Backlog() }

// CausalPast returns a token that covers all that has been executed.
func (x *Executor) CausalPast() *wire.Vector { return &x.state.Progress().CausalPast }

// SaveMachine adds the custom state machine's state to the open batch.
func (x *Executor) SaveMachine() error { return x.state.SaveMachine() }

// Seal completes the open batch, between steps, and opens empty in its place.
func (x *Executor) Seal(empty *store.Batch) state.Sealed { return x.state.Seal(empty) }

// Status is where execution stands.
type Status struct {
	// Blocked says that a step has stopped half way, and only a job can finish it.
	Blocked bool
	Backlog state.Backlog
	// Streams names those that the open batch has changed, in the order of their first changes.
	Streams [][]byte
	Applied wire.Vector
	// RetentionDue has each log's state.RetentionDue or FeedDue, whichever is first.
	RetentionDue wire.Vector
	Sweep        expiry.Need
	Stats        Stats
}

// Stats counts what has been executed since New.
type Stats struct {
	state.Stats
	// Counts is since the cluster began.
	Counts       wire.Counts
	GangsAborted uint64
}

// Report fills in a Status.
func (x *Executor) Report(to *Status) {
	progress := x.state.Progress()
	to.Blocked, to.Backlog, to.Streams, to.Applied = x.InStep(), x.state.Backlog(), x.state.ChangedStreams(), progress.Applied
	for log := range x.logs {
		to.RetentionDue[log] = min(x.state.RetentionDue(log), x.state.FeedDue(log))
	}
	to.Sweep = x.state.SweepNeed()
	to.Stats = Stats{Stats: x.state.Stats(), Counts: progress.Counts(), GangsAborted: x.queues.Aborted()}
}
