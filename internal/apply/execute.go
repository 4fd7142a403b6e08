package apply

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/ganged"
	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/state"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// entriesPerPass bounds how long one caller keeps the others from executing.
const entriesPerPass = 64

// executor is the part of an Applier that exec guards.
type executor struct {
	state  *state.State
	queues []queue
	// turn is the log to try next.
	turn int

	// current is the logs whose heads are being executed, or empty. A lane leaves
	// it set when it meets a request that needs the store, and a job goes on from there.
	current  wire.Mask
	requests int // how many of the entry's are done
	answer   wire.Answer

	entries, aborted uint64
}

// execute runs entries until none can go on, and reports whether a job must take over.
func (a *Applier) execute(mayBlock bool) (blocked bool) {
	before := a.entries
	defer func() { a.progress.Add(a.entries - before) }()
	for n := 0; a.Err() == nil; n++ {
		if a.current == 0 {
			if n >= entriesPerPass {
				a.runnable.Store(true)
				return false
			}
			if a.mustWrite() || a.paused.Load() > 0 || !a.beginNext() {
				return false
			}
		}
		if err := a.finishCurrent(mayBlock); errors.Is(err, state.ErrWouldBlock) {
			return true
		} else if err != nil {
			a.fail(err)
		}
	}
	return false
}

// mustWrite reports whether the open batch can take no more entries.
func (a *Applier) mustWrite() bool {
	return len(a.state.Leases()) > 0 || a.reaches(a.state.Backlog(), 4)
}

// reaches reports whether a batch is so many times what is worth writing.
func (a *Applier) reaches(b state.Backlog, times int) bool {
	return b.Bytes >= times*a.cfg.Limits.BatchBytes || b.Changes >= times*a.cfg.Limits.BatchChanges
}

// beginNext begins an entry of the next log that can move, if one can.
func (a *Applier) beginNext() bool {
	for range a.cfg.Logs {
		log := a.turn
		if a.turn++; a.turn == a.cfg.Logs {
			a.turn = 0
		}
		h := a.peek(log)
		if h == nil {
			continue
		}
		logs := wire.Mask(1) << log
		if h.stamp.Mask != 0 {
			switch a.verdict(&h.stamp) {
			case ganged.Wait:
				continue
			case ganged.Abort:
				h.items = items{}
				a.aborted++
			case ganged.Commit:
				logs = h.stamp.Mask
			}
		}
		a.begin(logs)
		return true
	}
	return false
}

// verdict decides a gang from its participants' committed entries, and nothing else.
func (a *Applier) verdict(stamp *wire.Stamp) ganged.Verdict {
	participants := make([]ganged.Participant, 0, wire.MaxLogs)
	for log := range a.cfg.Logs {
		if !stamp.Mask.Has(log) {
			continue
		}
		p := ganged.Participant{Stamped: stamp.Terms[log], Term: a.state.Progress().Terms[log]}
		if h := a.peek(log); h != nil {
			p.Term, p.AtPart = h.Term, h.stamp == *stamp
		}
		participants = append(participants, p)
	}
	return ganged.Decide(participants)
}

func (a *Applier) begin(logs wire.Mask) {
	for rest := logs; rest != 0; rest &= rest - 1 {
		h := &a.queues[rest.Home()].head
		a.state.Advance(rest.Home(), wire.Position{Index: h.Index, Term: h.Term}, &h.preamble)
	}
	a.state.Begin(logs)
	a.current, a.requests = logs, 0
}

func (a *Applier) finishCurrent(mayBlock bool) error {
	log := a.current.Home()
	h := &a.queues[log].head
	for {
		kind, fields, rest, err := h.items.cut()
		if err == nil && kind == 0 {
			break
		}
		if err == nil {
			err = a.executeItem(h, kind, fields, mayBlock)
		}
		if errors.Is(err, state.ErrWouldBlock) {
			return err
		} else if err != nil {
			return fmt.Errorf("applying entry %d of log %d: %w", h.Index, log, err)
		}
		h.items = rest
	}
	if err := a.state.Finish(mayBlock); err != nil {
		return err
	}
	for ; a.current != 0; a.current &= a.current - 1 {
		a.pop(a.current.Home())
	}
	return nil
}

func (a *Applier) executeItem(h *head, kind wire.ItemKind, fields []byte, mayBlock bool) error {
	switch kind {
	case wire.ItemRequest:
		// A client's bytes must never stop a replica: every replica skips the same bad request.
		if req, err := wire.ParseRequest(fields); err == nil {
			wanted, err := a.state.Request(&req, &a.answer, mayBlock)
			if err != nil {
				return err
			}
			if wanted && a.requests < len(h.Origins) {
				a.reply(h.Origins[a.requests])
			}
		}
		a.requests++
		return nil
	case wire.ItemMembers:
		members, err := wire.ParseMembers(fields)
		if err == nil {
			a.state.SetMembers(members)
		}
		return err
	case wire.ItemLevel, wire.ItemSetting:
		return a.executeRule(kind, fields)
	case wire.ItemPreamble, wire.ItemStamp:
		return wire.ErrMalformed
	}
	return fmt.Errorf("an item of kind %d was %w", kind, host.ErrNewerFormat)
}

func (a *Applier) reply(to Origin) {
	answer := a.answer
	answer.Data = nil
	if len(a.answer.Data) > 0 {
		answer.Data = bytes.Clone(a.answer.Data)
	}
	a.cfg.Answer(to, answer, &a.state.Progress().Horizon)
}
