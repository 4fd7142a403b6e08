package engine

import (
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// cutRequest asks the leader to log an item of its own, a level or a setting, in a cut. A cut is a
// gang over all logs, so the change takes effect at one point in all of them.
type cutRequest struct {
	item func([]byte) []byte
	// validate runs on log 0's lane just before the cut. What it refuses never enters the log.
	validate func(*group) error
	done     func(error)

	// epoch is the leadership's when the cut was made, and index is at or past its part in log 0.
	epoch, index uint64
}

// cuts is the cuts that the leader makes for itself, one at a time.
type cuts struct {
	requested atomic.Pointer[cutRequest]

	// Only log 0's lane uses the rest. pending is in the logs, and has yet to execute.
	// level is the highest that an upgrade has asked for.
	pending *cutRequest
	level   wire.Level
	// levelEpoch is the leadership's epoch in which raiseStoreLevel last made its cut.
	levelEpoch uint64
}

func (e *Engine) requestCut(r *cutRequest) error {
	if !e.cuts.requested.CompareAndSwap(nil, r) {
		return ErrNotNow
	}
	return nil
}

func (g *group) launchCut(item func([]byte) []byte) bool {
	return g.launchGang(&burst{mask: g.engine.leadership.all}, item)
}

// makeCuts starts a requested cut, or follows the pending one. It runs each tick of log 0.
func (g *group) makeCuts() {
	e, c := g.engine, &g.engine.cuts
	if c.pending != nil {
		g.followCut(c.pending)
		return
	}
	r := c.requested.Swap(nil)
	if r == nil {
		return
	}
	err := ErrNotNow
	if r.epoch = e.leadership.serving.Load(); r.epoch != 0 && !e.storeBelowLevel() {
		err = r.validate(g)
	}
	switch {
	case err != nil:
		r.done(err)
	case g.launchCut(r.item):
		c.pending = r
	default:
		r.done(ErrNotNow)
	}
}

// followCut tells the requester once its cut has executed, or may have been aborted.
func (g *group) followCut(r *cutRequest) {
	e := g.engine
	if r.index == 0 && !g.hasParts.Load() {
		r.index = g.log.Status(nil).Last
	}
	// Read this before the epoch. An aborted gang passes its index too, but only in a later term,
	// and the epoch has changed by then.
	executed := r.index != 0 && e.applier.Executed(0) >= r.index
	switch {
	case e.leadership.serving.Load() != r.epoch:
		e.cuts.pending = nil
		r.done(ErrNotNow)
	case executed:
		e.cuts.pending = nil
		r.done(nil)
	}
}
