package engine

import (
	"sync"
	"sync/atomic"
	"time"
)

// orders is what other threads ask of the leader.
type orders struct {
	retiring atomic.Bool
	// handover is 1 + the replica to hand over to (0 for any), or 0.
	handover atomic.Uint32

	mu     sync.Mutex
	change *Change
}

// Handover asks a leader to pass leadership to a voter, or to the fittest if to
// is 0. It does not wait, and a transfer that fails is given up.
func (e *Engine) Handover(to uint16) {
	e.orders.handover.Store(uint32(to) + 1)
	e.wake()
}

// Retire makes the replica hand over and never lead again.
func (e *Engine) Retire() {
	e.orders.retiring.Store(true)
	e.wake()
}

// LeadsAny reports whether the replica leads any log.
func (e *Engine) LeadsAny() bool {
	for _, g := range e.groups {
		if g.leader.Load() == uint32(e.cfg.Self) {
			return true
		}
	}
	return false
}

// HasHeir reports whether enough voters are alive for another to take over.
func (e *Engine) HasHeir() bool {
	members, alive := e.Members(), 1
	s := e.groups[0].snapshot()
	for _, f := range s.Followers {
		if members.Votes(f.ID) && f.Silent < e.cfg.ElectionTimeout {
			alive++
		}
	}
	return s.Leader != e.cfg.Self || alive > 1 && alive > members.Voters()/2
}

// gatherTimeouts is how many election timeouts log 0's leader has to gather the other logs.
const gatherTimeouts = 4

type steering struct {
	proposedAt time.Time
	claimed    bool
	// For log 0: when it last had no cause to give up, when it last tried to, and to whom.
	contentAt, handedAt time.Time
	heir                uint16
	learnerHeardAt      time.Time
	preference          preference
}

// steer brings all logs' leaders to the replica that leads log 0. That replica
// claims the others; if it cannot get them, say because one log's link is down,
// it passes log 0 on.
func (g *group) steer(ticked bool) {
	e, s := g.engine, &g.steering
	if g.index != 0 {
		claim := e.Leader() == e.cfg.Self && !g.log.Leads()
		if claim && (ticked || !s.claimed) {
			g.log.Claim()
		}
		s.claimed = claim
		g.followMembers()
		return
	}
	var order uint32
	if e.orders.handover.Load() != 0 {
		order = e.orders.handover.Swap(0)
	}
	if !g.log.Leads() || e.Serving() {
		s.contentAt = g.now
	}
	timeout := e.cfg.ElectionTimeout
	unfit := e.orders.retiring.Load() || e.stalls.Load() > 0 || g.now.Sub(s.contentAt) > gatherTimeouts*timeout
	switch {
	case !g.log.Leads():
		s.handedAt = time.Time{}
	case order > 1:
		g.log.Transfer(uint16(order - 1))
	case order == 1 || unfit && g.now.Sub(s.handedAt) > timeout*3/2:
		g.handOver()
	}
	g.settleLevel()
	if ticked {
		g.makeCuts()
		g.changeMembers()
		g.preferLeader()
	}
}

// handOver tries the voters in turn, and those that keep up before the others.
func (g *group) handOver() {
	s, members := &g.steering, g.log.Members()
	var heir uint16
	best := -1
	for _, f := range g.log.Status(nil).Followers {
		if !members.Votes(f.ID) || f.Silent > g.engine.cfg.ElectionTimeout {
			continue
		}
		score := 0
		if f.Ready {
			score += 2
		}
		if f.ID > s.heir {
			score++
		}
		if score > best {
			heir, best = f.ID, score
		}
	}
	if s.handedAt = g.now; heir != 0 {
		s.heir = heir
		g.log.Transfer(heir)
	}
}
