package engine

import (
	"net/netip"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/readindex"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// This file carries the questions and answers of package readindex, which explains them.

// executionPoll is how soon a lane looks again at a question that waits for another lane to execute.
const executionPoll = 200 * time.Microsecond

// relayRead queues a read on a replica that does not serve.
func (g *group) relayRead(read apply.Read, mask wire.Mask) {
	e := g.engine
	switch {
	case mask != 1<<g.index || !e.hasShard() || e.Level() < wire.Level2:
		g.lane.replies.add(read.Origin, wire.Answer{Status: wire.StatusElsewhere, ID: read.ID})
	case !g.relayed.Add(g.lane.now, read):
		g.refuseRead(&read)
	default:
		g.relaying = true
	}
}

func (g *group) onReadIndex(h *wire.Header, from netip.AddrPort, body []byte) error {
	r, err := wire.ParseReadIndex(body)
	switch epoch := g.engine.leadership.serving.Load(); {
	case err != nil:
	case h.Kind == wire.KindIndex:
		g.relayed.OnIndex(r, g.startRead)
	case epoch != 0:
		r.Index = g.commit.Load()
		g.questions.Add(readindex.Question{From: h.From, Addr: from, ReadIndex: r, Epoch: epoch})
	}
	return err
}

// holdAnswer reports whether it has taken an answer that must wait for the leader. Any thread may call it.
func (e *Engine) holdAnswer(to apply.Origin, a *wire.Answer, token *wire.Vector) bool {
	if !to.Relayed || a.Status != wire.StatusDone {
		return false
	}
	g := e.groups[to.Log]
	if !g.relayed.Hold(readindex.Held{To: to, Answer: *a, Token: *token}) {
		*a = wire.Answer{Status: wire.StatusBusy, Log: a.Log, ID: a.ID}
		return false
	}
	g.lane.wake()
	return true
}

// exchangeIndexes does both sides' work for a round, once its entries have been executed.
func (g *group) exchangeIndexes() {
	e, l := g.engine, g.lane
	if !g.questions.Idle() {
		executed := e.executed(g.index)
		if g.questions.Answer(g.log, executed, e.leadership.serving.Load(), func(q *readindex.Question) {
			g.sendIndex(wire.KindIndex, q.From, q.Addr, q.ReadIndex)
		}) {
			l.dueBy(l.now.Add(executionPoll))
		}
	}
	if !g.relaying {
		return
	}
	g.relayed.Release(l.now, l.now.Add(-e.cfg.ElectionTimeout), func(h *readindex.Held) {
		h.To.Relayed = false
		e.answer(h.To, h.Answer, &h.Token)
	})
	if question, due := g.relayed.Ask(l.ticked); !due {
		return
	} else if leader, known := g.log.Members().Find(e.Leader()); known && leader.ID != e.cfg.Self {
		g.sendIndex(wire.KindAskIndex, leader.ID, leader.LogAddr(e.cfg.queueOf(g.index)), question)
	}
}

func (g *group) sendIndex(kind wire.Kind, to uint16, addr netip.AddrPort, r wire.ReadIndex) {
	g.lane.head = r.Append(wire.Begin(g.lane.head))
	g.Send(addr, wire.Header{Kind: kind, Log: g.index, From: g.engine.cfg.Self, To: to}, g.lane.head, nil)
}
