package engine

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// maxParts bounds the gang parts that wait for one log's lane.
const maxParts = 64

// part is a gang's entry for one log, on its way to that log's lane. A gang is a write to several
// logs, which executes only if all its parts commit; package ganged has that rule. Only the part
// for the home log, the lowest, has the requests. The gang is decided from all its logs, so one
// copy is enough.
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

// launchGang stamps a burst and queues a part for each of its logs, or reports that it cannot.
//
// It does so under one lock, so that every log gets its gangs in the same order. Two logs with
// opposite orders would wait for each other forever. It checks for room before it queues any part,
// because a gang aborts only when a term ends: a part that was dropped within its term would block
// the other logs.
func (g *group) launchGang(b *burst, item func([]byte) []byte) bool {
	invariant.Assert(b.mask.Home() == g.index, "a gang starts on the lowest of its logs")
	e, lead := g.engine, &g.engine.leadership
	lead.mu.Lock()
	defer lead.mu.Unlock()
	if lead.serving.Load() == 0 {
		return false
	}
	stamp := wire.Stamp{ID: lead.gangs + 1, Mask: b.mask}
	for i, member := range e.groups {
		if !b.mask.Has(i) {
			continue
		}
		if member.full.Load() || len(member.parts) >= maxParts {
			return false
		}
		invariant.Assert(lead.terms[i] != 0, "a replica that serves leads every log")
		stamp.Terms[i] = lead.terms[i]
	}
	lead.gangs++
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
			member.lane.wake()
		}
	}
	g.lane.counters.Gangs++
	return true
}

// proposeParts appends the waiting parts, and reports whether none is left.
func (g *group) proposeParts() bool {
	lead := &g.engine.leadership
	for g.hasParts.Load() {
		lead.mu.Lock()
		p := g.parts[0]
		lead.mu.Unlock()
		if !g.log.Leads() || g.log.Term() != p.stamp.Terms[g.index] {
			// The log will commit a later term without this part, and so abort the gang.
			g.lane.release(p.burst.spans)
		} else if !g.propose(&p.burst, p.appendItems) {
			return false // during a transfer of leadership, which may yet be called off
		}
		lead.mu.Lock()
		g.parts = slices.Delete(g.parts, 0, 1)
		g.hasParts.Store(len(g.parts) > 0)
		lead.mu.Unlock()
	}
	return true
}
