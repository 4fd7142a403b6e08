package engine

import (
	"time"

	"github.com/eyewall-io/eyewall/internal/core/cache/grants"
	"github.com/eyewall-io/eyewall/internal/core/expiry"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// sweeps is the leader's part in expiry. Only log 0's lane uses it.
type sweeps struct {
	expiry.Pacer
	// These are as in a cutRequest, for the sweep that is under way.
	epoch, index uint64
}

// sweep logs a sweep when one is due. That also moves the time of idle logs past a deadline.
func (g *group) sweep() {
	e, s := g.engine, &g.engine.sweeps
	epoch := e.leadership.serving.Load()
	if s.Running() {
		if s.index == 0 && !g.hasParts.Load() {
			s.index = g.log.Status(nil).Last
		}
		if epoch == s.epoch && (s.index == 0 || e.applier.Executed(0) < s.index) {
			return
		}
		s.End(g.now)
	}
	need := e.applier.SweepNeed()
	if need.Time == 0 || epoch == 0 {
		return
	}
	if wait := s.Wait(need, g.now, g.entryTime()); wait > 0 {
		g.lane.dueBy(g.now.Add(wait))
	} else if !g.holdsExpiry() && g.launchCut(wire.AppendSweep) {
		s.Begin(g.now)
		s.epoch, s.index = epoch, 0
	}
}

// holdsExpiry reports whether an entry must expire nothing. A cache is told how long it may serve a key by the
// time as it then ran, so no entry may use a time that has jumped, or another leader's, until that is over.
// Ask after entryTime.
func (g *group) holdsExpiry() bool {
	e := g.engine
	inUse, inherited := g.turnstile.Leases(e.leadership.serving.Load())
	return inUse && (inherited || e.guard.Leapt()) && e.applier.Level() >= wire.Level2
}

// cacheLife bounds how long a cache may serve a key that has a deadline. Any thread may call it.
func (e *Engine) cacheLife() time.Duration {
	if e.guard.Leapt() {
		return 0 // entries with the time from before may be on their way
	}
	return grants.LeaseFor(e.cfg.ElectionTimeout)
}
