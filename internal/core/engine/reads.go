package engine

import (
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// maxReads bounds the linearizable reads that wait for a quorum, per log, and maxReadBytes their queries.
	maxReads     = 2048
	maxReadBytes = 8 << 20
	// maxPartial bounds the half-received queries, per lane.
	maxPartial = 32
)

// reads is the linearizable reads that wait for a quorum to confirm that this replica still leads,
// as in Raft's ReadIndex. All that arrive in one round of the lane share one quorum round.
type reads struct {
	waiting []waitingRead
	bytes   int
}

type waitingRead struct {
	apply.Read
	epoch, ticket uint64
	// grantedAt is when a cache's read came. A key's life in the cache counts from before that, so the read
	// waits for a later round: this one's clock may have been read before it was sent.
	grantedAt time.Time
}

// queryAssembler joins the queries that are larger than a datagram. When it is
// full the oldest goes, and its client sends it again. It belongs to one lane.
type queryAssembler struct{ partials []partial }

// partial is a query of which some fragments have come.
type partial struct {
	client, id uint64
	query      []byte
	have       []bool
}

// add takes a fragment, and returns its query once that is whole.
func (a *queryAssembler) add(client uint64, f wire.Fragment, mtu int) (query []byte, whole bool, err error) {
	size := wire.MaxFragment(mtu)
	if f.Count != (f.Total+size-1)/size || len(f.Data) != min(size, f.Total-f.Index*size) {
		return nil, false, wire.ErrMalformed
	}
	if f.Count == 1 {
		return slices.Clone(f.Data), true, nil
	}
	i := slices.IndexFunc(a.partials, func(p partial) bool { return p.client == client && p.id == f.ID && len(p.query) == f.Total })
	if i < 0 {
		if len(a.partials) == maxPartial {
			a.partials = slices.Delete(a.partials, 0, 1)
		}
		i = len(a.partials)
		a.partials = append(a.partials, partial{client, f.ID, make([]byte, f.Total), make([]bool, f.Count)})
	}
	p := a.partials[i]
	copy(p.query[f.Index*size:], f.Data)
	if p.have[f.Index] = true; slices.Contains(p.have, false) {
		return nil, false, nil
	}
	a.partials = slices.Delete(a.partials, i, i+1)
	return p.query, true, nil
}

// onRead passes a query to the applier, or queues it for a quorum round if it is linearizable.
func (g *group) onRead(from apply.Origin, body []byte) error {
	e := g.engine
	f, err := wire.ParseFragment(body)
	if err != nil {
		return err
	}
	query, whole, err := g.lane.queries.add(from.Client, f, e.cfg.MTU)
	if !whole {
		return err
	}
	q, err := wire.ParseQuery(query)
	if err != nil || q.Mask&^e.leadership.all != 0 {
		return wire.ErrMalformed
	}
	read := apply.Read{Origin: from, ID: f.ID, Query: query}
	epoch := e.leadership.serving.Load()
	switch {
	case from.Seal.Marks&wire.MustEncrypt != 0:
		g.lane.replies.add(from, wire.Answer{Status: wire.StatusInvalid, ID: f.ID, Data: []byte(wire.ErrMustEncrypt.Error())})
	case (q.Consistency == wire.Causal || q.Consistency == wire.AtSnapshot) && !e.hasShard():
		g.lane.replies.add(from, wire.Answer{Status: wire.StatusElsewhere, ID: f.ID})
	case q.Consistency == wire.Causal || q.Consistency == wire.AtSnapshot:
		g.startRead(read)
	case epoch == 0 && q.Here:
		g.relayRead(read, q.Mask)
	case epoch == 0:
		g.lane.sendNotice(from, 0, wire.MaxMTU)
	case q.Consistency == wire.Weak:
		// A write is acknowledged before its batch reaches the store. So the read waits until the
		// store covers the commit indexes.
		for log, commit := range e.commits() {
			if q.Mask.Has(log) {
				read.After[log] = commit
			}
		}
		g.startRead(read)
	case wire.FirstCode(q.Ops) == wire.OpRevocations:
		return g.turnstile.Poll(epoch, &from, f.ID, &q, g.lane.now)
	case len(g.reads.waiting) >= maxReads || g.reads.bytes >= maxReadBytes:
		g.refuseRead(&read)
	default:
		var grantedAt time.Time
		if wire.FirstCode(q.Ops) == wire.OpGetToCache {
			grantedAt = g.lane.now
			q.Ops = g.turnstile.Grant(epoch, &from, q.Ops, g.lane.now)
			read.Query = q.Append(nil)
		}
		// The read is void once the epoch ends. The store may then hold a later leader's entries
		// on one log, and still lack earlier ones on another.
		read.After, read.Valid = e.commits(), func() bool { return e.leadership.serving.Load() == epoch }
		g.reads.waiting = append(g.reads.waiting, waitingRead{Read: read, epoch: epoch, grantedAt: grantedAt})
		g.reads.bytes += len(read.Query)
	}
	return nil
}

func (g *group) startRead(read apply.Read) {
	if g.engine.applier.Read(read) {
		g.lane.counters.Queries++
	} else {
		g.refuseRead(&read)
	}
}

func (g *group) refuseRead(read *apply.Read) {
	g.lane.counters.Busy++
	g.lane.replies.add(read.Origin, wire.Answer{Status: wire.StatusBusy, ID: read.ID})
}

// serveReads starts a quorum round for the new reads, and passes on those that are confirmed.
// Those of an earlier epoch are told who leads now.
func (g *group) serveReads() {
	waiting := g.reads.waiting
	if len(waiting) == 0 {
		return
	}
	if waiting[len(waiting)-1].ticket == 0 {
		ticket := g.log.Confirm()
		for i := len(waiting) - 1; i >= 0 && waiting[i].ticket == 0; i-- {
			waiting[i].ticket = ticket
		}
	}
	epoch, confirmed, done := g.engine.leadership.serving.Load(), g.log.Confirmed(), 0
	for ; done < len(waiting); done++ {
		r := &waiting[done]
		if r.epoch == epoch && r.ticket > confirmed {
			break
		}
		if r.grantedAt.Equal(g.lane.now) {
			g.lane.dueBy(g.lane.now)
			break
		}
		if r.epoch == epoch {
			g.startRead(r.Read)
		} else {
			g.lane.sendNotice(r.Origin, 0, wire.MaxMTU)
		}
		g.reads.bytes -= len(r.Query)
	}
	g.reads.waiting = slices.Delete(waiting, 0, done)
	invariant.Assert(len(g.reads.waiting) > 0 || g.reads.bytes == 0, "reads that have left the queue take none of its room")
}
