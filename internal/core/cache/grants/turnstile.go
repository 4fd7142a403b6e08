package grants

import (
	"bytes"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/reply"
	"github.com/eyewall-io/eyewall/internal/core/cache/footprint"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// MaxWaiting bounds the datagrams that wait at one turnstile.
const MaxWaiting = 1024

// Verdict is what becomes of a request that comes to a Turnstile.
type Verdict uint8

// The verdicts.
const (
	Pass Verdict = iota // it must go into this round's burst
	Wait                // the turnstile has a copy, and will hand that to Log.Take
	Full                // it would have to wait, and there is no room
)

// Turnstile stands before one log, and belongs to its lane. Its methods take the epoch in which the replica
// serves. What waits is dropped when that ends, and the clients send it to the next leader.
type Turnstile struct {
	leader *Leader
	log    Log
	index  int

	epoch uint64
	// table is nil unless the replica serves.
	table   *table
	tracker footprint.Tracker
	// unlogged says that an embargo or a waiter needs the log's last index.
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

// waiter is a request at the turnstile.
type waiter struct {
	from    reply.Origin
	item    []byte
	request wire.Request
	// examined says that its footprint is known. It then has an embargo, unless that is empty.
	examined bool
	embargo  *embargo
	// ahead says that it was found to be ahead of the state machine. All that was before it in its
	// session has executed once the log has, up to drained.
	ahead   bool
	drained uint64
}

// NewTurnstile returns the turnstile of a log.
func (l *Leader) NewTurnstile(index int, log Log) *Turnstile {
	return &Turnstile{leader: l, log: log, index: index}
}

// follow reports whether the replica still serves in an epoch, as far as is known.
func (ts *Turnstile) follow(epoch uint64) bool {
	if epoch != ts.epoch {
		ts.leader.end(ts.epoch)
		ts.leader.waiting.Add(-int64(len(ts.waiters)))
		*ts = Turnstile{leader: ts.leader, log: ts.log, index: ts.index, epoch: epoch, table: ts.leader.tableOf(epoch)}
	}
	return ts.table != nil
}

// Leases reports whether caches may hold keys of the shard, and whether those may be from an earlier leader.
func (ts *Turnstile) Leases(epoch uint64) (inUse, inherited bool) {
	if !ts.follow(epoch) {
		return true, true
	}
	t := ts.table
	if t.in(open) {
		return false, false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.learn()
	return !t.in(open), t.inherited || t.in(unsure)
}

// Admit decides on a request, which was parsed from item.
func (ts *Turnstile) Admit(epoch uint64, from *reply.Origin, r *wire.Request, item []byte, now time.Time) Verdict {
	if !ts.follow(epoch) {
		return Full
	}
	if len(ts.waiters) == 0 && ts.table.in(open) || from.Seal.Marks&wire.ReadOnly != 0 {
		return Pass
	}
	return ts.admit(waiter{from: *from, request: *r}, item, now)
}

func (ts *Turnstile) admit(w waiter, item []byte, now time.Time) Verdict {
	t, r := ts.table, &w.request
	t.mu.Lock()
	defer t.mu.Unlock()
	t.learn()
	last, behind := ts.lastOf[r.Session]
	if behind && r.Seq <= last && slices.ContainsFunc(ts.waiters, func(o *waiter) bool { return o.request.Session == r.Session && o.request.Seq == r.Seq }) {
		return Wait
	}
	if !behind {
		if free, _ := ts.free(&w, true, now); free {
			ts.pass(&w)
			return Pass
		}
	}
	if len(ts.waiters) >= MaxWaiting {
		if w.embargo != nil {
			t.writes.remove(w.embargo)
		}
		return Full
	}
	kept := w
	kept.item = bytes.Clone(item)
	kept.request.Body = kept.item[len(item)-len(r.Body):]
	if ts.lastOf == nil {
		ts.lastOf = map[uint64]uint64{}
	}
	ts.waiters, ts.lastOf[r.Session], ts.reviewAt = append(ts.waiters, &kept), max(last, r.Seq), now
	t.waiting.Add(1)
	return Wait
}

// free reports whether nothing but its own session holds a request up. If something does, next is when
// to ask again, unless the table has news before that. first says that none of its session waits before it.
func (ts *Turnstile) free(w *waiter, first bool, now time.Time) (free bool, next time.Time) {
	switch t := ts.table; {
	case t.in(open):
		return true, next
	case t.in(unsure) || !w.examined && !ts.examine(w, first):
		return false, now.Add(recheck)
	case w.embargo == nil:
		return true, next
	default:
		return t.free(w.embargo, now)
	}
}

// examine finds a request's footprint and puts an embargo on it, or reports that it cannot yet.
func (ts *Turnstile) examine(w *waiter, first bool) bool {
	f, known := ts.tracker.Follow(&w.request)
	if !known && first {
		drained := w.drained != 0 && ts.leader.cfg.Replica.Executed(ts.index) >= w.drained
		at, ok := ts.log.Standing(w.request.Session)
		if !ok {
			return false
		}
		// If it is ahead even of all that was logged before it, execution will refuse it.
		if f, known = ts.tracker.Resume(&w.request, at); !known {
			known, w.ahead, ts.unlogged = drained, true, true
		}
	}
	if w.examined = known; known && !f.Empty() {
		w.embargo = ts.table.embargo(f)
	}
	return known
}

func (ts *Turnstile) pass(w *waiter) {
	switch {
	case w.embargo == nil:
	case ts.table.in(open):
		ts.table.writes.remove(w.embargo)
	default:
		ts.table.pass(ts.index, w.embargo)
		ts.unlogged = true
	}
}

// Advance hands on the requests that are free to go. Call it in each round, before the burst is proposed.
// It returns when it must be called again, or zero.
func (ts *Turnstile) Advance(epoch uint64, now time.Time) (next time.Time) {
	if !ts.follow(epoch) {
		return next
	}
	t := ts.table
	if ts.index == 0 && (t.untended.Load() || due(ts.tendAt, now)) {
		t.mu.Lock()
		t.untended.Store(false)
		ts.tendAt = t.tend(ts.log, now)
		t.mu.Unlock()
	}
	if len(ts.waiters) > 0 && (ts.news != t.news.Load() || due(ts.reviewAt, now)) {
		ts.review(now)
	}
	return sooner(ts.tendAt, ts.reviewAt)
}

func due(deadline, now time.Time) bool { return !deadline.IsZero() && !now.Before(deadline) }

func (ts *Turnstile) review(now time.Time) {
	t := ts.table
	t.mu.Lock()
	defer t.mu.Unlock()
	t.learn()
	ts.news, ts.reviewAt = t.news.Load(), time.Time{}
	// The tracker must see a session's requests in order, so none is examined behind one that is not.
	unexamined := map[uint64]bool{}
	before := len(ts.waiters)
	clear(ts.lastOf)
	ts.waiters = slices.DeleteFunc(ts.waiters, func(w *waiter) bool {
		r := &w.request
		last, behind := ts.lastOf[r.Session]
		if !unexamined[r.Session] {
			free, next := ts.free(w, !behind, now)
			if free && !behind {
				if ts.log.Take(w.from, w.item) {
					ts.leave(w)
					return true
				}
				next = now.Add(recheck)
			}
			if !behind {
				ts.reviewAt = sooner(ts.reviewAt, next)
			}
		}
		if ts.lastOf[r.Session] = max(last, r.Seq); !w.examined {
			unexamined[r.Session] = true
		}
		return false
	})
	if gone := before - len(ts.waiters); gone > 0 && len(ts.waiters) > 0 {
		ts.reviewAt = now // the next round has a new burst
	}
}

func (ts *Turnstile) leave(w *waiter) {
	ts.pass(w)
	ts.leader.waiting.Add(-1)
	if w.embargo == nil {
		return
	}
	if ts.leader.delayed.Add(1); w.embargo.outwaited {
		ts.leader.outwaited.Add(1)
	}
}

// Proposed notes where in the log the requests that have passed are. Call it in each round, after the
// burst is proposed.
func (ts *Turnstile) Proposed() {
	t := ts.table
	switch {
	case t == nil:
		return
	case !ts.unlogged && t.in(open):
		ts.tracker = footprint.Tracker{}
		return
	case !ts.unlogged && !t.in(closing):
		return
	}
	last, ok := ts.log.Last()
	if !ok {
		return
	}
	for _, w := range ts.waiters {
		if w.ahead && w.drained == 0 {
			w.drained = last
		}
	}
	ts.unlogged = false
	t.mu.Lock()
	defer t.mu.Unlock()
	t.mark(ts.index, last)
	t.writes.logged(ts.index, last)
	t.writes.retire(t.cfg.Replica, t.cfg.Logs)
}

// Grant takes a linearizable query's ops, which start with an OpGetToCache, and returns those to run
// instead. The read must then cover the commit indexes as they are afterwards.
func (ts *Turnstile) Grant(epoch uint64, from *reply.Origin, ops []byte, now time.Time) []byte {
	if !ts.follow(epoch) {
		return ops
	}
	return ts.table.grant(identityOf(from), ops, now)
}

// Poll takes a query that is an OpRevocations, which it answers now or later.
func (ts *Turnstile) Poll(epoch uint64, from *reply.Origin, id uint64, q *wire.Query, now time.Time) error {
	var op wire.Op
	if rest, ok := op.Cut(q.Ops); !ok || len(rest) > 0 || op.Count > uint64(wire.AskResign) || ts.index != 0 {
		return wire.ErrMalformed
	}
	if ts.follow(epoch) {
		wait := time.Duration(min(q.Wait, uint64(wire.MaxCacheLease.Milliseconds()))) * time.Millisecond
		ts.table.onPoll(ts.log, poll{from: *from, id: id, cameAt: now}, &op, wait)
	}
	return nil
}
