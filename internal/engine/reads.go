package engine

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/apply"
	"github.com/eyewall-io/eyewall/internal/wire"
)

const (
	// maxReads bounds the linearizable reads that wait for a quorum, per log, and maxReadBytes their queries.
	maxReads     = 2048
	maxReadBytes = 8 << 20
	// maxPartial bounds the half-received queries, per lane.
	maxPartial = 32
)

// reads is the linearizable reads that wait for a quorum round. Those that
// arrive in one round share one.
type reads struct {
	waiting []waitingRead
	bytes   int
}

type waitingRead struct {
	apply.Read
	epoch, ticket uint64
}

// partial is a query of which some fragments have come.
type partial struct {
	client, id uint64
	query      []byte
	have       []bool
}

// joinQuery returns a query, once all of its fragments have come.
func (l *Lane) joinQuery(client uint64, f wire.Fragment) (query []byte, whole bool, err error) {
	size := wire.MaxFragment(l.engine.cfg.MTU)
	if f.Count != (f.Total+size-1)/size || len(f.Data) != min(size, f.Total-f.Index*size) {
		return nil, false, wire.ErrMalformed
	}
	if f.Count == 1 {
		return slices.Clone(f.Data), true, nil
	}
	i := slices.IndexFunc(l.partials, func(p partial) bool { return p.client == client && p.id == f.ID && len(p.query) == f.Total })
	if i < 0 {
		if len(l.partials) == maxPartial {
			l.partials = slices.Delete(l.partials, 0, 1)
		}
		i = len(l.partials)
		l.partials = append(l.partials, partial{client, f.ID, make([]byte, f.Total), make([]bool, f.Count)})
	}
	p := l.partials[i]
	copy(p.query[f.Index*size:], f.Data)
	if p.have[f.Index] = true; slices.Contains(p.have, false) {
		return nil, false, nil
	}
	l.partials = slices.Delete(l.partials, i, i+1)
	return p.query, true, nil
}

func (g *group) onRead(from apply.Origin, body []byte) error {
	e := g.engine
	f, err := wire.ParseFragment(body)
	if err != nil {
		return err
	}
	query, whole, err := g.lane.joinQuery(from.Client, f)
	if !whole {
		return err
	}
	q, err := wire.ParseQuery(query)
	if err != nil || q.Mask&^e.office.all != 0 {
		return wire.ErrMalformed
	}
	read := apply.Read{Origin: from, ID: f.ID, Query: query}
	epoch := e.office.serving.Load()
	switch {
	case q.Consistency == wire.Causal || q.Consistency == wire.AtSnapshot:
		g.startRead(read)
	case epoch == 0:
		g.lane.notify(from, 0, wire.MaxMTU)
	case q.Consistency == wire.Weak:
		// A write is acknowledged before its batch reaches the store.
		for log, commit := range e.commits() {
			if q.Mask.Has(log) {
				read.After[log] = commit
			}
		}
		g.startRead(read)
	case len(g.reads.waiting) >= maxReads || g.reads.bytes >= maxReadBytes:
		g.refuseRead(&read)
	default:
		// A state that includes a later leader's entries may lack earlier ones on other logs.
		read.After, read.Valid = e.commits(), func() bool { return e.office.serving.Load() == epoch }
		g.reads.waiting = append(g.reads.waiting, waitingRead{Read: read, epoch: epoch})
		g.reads.bytes += len(query)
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
	g.lane.reply(read.Origin, wire.Answer{Status: wire.StatusBusy, ID: read.ID})
}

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
	epoch, confirmed, done := g.engine.office.serving.Load(), g.log.Confirmed(), 0
	for ; done < len(waiting); done++ {
		r := &waiting[done]
		if r.epoch == epoch && r.ticket > confirmed {
			break
		}
		if r.epoch == epoch {
			g.startRead(r.Read)
		} else {
			g.lane.notify(r.Origin, 0, wire.MaxMTU)
		}
		g.reads.bytes -= len(r.Query)
	}
	g.reads.waiting = slices.Delete(waiting, 0, done)
}
