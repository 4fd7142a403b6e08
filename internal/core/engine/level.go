package engine

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A level is a set of operations and formats, and a replica records it twice. The
// state machine's rises at a cut, and decides how entries execute. The folder's is
// the version of meta/state, which an earlier release checks first. It rises before
// the store gets anything of that level. Otherwise such a release could open a store
// that it would misread.
//
// The folders of a new cluster start at the newest level, and its state machine at
// the first. Its first leader makes the cut before it takes a write.

// ErrUnheard means that a member has not announced lately that it supports a level.
var ErrUnheard = errors.New("not every member is known to support the level")

// Level returns the level that the cluster is known to have: every member must
// support it, so its messages may be sent. Applier().Level() may lag behind it.
func (e *Engine) Level() wire.Level { return wire.Level(e.level.Load()) }

// MaxLevel returns the highest level that this replica supports.
func (e *Engine) MaxLevel() wire.Level { return e.cfg.MaxLevel }

// raiseFolder durably raises the folder's level. The applier calls it, off the lanes, before it
// writes anything of that level.
func (e *Engine) raiseFolder(to wire.Level) error {
	if to <= e.Level() || e.meta == nil { // Salvage has no writer, and works on a copy
		return nil
	}
	if err := e.meta.raise(to); err != nil {
		return err
	}
	e.level.Store(uint32(to))
	e.cfg.Logger.Info("the cluster's level has risen; earlier releases refuse this folder now", "to", to)
	return nil
}

// announcements is the highest level that each peer last said it supports. Only log 0's lane uses it.
//
// The level comes in pulses, which the log parses too. But the log knows only when it last heard
// anything from a peer, and an upgrade needs the age of the announcement itself: a peer that is
// alive may have restarted on an older release since its last pulse. Pulses are rare, so parsing
// them twice costs nothing.
type announcements struct {
	heard []announcement
}

type announcement struct {
	from  uint16
	level wire.Level
	at    time.Time
}

// hear takes a pulse of log 0. The last one counts, since a binary can be swapped back.
func (a *announcements) hear(from uint16, body []byte, now time.Time) {
	pulse, err := wire.ParsePulse(body)
	if err != nil {
		return // the log reports it
	}
	a.heard = slices.DeleteFunc(a.heard, func(old announcement) bool { return old.from == from })
	if len(a.heard) == 2*wire.MaxMembers {
		a.heard = slices.Delete(a.heard, 0, 1) // the longest silent
	}
	a.heard = append(a.heard, announcement{from, max(pulse.MaxLevel, wire.Level1), now})
}

// since returns the level that a peer announced after a time, or 0.
func (a *announcements) since(from uint16, t time.Time) wire.Level {
	for _, last := range a.heard {
		if last.from == from && last.at.After(t) {
			return last.level
		}
	}
	return 0
}

// supported returns the highest level of a member, or 0 unless it has announced one
// within an election timeout. Only log 0's lane may ask.
func (e *Engine) supported(id uint16, now time.Time) wire.Level {
	if id == e.cfg.Self {
		return e.cfg.MaxLevel
	}
	return e.announced.since(id, now.Add(-e.cfg.ElectionTimeout))
}

// Upgrade asks the leader to raise the cluster to a level that every member
// supports, learners too. It calls done as Set does.
//
// A member may still go back to an earlier release before the cut reaches it.
// It then stops at the cut, until it runs this release again.
func (e *Engine) Upgrade(to wire.Level, done func(error)) error {
	return e.requestCut(&cutRequest{item: to.AppendItem, done: done, validate: func(g *group) error {
		if !g.log.CanChange() {
			return ErrNotNow // a newcomer may be on its way
		}
		for _, m := range g.log.Members().List {
			switch level := e.supported(m.ID, g.now); {
			case level == 0:
				return fmt.Errorf("%w: replica %d is silent", ErrUnheard, m.ID)
			case level < to:
				return fmt.Errorf("%w: replica %d supports only level %d", ErrUnheard, m.ID, level)
			}
		}
		e.cuts.level = max(e.cuts.level, to)
		return nil
	}})
}

// levelToJoin is the level that a newcomer must support. Only log 0's lane may ask.
func (e *Engine) levelToJoin() wire.Level {
	level := max(e.Level(), e.applier.Level())
	if e.cuts.pending != nil {
		level = max(level, e.cuts.level)
	}
	return level
}

// storeBelowLevel reports whether the state machine has yet to reach the folder's level. Writes
// wait meanwhile, or they would execute at the lower level. Logging them behind the cut is not
// enough, since the cut may abort.
func (e *Engine) storeBelowLevel() bool { return e.applier.Level() < e.Level() }

// raiseStoreLevel makes the cut that ends storeBelowLevel, once per epoch. During a replay the cut
// may be in the log already, and a second one changes nothing.
func (g *group) raiseStoreLevel() {
	e := g.engine
	if epoch := e.leadership.serving.Load(); epoch != 0 && epoch != e.cuts.levelEpoch && e.storeBelowLevel() && g.launchCut(e.Level().AppendItem) {
		e.cuts.levelEpoch = epoch
	}
}
