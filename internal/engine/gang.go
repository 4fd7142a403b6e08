package engine

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/wire"
)

// maxParts bounds the gang parts that wait for one log's lane.
const maxParts = 64

// part is a gang's entry for one log, on its way to that log's lane. Only the
// home log's has requests: the verdict reads every log, so one copy is enough.
type part struct {
	stamp wire.Stamp
	burst burst
	// item, if set, encodes the leader's own item, which follows the stamp.
	item func([]byte) []byte
}

func (p *part) appendItems(dst []byte) []byte {
	if dst = p.stamp.Append(dst); p.item != nil {
		dst = p.item(dst)
	}
	return dst
}

// launchGang stamps a burst and queues a part for each of its logs, all under
// one lock, so that every log gets its gangs in the same order. It reserves room
// first: a part that was dropped within its term would hold the others forever.
func (g *group) launchGang(b *burst, item func([]byte) []byte) bool {
	e, o := g.engine, &g.engine.office
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.serving.Load() == 0 {
		return false
	}
	stamp := wire.Stamp{ID: o.gangs + 1, Mask: b.mask}
	for i, member := range e.groups {
		if !b.mask.Has(i) {
			continue
		}
		if member.full.Load() || len(member.parts) >= maxParts {
			return false
		}
		stamp.Terms[i] = o.terms[i]
	}
	o.gangs++
	for i, member := range e.groups {
		if !b.mask.Has(i) {
			continue
		}
		p := part{stamp: stamp}
		if member == g {
			p.burst = burst{spans: slices.Clone(b.spans), origins: b.origins, mask: b.mask}
			p.item = item
		}
		member.parts = append(member.parts, p)
		member.hasParts.Store(true)
		// The home log is the lowest, so its own lane has yet to reach the others in this round.
		if member.lane != g.lane {
			member.lane.port.Wake()
		}
	}
	g.lane.counters.Gangs++
	return true
}

// proposeParts appends the waiting parts, and reports whether none is left.
func (g *group) proposeParts() bool {
	o := &g.engine.office
	for g.hasParts.Load() {
		o.mu.Lock()
		p := g.parts[0]
		o.mu.Unlock()
		if !g.log.Leads() || g.log.Term() != p.stamp.Terms[g.index] {
			// The log will commit a later term without this part, and so abort the gang.
			g.lane.release(p.burst.spans)
		} else if !g.propose(&p.burst, p.appendItems) {
			return false // during a transfer of leadership, which may yet be called off
		}
		o.mu.Lock()
		g.parts = slices.Delete(g.parts, 0, 1)
		g.hasParts.Store(len(g.parts) > 0)
		o.mu.Unlock()
	}
	return true
}
