package engine

import (
	"fmt"
	"time"

	"github.com/eyewall-io/eyewall/internal/wire"
)

// Set asks the leader to change a replicated setting. Unless it fails at once, done
// is called on a lane: with nil once the change has executed here, with ErrRefused
// if it never entered the log, or with ErrNotNow, after which it may yet take effect.
func (e *Engine) Set(setting wire.Setting, done func(error)) error {
	next, definition, err := e.applier.Settings().With(setting)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrRefused, err)
	}
	known := e.groups[0].commit.Load()
	return e.orderCut(&cutOrder{item: definition.Of(next).AppendItem, done: done, vet: func(g *group) error {
		// A new leader may not have executed the upgrade yet.
		caughtUp := e.applier.Executed(0) >= known
		if err := max(e.Level(), e.applier.Level()).Require(definition.Level, definition.Name); err != nil {
			if !caughtUp {
				return ErrNotNow
			}
			return fmt.Errorf("%w: %w", ErrRefused, err)
		}
		if id := next.PreferredLeader; id != 0 && id != e.applier.Settings().PreferredLeader && !g.log.Members().Votes(id) {
			return fmt.Errorf("%w: replica %d is not a voter", ErrRefused, id)
		}
		return nil
	}})
}

const (
	// A preferred leader must keep up for 2 election timeouts, and twice as long
	// after each recent try: one that cannot lead must not cost the cluster much.
	maxPreferDoublings = 7
	// forgiveTimeouts is how many election timeouts a try stays recent.
	forgiveTimeouts = 1024
)

// preference paces the handovers to the preferred leader.
type preference struct {
	id    uint16
	tries int
	// unfitAt is when it last could not have taken over.
	unfitAt, triedAt time.Time
}

// preferLeader runs each tick of log 0.
func (g *group) preferLeader() {
	e, p, timeout := g.engine, &g.steering.preference, g.engine.cfg.ElectionTimeout
	id := e.applier.Settings().PreferredLeader
	if id != p.id || g.now.Sub(p.triedAt) > forgiveTimeouts*timeout && p.tries > 0 {
		*p = preference{id: id, unfitAt: g.now}
	}
	if id == 0 || id == e.cfg.Self || !e.Serving() || !mayLead(g.log.Members(), id) || !e.keepsUp(id) {
		p.unfitAt = g.now
		return
	}
	if g.now.Sub(p.unfitAt) > 2*timeout<<min(p.tries, maxPreferDoublings) {
		p.tries, p.unfitAt, p.triedAt = p.tries+1, g.now, g.now
		e.cfg.Logger.Info("handing over to the preferred leader", "to", id)
		g.log.Transfer(id)
	}
}

// mayLead reports whether id is a voter that is not being replaced.
func mayLead(members wire.Members, id uint16) bool {
	for _, m := range members.List {
		if m.Replaces == id {
			return false
		}
	}
	return members.Votes(id)
}
