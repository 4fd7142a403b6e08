package engine

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// drainDelay is how long entries that are already durable in a ring wait before they are
// written to the flashlog, so that its segments are fuller.
const drainDelay = 25 * time.Millisecond

// seat is one engine's place on one lane: its logs there, and their clients' queries and answers.
type seat struct {
	*Lane
	engine *Engine
	shard  uint16
	groups []*group

	// The seat gets a turn in a round if it has been woken, has received a packet or is due.
	woken    atomic.Bool
	received bool
	due      time.Time
	// ticked says that a log has ticked in this round, and pulsed that a peer's pulse has come.
	ticked, pulsed bool

	bundles []bundle
	queries queryAssembler
	replies replies
	outbox  outbox
	// stalled says that this seat counts in Engine.stalls.
	stalled bool
	// drainAt is when the rings' entries are due in the flashlog, or zero.
	drainAt time.Time
	// awaitingFlash says that this seat counts in Engine.awaitingFlash.
	awaitingFlash bool
	counters      status.Counters

	// published is the counters as of the last tick, for other threads.
	mu        sync.Mutex
	published status.Counters
}

// seatOn returns the engine's seat on a lane, and makes it if need be.
func (e *Engine) seatOn(lane *Lane) *seat {
	for _, s := range e.seats {
		if s.Lane == lane {
			return s
		}
	}
	s := &seat{Lane: lane, engine: e, shard: e.cfg.Shard}
	e.seats = append(e.seats, s)
	return s
}

// wake asks for a turn soon. Any thread may call it.
func (l *seat) wake() {
	l.woken.Store(true)
	l.port.Wake()
}

// takeTurn reports whether the seat runs in this round.
func (l *seat) takeTurn() bool {
	woken := l.woken.Load() && l.woken.Swap(false)
	if !woken && !l.received && l.now.Before(l.due) {
		return false
	}
	l.received, l.due = false, l.now.Add(maxSleep)
	return l.engine.Err() == nil
}

// advance is the first half of a turn, which gives the followers and the disk their work.
func (l *seat) advance() {
	l.ticked = false
	for _, g := range l.groups {
		l.ticked = g.advance() || l.ticked
	}
	l.sendBundles()
	l.drain()
}

// finish is the second half, which applies entries and answers clients. It reports whether a log ticked.
func (l *seat) finish() (ticked bool) {
	for _, g := range l.groups {
		g.deliver()
	}
	l.dueBy(l.engine.applier.Poll(l.now))
	for _, g := range l.groups {
		g.exchangeIndexes()
	}
	l.transmit()
	if l.ticked {
		l.tick()
	}
	l.dueBy(l.drainAt)
	if l.outbox.hasPulls() {
		l.dueBy(l.now)
	}
	for _, g := range l.groups {
		l.dueBy(g.log.Deadline())
	}
	return l.ticked
}

// dueBy brings the next turn forward to t, unless that is zero.
func (l *seat) dueBy(t time.Time) {
	if !t.IsZero() && t.Before(l.due) {
		l.due = t
	}
}

// handle takes an authenticated packet for one of the seat's logs.
func (l *seat) handle(p *dataplane.Packet, h *wire.Header, body []byte) error {
	g := l.engine.groups[h.Log]
	if h.Kind == wire.KindBundle {
		return l.onBundle(h.From, nvm.Span{Buffer: p.Buffer, Data: body})
	}
	if h.Kind == wire.KindAskIndex || h.Kind == wire.KindIndex {
		return g.onReadIndex(h, p.From, body)
	}
	if h.Kind == wire.KindAskClock || h.Kind == wire.KindClock {
		return g.onClock(h, p.From, body)
	}
	if h.Kind == wire.KindPulse {
		l.onPulse(h, p.Queue, body)
	}
	if h.Kind.Role() == wire.BetweenReplicas {
		return g.log.Receive(l.now, p.From, *h, nvm.Span{Buffer: p.Buffer, Data: body})
	}

	from := apply.Origin{Addr: p.From, Client: h.Sender, Log: h.Log, Seal: l.keys.Client(h)}
	d := wire.NewDecoder(body)
	first := d.U64() // a hello's nonce, or a cookie
	switch {
	case d.Err() != nil:
		return d.Err()
	case h.Kind == wire.KindHello:
		l.sendNotice(from, first, len(p.Data))
	case !l.cookies.Accepts(first, h, from.Addr):
		l.sendNotice(from, 0, len(p.Data))
	case h.Kind == wire.KindWrite:
		return g.onWrite(from, nvm.Span{Buffer: p.Buffer, Data: d.Rest()})
	case h.Kind == wire.KindRead:
		return g.onRead(from, d.Rest())
	case h.Kind == wire.KindPull:
		return l.outbox.onPull(from, d.Rest(), l.now)
	default:
		return wire.ErrMalformed
	}
	return nil
}

func (l *seat) onPulse(h *wire.Header, queue int, body []byte) {
	l.pulsed = true
	if m, ok := l.engine.Members().Find(h.From); ok {
		l.port.Heard(m.HostID(), queue)
	}
	if h.Log == 0 {
		l.engine.announced.hear(h.From, body, l.now)
		l.engine.heard(h.From)
	}
}

// drain starts the write of appended entries to the flashlog: at once if anything waits for it,
// and otherwise after drainDelay.
func (l *seat) drain() {
	entries, urgent := 0, false
	for _, g := range l.groups {
		n, hurry := g.log.Undrained()
		entries, urgent = entries+n, urgent || hurry
	}
	if awaiting := urgent && l.engine.rings != nil; awaiting != l.awaitingFlash {
		if l.awaitingFlash = awaiting; awaiting {
			l.engine.awaitingFlash.Add(1)
			l.wake() // in case a write ended just before
		} else {
			l.engine.awaitingFlash.Add(-1)
		}
	}
	switch {
	case urgent || !l.drainAt.IsZero() && !l.now.Before(l.drainAt):
		l.engine.flash.Submit()
		l.drainAt = time.Time{}
	case entries > 0 && l.drainAt.IsZero():
		l.drainAt = l.now.Add(drainDelay)
	}
}

// drained is called when a flashlog write ends. With rings a commit does not wait for that, so the
// lanes are woken only if one has asked.
func (e *Engine) drained() {
	if e.seated.Load() && e.rings == nil || e.awaitingFlash.Load() > 0 {
		e.wake()
	}
}

func (l *seat) send(log int, to netip.AddrPort, head []byte, spans []nvm.Span) {
	l.counters.PacketsOut++
	l.port.Send(l.engine.cfg.queueOf(log), to, head, spans)
}

func (l *seat) release(spans []nvm.Span) {
	for _, span := range spans {
		l.hw.arena.Release(span.Buffer)
	}
}

func (l *seat) tick() {
	l.outbox.expire(l.now)
	l.watchPeers()
	if l.counters.Drops.Device = 0; l == l.seats[0] {
		l.counters.Drops.Device = l.port.Dropped()
	}
	l.mu.Lock()
	l.published = l.counters
	l.mu.Unlock()
	l.watchDisk()
	if l == l.engine.seats[0] {
		l.engine.watchdog.tick(l.now)
	}
}
