package caller

import (
	"fmt"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func (r *reader) onAnswer(id uint16, a *wire.Answer) {
	q, from := r.byID[a.ID], r.cluster.find(id)
	switch {
	case q == nil || from == nil:
	case a.Status == wire.StatusDone:
		r.onDone(q, from, a)
	case a.Status == wire.StatusInvalid:
		r.refuse(q, fmt.Errorf("%w: %s", ErrInvalid, a.Data))
	case from == q.target && !q.paused || from == q.assembly.from:
		r.onRefusal(q, from, a)
	}
}

func (r *reader) onDone(q *query, from *peer, a *wire.Answer) {
	if q.sends == 1 && !q.bulky && !q.assembly.begun() {
		r.roundTrip.sample(r.now - q.sentAt)
	}
	data := a.Data
	if a.Handle != 0 {
		isNew, pull := q.assembly.add(from, a, q.buffer())
		if pull {
			r.pull(&q.assembly, q.mask.Home(), q.id, 0)
		}
		if !isNew {
			return
		}
		if data = q.assembly.data; !q.assembly.whole() {
			q.timeouts, q.paused = 0, false
			r.awaitAnswer(q)
			return
		}
		q.assembly.acknowledge(q.mask.Home())
		r.pullDepth.learn(&q.assembly)
	}
	r.window.grow(1, r.inFlight)
	r.cover(q)
	if len(q.calls) > 1 && len(data) > wire.MaxResults-wire.MaxValue {
		r.separateCrowded(q, data)
	}
	r.results.delivery = Delivery{Replica: from.HostID(), Smooth: q.sends == 1 && !q.assembly.lossy}
	r.results.owned = a.Handle != 0 && len(q.calls) == 1 && q.calls[0].Count == 1
	r.complete(q.calls, data, nil)
	r.results.delivery, r.results.owned = Delivery{}, false
	r.finish(q)
}

// cover notes that the answer to a query has shown the shard's positions to cover the Caller's past.
func (r *reader) cover(q *query) {
	whole := q.options.Consistency == wire.Linearizable || q.options.Consistency != wire.AtSnapshot && r.logs == 1
	if whole {
		r.covered = max(r.covered, q.news)
	}
}

// onMoved reports whether it has disposed of a query. If not, the replica is behind, and another is to be asked.
func (r *reader) onMoved(q *query, hint []byte) bool {
	d := &r.dispatcher
	generation := d.learn(hint)
	switch known := d.table.Shard(r.shardID); {
	case len(hint) == 0:
	case q.options.Consistency == wire.AtSnapshot || q.calls[0].At.named:
		r.refuse(q, errOutsideCut)
		return true
	case known != nil && generation < known.Generation:
		return false
	}
	d.takeBack(&q.callList, &q.options)
	r.finish(q)
	return true
}

// separateCrowded asks again, one by one, for the reads that failed only because others in the
// query had filled the answer.
func (r *reader) separateCrowded(q *query, answer []byte) {
	results := wire.NewResults(answer)
	r.separate(q, func(k *call) (crowded bool) {
		for range k.Count {
			crowded = results.Next().Outcome == wire.TooLarge || crowded
		}
		return crowded
	})
}

// separate moves the chosen calls of a query into a query each.
func (r *reader) separate(q *query, chosen func(*call) bool) {
	ops := q.ops
	for i := range q.calls {
		k := &q.calls[i]
		if chosen(k) && k.Done != nil {
			k.Bulky = true
			r.add(k, ops[:k.size], q.options)
			k.Done = nil
		}
		ops = ops[k.size:]
	}
}

// refuse fails a query that has one call. If it has several, each is asked again alone, so that
// only the one at fault fails.
func (r *reader) refuse(q *query, err error) {
	if len(q.calls) > 1 {
		r.separate(q, func(*call) bool { return true })
	}
	r.complete(q.calls, nil, err)
	r.finish(q)
}

func (r *reader) onRefusal(q *query, from *peer, a *wire.Answer) {
	switch a.Status {
	case wire.StatusParked:
		if !q.parked && !q.assembly.begun() {
			q.parked = true
			r.count(q, -1)
			r.awaitParked(q)
		}
		return
	case wire.StatusBusy:
		r.halve()
	case wire.StatusRetry:
		if q.assembly.begun() {
			r.halve() // the replica has more answers to keep than room for them
		}
		r.newAttempt(q)
	case wire.StatusDamaged:
		if q.damagedAt == 0 {
			q.damagedAt = r.now
		}
		r.passOver(q)
		if len(q.calls) > 1 || r.now-q.damagedAt >= damagePatience {
			r.refuse(q, fmt.Errorf("%w on replica %d: %s", ErrDamaged, from.HostID(), a.Data))
			return
		}
	case wire.StatusMoved:
		if r.onMoved(q, a.Data) {
			return
		}
	case wire.StatusBehind:
		q.options.Consistency = wire.Linearizable
		r.dispatcher.takeBack(&q.callList, &q.options)
		r.finish(q)
		return
	case wire.StatusElsewhere:
		r.passOver(q)
	case wire.StatusLocked:
		r.cluster.busyAt = r.now
	case wire.StatusNoSnapshot:
		if r.snapshotLost(q, from) {
			r.complete(q.calls, nil, ErrNoSnapshot)
			r.finish(q)
			return
		}
	default:
	}
	q.paused, q.assembly = true, assembly{}
	q.refusals++
	if anyReplica(q.options.Consistency) {
		if q.target = r.after(from); q.refusals < len(r.cluster.peers) {
			r.schedule(q, r.now)
			return
		}
	}
	r.schedule(q, r.pause(r.roundTrip.mean, q.refusals-1))
}

// snapshotLost notes that a replica lacks the query's snapshot, and reports whether to give up.
func (r *reader) snapshotLost(q *query, from *peer) bool {
	if q.lackedAt == 0 {
		q.lackedAt = r.now
	}
	if !slices.Contains(q.lacking, from.ID) {
		q.lacking = append(q.lacking, from.ID)
	}
	unasked := slices.ContainsFunc(r.cluster.peers, func(p *peer) bool { return p.Eligible() && !slices.Contains(q.lacking, p.ID) })
	return !unasked || r.now-q.lackedAt >= snapshotPatience
}
