package grants

import (
	"bytes"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/reply"
	"github.com/eyewall-io/eyewall/internal/core/cache/footprint"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// MaxWaiting bounds the datagrams that wait at one gate.
const MaxWaiting = 1024

// Verdict is what becomes of a request that comes to a Gate.
type Verdict uint8

// The verdicts.
const (
	Pass Verdict = iota // it must go into this round's burst
	Wait                // the gate has a copy, and will hand that to Log.Take
	Full                // it would have to wait, and there is no room
)

// Gate stands before one log, and belongs to its lane. Its methods take the epoch in which the replica
// serves. What waits is dropped when that ends, and the clients send it to the next leader.
type Gate struct {
	leader *Leader
	log    Log
	index  int

	epoch uint64
	// table is nil unless the replica serves.
	table   *table
	tracker footprint.Tracker
	// unlogged says that a claim or a waiter needs the log's last index.
	unlogged bool

	// waiters are in the order of their arrival. A session's requests leave in that order too.
	waiters []*waiter
	// lastOf has the highest seq that waits, for each session that has one.
	lastOf map[uint64]uint64
	// The waiters are reviewed when the table has more news than this, or at reviewAt.
	news     uint64
	reviewAt time.Time
	// tendAt is the table's deadline, on log 0.
	tendAt time.Time
}

// waiter is a request at the gate.
type waiter struct {
	from    reply.Origin
	item    []byte
	request wire.Request
	// examined says that its footprint is known. It then has a claim, unless that is empty.
	examined bool
	claim    *claim
	// ahead says that it was found to be ahead of the state machine. All that was before it in its
	// session has executed once the log has, up to drained.
	ahead   bool
	drained uint64
}

// NewGate returns the gate of a log.
func (l *Leader) NewGate(index int, log Log) *Gate { return &Gate{leader: l, log: log, index: index} }

// follow reports whether the replica still serves in an epoch, as far as is known.
func (g *Gate) follow(epoch uint64) bool {
	if epoch != g.epoch {
		g.leader.end(g.epoch)
		g.leader.waiting.Add(-int64(len(g.waiters)))
		*g = Gate{leader: g.leader, log: g.log, index: g.index, epoch: epoch, table: g.leader.tableOf(epoch)}
	}
	return g.table != nil
}

// Admit decides on a request, which was parsed from item.
func (g *Gate) Admit(epoch uint64, from *reply.Origin, r *wire.Request, item []byte, now time.Time) Verdict {
	if !g.follow(epoch) {
		return Full
	}
	if len(g.waiters) == 0 && g.table.in(open) || from.Seal.Marks&wire.ReadOnly != 0 {
		return Pass
	}
	return g.admit(waiter{from: *from, request: *r}, item, now)
}

func (g *Gate) admit(w waiter, item []byte, now time.Time) Verdict {
	t, r := g.table, &w.request
	t.mu.Lock()
	defer t.mu.Unlock()
	t.learn()
	last, behind := g.lastOf[r.Session]
	if behind && r.Seq <= last && slices.ContainsFunc(g.waiters, func(o *waiter) bool { return o.request.Session == r.Session && o.request.Seq == r.Seq }) {
		return Wait
	}
	if !behind {
		if free, _ := g.free(&w, true, now); free {
			g.pass(&w)
			return Pass
		}
	}
	if len(g.waiters) >= MaxWaiting {
		if w.claim != nil {
			t.writes.remove(w.claim)
		}
		return Full
	}
	kept := w
	kept.item = bytes.Clone(item)
	kept.request.Body = kept.item[len(item)-len(r.Body):]
	if g.lastOf == nil {
		g.lastOf = map[uint64]uint64{}
	}
	g.waiters, g.lastOf[r.Session], g.reviewAt = append(g.waiters, &kept), max(last, r.Seq), now
	t.waiting.Add(1)
	return Wait
}

// free reports whether nothing but its own session holds a request up. If something does, next is when
// to ask again, unless the table has news before that. first says that none of its session waits before it.
func (g *Gate) free(w *waiter, first bool, now time.Time) (free bool, next time.Time) {
	switch t := g.table; {
	case t.in(open):
		return true, next
	case t.in(unsure) || !w.examined && !g.examine(w, first):
		return false, now.Add(recheck)
	case w.claim == nil:
		return true, next
	default:
		return t.free(w.claim, now)
	}
}

// examine finds a request's footprint and claims it, or reports that it cannot yet.
func (g *Gate) examine(w *waiter, first bool) bool {
	f, known := g.tracker.Follow(&w.request)
	if !known && first {
		drained := w.drained != 0 && g.leader.cfg.Replica.Executed(g.index) >= w.drained
		at, ok := g.log.Standing(w.request.Session)
		if !ok {
			return false
		}
		// If it is ahead even of all that was logged before it, execution will refuse it.
		if f, known = g.tracker.Resume(&w.request, at); !known {
			known, w.ahead, g.unlogged = drained, true, true
		}
	}
	if w.examined = known; known && !f.Empty() {
		w.claim = g.table.claim(f)
	}
	return known
}

func (g *Gate) pass(w *waiter) {
	switch {
	case w.claim == nil:
	case g.table.in(open):
		g.table.writes.remove(w.claim)
	default:
		g.table.pass(g.index, w.claim)
		g.unlogged = true
	}
}

// Advance hands on the requests that are free to go. Call it in each round, before the burst is proposed.
// It returns when it must be called again, or zero.
func (g *Gate) Advance(epoch uint64, now time.Time) (next time.Time) {
	if !g.follow(epoch) {
		return next
	}
	t := g.table
	if g.index == 0 && (t.untended.Load() || due(g.tendAt, now)) {
		t.mu.Lock()
		t.untended.Store(false)
		g.tendAt = t.tend(g.log, now)
		t.mu.Unlock()
	}
	if len(g.waiters) > 0 && (g.news != t.news.Load() || due(g.reviewAt, now)) {
		g.review(now)
	}
	return sooner(g.tendAt, g.reviewAt)
}

func due(deadline, now time.Time) bool { return !deadline.IsZero() && !now.Before(deadline) }

func (g *Gate) review(now time.Time) {
	t := g.table
	t.mu.Lock()
	defer t.mu.Unlock()
	t.learn()
	g.news, g.reviewAt = t.news.Load(), time.Time{}
	// The tracker must see a session's requests in order, so none is examined behind one that is not.
	unexamined := map[uint64]bool{}
	before := len(g.waiters)
	clear(g.lastOf)
	g.waiters = slices.DeleteFunc(g.waiters, func(w *waiter) bool {
		r := &w.request
		last, behind := g.lastOf[r.Session]
		if !unexamined[r.Session] {
			free, next := g.free(w, !behind, now)
			if free && !behind {
				if g.log.Take(w.from, w.item) {
					g.leave(w)
					return true
				}
				next = now.Add(recheck)
			}
			if !behind {
				g.reviewAt = sooner(g.reviewAt, next)
			}
		}
		if g.lastOf[r.Session] = max(last, r.Seq); !w.examined {
			unexamined[r.Session] = true
		}
		return false
	})
	if gone := before - len(g.waiters); gone > 0 && len(g.waiters) > 0 {
		g.reviewAt = now // the next round has a new burst
	}
}

func (g *Gate) leave(w *waiter) {
	g.pass(w)
	g.leader.waiting.Add(-1)
	if w.claim == nil {
		return
	}
	if g.leader.delayed.Add(1); w.claim.outwaited {
		g.leader.outwaited.Add(1)
	}
}

// Proposed notes where in the log the requests that have passed are. Call it in each round, after the
// burst is proposed.
func (g *Gate) Proposed() {
	t := g.table
	switch {
	case t == nil:
		return
	case !g.unlogged && t.in(open):
		g.tracker = footprint.Tracker{}
		return
	case !g.unlogged && !t.in(closing):
		return
	}
	last, ok := g.log.Last()
	if !ok {
		return
	}
	for _, w := range g.waiters {
		if w.ahead && w.drained == 0 {
			w.drained = last
		}
	}
	g.unlogged = false
	t.mu.Lock()
	defer t.mu.Unlock()
	t.mark(g.index, last)
	t.writes.logged(g.index, last)
	t.writes.retire(t.cfg.Replica, t.cfg.Logs)
}

// Grant takes a linearizable query's ops, which start with an OpGetToCache, and returns those to run
// instead. The read must then cover the commit indexes as they are afterwards.
func (g *Gate) Grant(epoch uint64, from *reply.Origin, ops []byte, now time.Time) []byte {
	if !g.follow(epoch) {
		return ops
	}
	return g.table.grant(identityOf(from), ops, now)
}

// Poll takes a query that is an OpRecalls, which it answers now or later.
func (g *Gate) Poll(epoch uint64, from *reply.Origin, id uint64, q *wire.Query, now time.Time) error {
	var op wire.Op
	if rest, ok := op.Cut(q.Ops); !ok || len(rest) > 0 || op.Count > uint64(wire.AskResign) || g.index != 0 {
		return wire.ErrMalformed
	}
	if g.follow(epoch) {
		wait := time.Duration(min(q.Wait, uint64(wire.MaxCacheLease.Milliseconds()))) * time.Millisecond
		g.table.onPoll(g.log, poll{from: *from, id: id, cameAt: now}, &op, wait)
	}
	return nil
}
