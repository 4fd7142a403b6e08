package engine

import (
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/apply"
	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// burst is the requests that one round received for one log, in the buffers
// that they arrived in. It becomes one entry.
type burst struct {
	spans   []nvm.Span
	origins []apply.Origin
	mask    wire.Mask
}

func (b *burst) reset() { *b = burst{spans: b.spans[:0], origins: b.origins[:0]} }

type proposal struct {
	index, term uint64
	origins     []apply.Origin
	at          time.Time
}

// turns remembers, as far as it can, the next request of each session. It only
// saves the log from requests that the state machine would refuse as gaps.
type turns [512]struct{ session, next uint64 }

func (t *turns) admit(r *wire.Request) bool {
	turn := &t[r.Session%uint64(len(t))]
	if turn.session != r.Session {
		turn.session, turn.next = r.Session, r.Seq
	}
	if r.Seq > max(turn.next, r.Acked+1) {
		return false
	}
	turn.next = max(turn.next, r.Seq+1)
	return true
}

// expected is the seq that a request which was not admitted has to wait for.
func (t *turns) expected(r *wire.Request) uint64 {
	return max(t[r.Session%uint64(len(t))].next, r.Acked+1)
}

func (t *turns) refuse(r *wire.Request) {
	if turn := &t[r.Session%uint64(len(t))]; turn.session == r.Session {
		turn.next = min(turn.next, r.Seq)
	}
}

func parseWrite(item []byte) (wire.Request, error) {
	kind, fields, rest, err := wire.CutItem(item)
	// Any other item would let a client pose as the leader.
	if err != nil || kind != wire.ItemRequest || len(rest) > 0 {
		return wire.Request{}, wire.ErrMalformed
	}
	return wire.ParseRequest(fields)
}

// onWrite adds a request to the burst, and retains its buffer if it does.
func (g *group) onWrite(from apply.Origin, item nvm.Span) error {
	e := g.engine
	r, err := parseWrite(item.Data)
	if err != nil || len(item.Data) > wire.MaxChunk(e.cfg.MTU) ||
		r.Mask != 0 && (r.More || r.Mask&^e.office.all != 0 || r.Mask.Home() != g.index) {
		return wire.ErrMalformed
	}
	if len(g.burst.spans) == g.maxBurst {
		g.drive()
		g.submitBurst()
	}
	switch {
	case !e.Serving():
		g.lane.notify(from, 0, wire.MaxMTU)
	case !g.turns.admit(&r):
		g.lane.reply(from, wire.Answer{Status: wire.StatusGap, ID: r.Session, Seq: r.Seq, Aux: g.turns.expected(&r)})
	default:
		e.cfg.Hardware.arena.Retain(item.Buffer)
		b := &g.burst
		b.spans, b.origins, b.mask = append(b.spans, item), append(b.origins, from), b.mask|r.Mask
	}
	return nil
}

// submitBurst proposes the round's burst, or tells its clients to back off.
func (g *group) submitBurst() {
	b := &g.burst
	// Parts go first, to keep a session's requests in order.
	noParts := g.proposeParts()
	if len(b.spans) == 0 {
		return
	}
	taken := noParts && !g.engine.owesLevel() && g.engine.Serving() && g.log.Room()
	if taken {
		// The origins are kept until the entry commits, and the next round reuses b.
		kept := burst{spans: b.spans, origins: slices.Clone(b.origins), mask: b.mask}
		if b.mask.Several() {
			taken = g.launchGang(&kept, nil)
			g.proposeParts()
		} else {
			taken = g.propose(&kept, nil)
		}
	}
	counters := &g.lane.counters
	if taken {
		counters.Requests += uint64(len(b.spans))
		observe(&counters.Burst, uint64(len(b.spans)))
		b.reset()
		return
	}
	for i, span := range b.spans {
		r, _ := parseWrite(span.Data) // it parsed on arrival
		g.turns.refuse(&r)
		g.lane.reply(b.origins[i], wire.Answer{Status: wire.StatusBusy, ID: r.Session, Seq: r.Seq})
	}
	counters.Busy += uint64(len(b.spans))
	g.lane.release(b.spans)
	b.reset()
}

// propose appends an entry of a preamble, one more item if any, and a burst. If
// it succeeds, the log has the burst's buffers and origins.
func (g *group) propose(b *burst, item func([]byte) []byte) bool {
	return g.proposeAs(g.log.Propose, b, item)
}

func (g *group) proposeAs(propose func([]nvm.Span) (uint64, bool), b *burst, item func([]byte) []byte) bool {
	lane, arena := g.lane, g.engine.cfg.Hardware.arena
	var buffer [1]nvm.Buffer
	if arena.Alloc(buffer[:]) == 0 {
		return false
	}
	preamble := wire.Preamble{Time: lane.now.UnixMilli(), Commit: g.engine.commits()}
	head := preamble.Append(arena.Bytes(buffer[0])[:0])
	if item != nil {
		head = item(head)
	}
	lane.spans = append(append(lane.spans[:0], nvm.Span{Buffer: buffer[0], Data: head}), b.spans...)
	index, ok := propose(lane.spans)
	if !ok {
		arena.Release(buffer[0])
		return false
	}
	g.steering.proposedAt = lane.now
	if len(b.origins) > 0 {
		for n := len(g.proposals); n > 0 && g.proposals[n-1].index >= index; n-- {
			g.proposals = g.proposals[:n-1] // superseded under another leader
		}
		g.proposals = append(g.proposals, proposal{index, g.log.Term(), b.origins, lane.now})
	}
	return true
}

// originsOf returns whom to answer for a committed entry, if it was proposed here.
func (g *group) originsOf(e consensus.Entry) []apply.Origin {
	for len(g.proposals) > 0 && g.proposals[0].index <= e.Index {
		p := g.proposals[0]
		g.proposals[0], g.proposals = proposal{}, g.proposals[1:]
		if p.index == e.Index && p.term == e.Term {
			observeSince(&g.lane.counters.Latency, p.at, g.now)
			return p.origins
		}
	}
	return nil
}
