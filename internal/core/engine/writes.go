package engine

import (
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/cache/grants"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// burst is the requests that one round received for one log, in the buffers
// that they arrived in. It becomes one entry.
type burst struct {
	spans   []nvm.Span
	origins []apply.Origin
	mask    wire.Mask
}

func (b *burst) add(from apply.Origin, item nvm.Span, mask wire.Mask) {
	b.spans, b.origins, b.mask = append(b.spans, item), append(b.origins, from), b.mask|mask
}

func (b *burst) reset() { *b = burst{spans: b.spans[:0], origins: b.origins[:0]} }

// proposal is an entry that was proposed here, with the clients to answer once it commits.
type proposal struct {
	index, term uint64
	origins     []apply.Origin
	at          time.Time
}

// proposals is a log's proposals that have yet to commit, in the order of their indexes.
type proposals []proposal

// add also drops the proposals from p's index on, which another leader has overwritten.
func (ps *proposals) add(p proposal) {
	n := len(*ps)
	for n > 0 && (*ps)[n-1].index >= p.index {
		n--
	}
	*ps = append((*ps)[:n], p)
}

// take drops the proposals up to a committed entry, and returns the entry's own, if it has one.
// The term must match too, or clients would get the answers to another leader's entry.
func (ps *proposals) take(index, term uint64) (proposal, bool) {
	for len(*ps) > 0 && (*ps)[0].index <= index {
		p := (*ps)[0]
		(*ps)[0], *ps = proposal{}, (*ps)[1:]
		if p.index == index && p.term == term {
			return p, true
		}
	}
	return proposal{}, false
}

// gapFilter turns away a request that arrives after an earlier one of its session was
// lost. The state machine would refuse it anyway, so this only saves logging it, and
// may forget a session whenever another takes its slot.
type gapFilter [512]struct{ session, next uint64 }

// admit reports whether a request may be in order, and if so expects the one after it.
func (f *gapFilter) admit(r *wire.Request) bool {
	slot := &f[r.Session%uint64(len(f))]
	if slot.session != r.Session {
		slot.session, slot.next = r.Session, r.Seq
	}
	if r.Seq > max(slot.next, r.Acked+1) {
		return false
	}
	slot.next = max(slot.next, r.Seq+1)
	return true
}

// expected is the seq that a request which was not admitted has to wait for.
func (f *gapFilter) expected(r *wire.Request) uint64 {
	return max(f[r.Session%uint64(len(f))].next, r.Acked+1)
}

// undo takes back the admission of a request that did not enter the log.
func (f *gapFilter) undo(r *wire.Request) {
	if slot := &f[r.Session%uint64(len(f))]; slot.session == r.Session {
		slot.next = min(slot.next, r.Seq)
	}
}

func parseWrite(item []byte) (wire.Request, error) {
	kind, fields, rest, err := wire.CutItem(item)
	// The bytes are logged as they are, so any other item would let a client forge a stamp or a membership.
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
		r.Mask != 0 && (r.More || r.Mask&^e.leadership.all != 0 || r.Mask.Home() != g.index) {
		return wire.ErrMalformed
	}
	// A replica of the first release would skip a marked request.
	marks := from.Seal.Marks
	if r.Marks != 0 || !marks.Allows(r.Session) || marks != 0 && e.Level() < wire.Level2 {
		return wire.ErrMalformed
	}
	marks.AddTo(item.Data)
	if len(g.burst.spans) >= g.maxBurst {
		g.advanceLog()
		g.submitBurst()
	}
	switch epoch := e.leadership.serving.Load(); {
	case epoch == 0:
		g.lane.sendNotice(from, 0, wire.MaxMTU)
	case e.waitsForWitness(&r, marks):
		g.lane.counters.Busy++
		g.lane.replies.add(from, wire.Answer{Status: wire.StatusWitnessFull, ID: r.Session, Seq: r.Seq, Aux: uint64(e.FullWitness())})
	case !g.gaps.admit(&r):
		g.lane.replies.add(from, wire.Answer{Status: wire.StatusGap, ID: r.Session, Seq: r.Seq, Aux: g.gaps.expected(&r)})
	default:
		switch g.turnstile.Admit(epoch, &from, &r, item.Data, g.lane.now) {
		case grants.Pass:
			e.cfg.Hardware.arena.Retain(item.Buffer)
			g.burst.add(from, item, r.Mask)
		case grants.Full:
			g.refuseWrite(from, &r)
		case grants.Wait:
		}
	}
	return nil
}

func (g *group) refuseWrite(from apply.Origin, r *wire.Request) {
	g.gaps.undo(r)
	g.lane.counters.Busy++
	g.lane.replies.add(from, wire.Answer{Status: wire.StatusBusy, ID: r.Session, Seq: r.Seq})
}

// submitBurst proposes the round's burst, or tells its clients to back off.
func (g *group) submitBurst() {
	b := &g.burst
	// Parts go first, to keep a session's requests in order.
	noParts := g.proposeParts()
	if len(b.spans) == 0 {
		return
	}
	invariant.Assert(len(b.origins) == len(b.spans), "each request of a burst has one client to answer")
	taken := noParts && !g.engine.storeBelowLevel() && g.engine.Serving() && g.log.Room()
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
		g.refuseWrite(b.origins[i], &r)
	}
	g.lane.release(b.spans)
	b.reset()
}

// propose appends an entry made of a preamble, the leader's own item if any, and a burst. If it
// succeeds, the log takes over the burst's buffers, and its origins must not be reused.
func (g *group) propose(b *burst, item func([]byte) []byte) bool {
	return g.proposeAs(g.log.Propose, b, item)
}

func (g *group) proposeAs(propose func([]nvm.Span) (uint64, bool), b *burst, item func([]byte) []byte) bool {
	lane, arena := g.lane, g.engine.cfg.Hardware.arena
	var buffer [1]nvm.Buffer
	if !g.hasTime() || arena.Alloc(buffer[:]) == 0 {
		return false
	}
	wall := g.entryTime()
	preamble := wire.Preamble{Time: wall.UnixMilli(), Commit: g.engine.commits(), Hybrid: g.stampEntry(wall), HoldsExpiry: g.holdsExpiry()}
	head := preamble.Append(arena.Bytes(buffer[0])[:0])
	if item != nil {
		head = item(head)
	}
	invariant.Assert(len(head) <= wire.MaxChunk(g.engine.cfg.MTU), "the leader's own items fit in one datagram")
	lane.spans = append(append(lane.spans[:0], nvm.Span{Buffer: buffer[0], Data: head}), b.spans...)
	index, ok := propose(lane.spans)
	if !ok {
		arena.Release(buffer[0])
		return false
	}
	if g.proposedAt = lane.now; preamble.Hybrid != 0 {
		g.stamper.Proposed(index)
	}
	if len(b.origins) > 0 {
		g.proposals.add(proposal{index, g.log.Term(), b.origins, lane.now})
	}
	return true
}
