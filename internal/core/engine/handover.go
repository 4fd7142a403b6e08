package engine

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/consensus"
)

// Handover asks a leader to pass leadership to a voter, or to the fittest if to
// is 0. It does not wait, and a transfer that fails is given up.
func (e *Engine) Handover(to uint16) {
	e.handover.request.Store(uint32(to) + 1)
	e.wake()
}

// Retire makes the replica hand over and never lead again.
func (e *Engine) Retire() {
	e.handover.retiring.Store(true)
	e.wake()
}

// HasSuccessor reports whether enough voters are alive for another to take over.
func (e *Engine) HasSuccessor() bool {
	members, alive, stores := e.Members(), 1, 0
	s := e.groups[0].lastStatus()
	for _, f := range s.Followers {
		if members.Votes(f.ID) && f.Silent < e.cfg.ElectionTimeout {
			if alive++; members.Eligible(f.ID) {
				stores++
			}
		}
	}
	return s.Leader != e.cfg.Self || stores > 0 && alive > members.Voters()/2
}

// gatherTimeouts is how many election timeouts log 0's leader has to gather the other logs.
const gatherTimeouts = 4

// handover decides when this replica gives up the leadership of log 0, and to
// whom. The other logs follow, because log 0's new leader claims them.
//
// It hands over when asked to, when the replica is retiring, is a witness or has a disk that hangs, and
// when it cannot gather the other logs, say because one log's link is down.
type handover struct {
	// Any thread may set these. request is 1 + the replica to hand over to (0 for any), or 0.
	retiring atomic.Bool
	request  atomic.Uint32

	// Only log 0's lane uses the rest.
	log     consensus.Log
	timeout time.Duration // the election timeout
	// gatheringSince is the last time that the replica either served or did not lead log 0.
	gatheringSince time.Time
	// startedAt is when it last tried to hand over, and lastTried to whom.
	startedAt time.Time
	lastTried uint16
	preferred preference
}

// poll runs each round. unable says that the replica should not lead.
func (h *handover) poll(now time.Time, serving, unable bool) {
	var request uint32
	if h.request.Load() != 0 {
		request = h.request.Swap(0)
	}
	if !h.log.Leads() || serving {
		h.gatheringSince = now
	}
	unfit := h.retiring.Load() || unable || now.Sub(h.gatheringSince) > gatherTimeouts*h.timeout
	switch {
	case !h.log.Leads():
		h.startedAt = time.Time{}
	case request > 1:
		if to := uint16(request - 1); h.log.Members().Eligible(to) {
			h.log.Transfer(to)
		}
	case request == 1 || unfit && now.Sub(h.startedAt) > h.timeout*3/2:
		h.start(now)
	}
}

// start transfers log 0 to a live voter with a store, and prefers one that keeps up. Among
// equals it takes them in turn, so that one that cannot lead is not tried forever.
func (h *handover) start(now time.Time) {
	members := h.log.Members()
	var successor uint16
	best := -1
	for _, f := range h.log.Status(nil).Followers {
		if !members.Eligible(f.ID) || f.Silent > h.timeout {
			continue
		}
		score := 0
		if f.Ready {
			score += 2
		}
		if f.ID > h.lastTried {
			score++
		}
		if score > best {
			successor, best = f.ID, score
		}
	}
	if h.startedAt = now; successor != 0 {
		h.lastTried = successor
		h.log.Transfer(successor)
	}
}

// underWay reports whether the last start may still succeed.
func (h *handover) underWay(now time.Time) bool { return now.Sub(h.startedAt) < 2*h.timeout }

const (
	// A preferred leader must keep up for 2 election timeouts, and twice as long
	// after each recent try: one that cannot lead must not cost the cluster much.
	maxPreferDoublings = 7
	// recentTimeouts is how many election timeouts a try stays recent.
	recentTimeouts = 1024
)

// preference paces the handovers to the preferred leader.
type preference struct {
	id    uint16
	tries int
	// unfitAt is when it last could not have taken over.
	unfitAt, triedAt time.Time
}

// due reports whether to hand over to replica id now. fit says that it could take over.
func (p *preference) due(now time.Time, timeout time.Duration, id uint16, fit bool) bool {
	if id != p.id || now.Sub(p.triedAt) > recentTimeouts*timeout && p.tries > 0 {
		*p = preference{id: id, unfitAt: now}
	}
	if !fit {
		p.unfitAt = now
	}
	if now.Sub(p.unfitAt) <= 2*timeout<<min(p.tries, maxPreferDoublings) {
		return false
	}
	p.tries, p.unfitAt, p.triedAt = p.tries+1, now, now
	return true
}

// preferLeader acts on the preferred-leader setting, which names a host. It runs each tick of log 0.
func (g *group) preferLeader() {
	e := g.engine
	preferred, _ := g.log.Members().OnHost(e.Settings().PreferredLeader)
	id := preferred.ID
	fit := id != 0 && id != e.cfg.Self && e.Serving() && g.log.Members().Final().Eligible(id) && e.keepsUp(id) && !e.lags(id)
	if e.handover.preferred.due(g.now, e.cfg.ElectionTimeout, id, fit) {
		e.cfg.Logger.Info("handing over to the preferred leader", "to", id)
		g.log.Transfer(id)
	}
}

// lags reports whether a member's store is well behind its logs, so that it would be slow to serve.
func (e *Engine) lags(id uint16) bool {
	return slices.ContainsFunc(e.groups, func(g *group) bool {
		f, _ := follower(g.lastStatus(), id)
		return f.Lagging
	})
}
