package engine

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/wire"
)

// Two things hold a level. The state machine's rises at a cut, and decides how
// entries execute. The folder's is the version of meta/state, which an earlier
// release checks first. It rises before the store gets anything of that level,
// so such a release finds either a folder that it can read, or one that it refuses.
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

// raiseFolder is the applier's Raising. It blocks.
func (e *Engine) raiseFolder(to wire.Level) error {
	if to <= e.Level() || e.meta == nil { // a salvage's folder is a copy to throw away
		return nil
	}
	if err := e.meta.raise(to); err != nil {
		return err
	}
	e.level.Store(uint32(to))
	e.cfg.Logger.Info("the cluster's level has risen; earlier releases refuse this folder now", "to", to)
	return nil
}

// announcements is the highest level that each peer last said it supports.
type announcements struct {
	mu    sync.Mutex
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
	a.mu.Lock()
	defer a.mu.Unlock()
	a.heard = slices.DeleteFunc(a.heard, func(old announcement) bool { return old.from == from })
	if len(a.heard) == 2*wire.MaxMembers {
		a.heard = slices.Delete(a.heard, 0, 1) // the longest silent
	}
	a.heard = append(a.heard, announcement{from, max(pulse.MaxLevel, wire.Level1), now})
}

// supported returns the highest level of a member, or 0 unless it has announced one lately.
func (e *Engine) supported(id uint16, now time.Time) wire.Level {
	if id == e.cfg.Self {
		return e.cfg.MaxLevel
	}
	e.announced.mu.Lock()
	defer e.announced.mu.Unlock()
	for _, a := range e.announced.heard {
		if a.from == id && now.Sub(a.at) < e.cfg.ElectionTimeout {
			return a.level
		}
	}
	return 0
}

// Upgrade asks the leader to raise the cluster to a level that every member
// supports, learners too. It calls done as Set does.
//
// A member may still go back to an earlier release before the cut reaches it.
// It then stops at the cut, until it runs this release again.
func (e *Engine) Upgrade(to wire.Level, done func(error)) error {
	return e.orderCut(&cutOrder{item: to.AppendItem, done: done, vet: func(g *group) error {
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

// owesLevel reports whether writes must wait, because they might otherwise
// execute below the folder's level. A place behind the cut is not enough: it may abort.
func (e *Engine) owesLevel() bool { return e.applier.Level() < e.Level() }

// settleLevel makes the cut that owesLevel waits for. During a replay the cut may
// be in the log already, and a second one changes nothing.
func (g *group) settleLevel() {
	e := g.engine
	if epoch := e.office.serving.Load(); epoch != 0 && epoch != e.cuts.levelEpoch && e.owesLevel() && g.launchCut(e.Level().AppendItem) {
		e.cuts.levelEpoch = epoch
	}
}
