package engine

import (
	"errors"
	"slices"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/core/witness"
)

// An engine runs as a witness if it is opened on a witness's record: its applier is then given no entry
// and no read. The membership says what it should be, and where the two differ its owner opens it again:
// on a peer's checkpoint if it Wants one, or on a new record if it WantsRecord.

// IsWitness reports whether the engine runs without a store.
func (e *Engine) IsWitness() bool { return e.record != nil }

// meantToStore reports whether the replica should have a store. One that is not listed stays as it is.
func (e *Engine) meantToStore() bool {
	self, listed := e.members.Load().Find(e.cfg.Self)
	return listed && self.Stores() || !listed && !e.IsWitness()
}

func (o *opening) openRecord() {
	var marks []consensus.Mark
	for log, at := range o.applier.Applied() {
		members, _ := o.applier.Members(log)
		marks = append(marks, consensus.Mark{Position: at, Members: members})
	}
	o.record = witness.Open(o.cfg.Apply.Store, o.state.Level, marks)
}

// executed returns the index up to which a log's entries are no longer needed in memory.
func (e *Engine) executed(log int) uint64 {
	if e.IsWitness() {
		return e.record.Passed(log)
	}
	return e.applier.Executed(log)
}

// WantsRecord reports whether the replica should be closed, and opened on what NewRecord writes. It is
// then a witness that the leader's log has left behind, or has a store that it can now do without.
func (e *Engine) WantsRecord() bool {
	if e.meantToStore() {
		return false
	}
	behind := slices.ContainsFunc(e.groups, func(g *group) bool { return g.lastStatus().Wants != 0 })
	_, ready := e.nextMarks()
	return ready && (behind || !e.IsWitness() && e.Settled())
}

func (e *Engine) nextMarks() ([]consensus.Mark, bool) {
	var logs []consensus.Status
	for _, g := range e.groups {
		logs = append(logs, g.lastStatus())
	}
	if e.IsWitness() {
		return witness.Restart(logs, e.record.Marks())
	}
	return witness.Restart(logs, nil)
}

// NewRecord writes to an empty store the record that is to replace a closed engine's record or store, and
// then does what Installing does.
func (e *Engine) NewRecord(empty store.Store) error {
	marks, ready := e.nextMarks()
	if !ready {
		return errors.New("the log no longer reaches back to what the other voters hold")
	}
	if err := state.WriteWitness(empty, max(e.Level(), wire.Level2), marks); err != nil {
		return err
	}
	at, err := state.ReadProgress(empty, e.cfg.Logs)
	if err != nil {
		return err
	}
	return e.Installing(&at)
}

// FullWitness returns the host of a witness that can log no more, or 0. Only a leader knows.
func (e *Engine) FullWitness() uint16 { return uint16(e.fullWitness.Load()) }

// watchWitnesses runs each tick of log 0. A witness that is silent holds nothing up, since it acknowledges nothing.
func (g *group) watchWitnesses() {
	e, host := g.engine, uint16(0)
	for _, f := range g.status.Followers { // only this lane writes the status
		m, _ := g.log.Members().Find(f.ID)
		if m.Stores() || m.Learner || f.Silent >= e.cfg.ElectionTimeout {
			continue
		}
		if f.Full {
			host = m.HostID()
		}
		if !e.keepsUp(f.ID) {
			e.changes.barrier = barrier{}
		}
	}
	switch was := e.fullWitness.Swap(uint32(host)); {
	case was == 0 && host != 0:
		e.cfg.Logger.Error("a witness is full of entries that a voter with a store lacks; writes wait until that one catches up or is replaced", "witness", host)
	case was != 0 && host == 0 && g.log.Leads():
		e.cfg.Logger.Info("writes no longer wait for the witness")
	}
}

// waitsForWitness reports whether a request must wait because a witness is full. Those that lead out of that
// state, or that a backup needs, do not: they are few and small.
func (e *Engine) waitsForWitness(r *wire.Request, marks wire.Marks) bool {
	if e.FullWitness() == 0 || marks&wire.FromHost != 0 {
		return false
	}
	sum, err := wire.CheckWrite(r.Body, e.cfg.Logs, wire.MaxLevel)
	return r.More || err != nil || !sum.Codes.Harmless()
}
