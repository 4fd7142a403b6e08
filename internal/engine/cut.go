package engine

import (
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/wire"
)

// cutOrder asks the leader for a cut with an item of its own: a level or a setting.
type cutOrder struct {
	item func([]byte) []byte
	// vet runs on log 0's lane just before the cut. What it refuses never enters the log.
	vet  func(*group) error
	done func(error)

	// epoch is the office's when the cut was made, and index is at or past its part in log 0.
	epoch, index uint64
}

// cuts is the leader's own cuts. It makes one at a time.
type cuts struct {
	ordered atomic.Pointer[cutOrder]

	// Only log 0's lane uses the rest. level is the highest that was ordered.
	pending *cutOrder
	level   wire.Level
	// levelEpoch is the office's epoch in which settleLevel last made its cut.
	levelEpoch uint64
}

func (e *Engine) orderCut(o *cutOrder) error {
	if !e.cuts.ordered.CompareAndSwap(nil, o) {
		return ErrNotNow
	}
	return nil
}

func (g *group) launchCut(item func([]byte) []byte) bool {
	return g.launchGang(&burst{mask: g.engine.office.all}, item)
}

// makeCuts runs each tick of log 0.
func (g *group) makeCuts() {
	e, c := g.engine, &g.engine.cuts
	if c.pending != nil {
		g.followCut(c.pending)
		return
	}
	o := c.ordered.Swap(nil)
	if o == nil {
		return
	}
	err := ErrNotNow
	if o.epoch = e.office.serving.Load(); o.epoch != 0 && !e.owesLevel() {
		err = o.vet(g)
	}
	switch {
	case err != nil:
		o.done(err)
	case g.launchCut(o.item):
		c.pending = o
	default:
		o.done(ErrNotNow)
	}
}

func (g *group) followCut(o *cutOrder) {
	e := g.engine
	if o.index == 0 && !g.hasParts.Load() {
		o.index = g.log.Status(nil).Last
	}
	// In this order: a gang aborts only in a later term, which changes the epoch first.
	executed := o.index != 0 && e.applier.Executed(0) >= o.index
	switch {
	case e.office.serving.Load() != o.epoch:
		e.cuts.pending = nil
		o.done(ErrNotNow)
	case executed:
		e.cuts.pending = nil
		o.done(nil)
	}
}
