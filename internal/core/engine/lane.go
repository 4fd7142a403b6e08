package engine

import (
	"net/netip"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/link"
	"github.com/eyewall-io/eyewall/internal/core/seal"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

const (
	// maxReceive bounds the packets of a round. A long round spreads the cost of waking the followers.
	maxReceive = 384
	// drainDelay is how long entries that are already durable in a ring wait before they are
	// written to the flashlog, so that its segments are fuller.
	drainDelay = 25 * time.Millisecond
)

// Lane polls one port of the dataplane, and does all the work of the logs whose packets arrive
// there. It never waits for the store, the disk or another lane.
type Lane struct {
	engine *Engine
	port   *link.Port
	groups []*group
	now    time.Time

	keys    *seal.Endpoint
	cookies *wire.Cookies

	// These are scratch space, so that a round allocates nothing.
	packets    [maxReceive]dataplane.Packet
	spans      []nvm.Span
	head       []byte
	bundled    []wire.Bundled
	bundleHead []byte

	bundles []bundle
	queries queryAssembler
	replies replies
	outbox  outbox
	// stalled says that this lane counts in Engine.stalls.
	stalled bool
	// drainAt is when the rings' entries are due in the flashlog, or zero.
	drainAt time.Time
	// awaitingFlash says that this lane counts in Engine.awaitingFlash.
	awaitingFlash bool
	counters      status.Counters

	// published is the counters as of the last tick, for other threads.
	mu        sync.Mutex
	published status.Counters
}

func newLane(e *Engine, port *link.Port, secret *wire.CookieSecret) *Lane {
	keys := seal.NewEndpoint(e.cfg.keys(), e.cfg.Cluster, e.cfg.Self)
	port.Use(laneKeys{keys})
	return &Lane{engine: e, port: port, keys: keys, cookies: keys.Cookies(secret)}
}

// Port returns the port to wait on between rounds.
func (l *Lane) Port() dataplane.Port { return l.port }

// Poll runs one round. It reports whether packets came, and when the next round
// is due if none do and the port is not woken.
func (l *Lane) Poll(now time.Time) (busy bool, next time.Time) {
	if l.engine.Err() != nil {
		return false, now.Add(time.Second)
	}
	l.now = now
	busy = l.receive()
	ticked := false
	for _, g := range l.groups {
		ticked = g.advance() || ticked
	}
	l.sendBundles()
	l.drain()
	// Followers and the disk work on this round's entries while the last round's are applied.
	l.port.Flush()
	for _, g := range l.groups {
		g.deliver()
	}
	next = l.engine.applier.Poll(now)
	l.transmit()
	if ticked {
		l.tick()
	}
	return busy, l.deadline(next)
}

// deadline returns the earliest of next and the lane's own timers.
func (l *Lane) deadline(next time.Time) time.Time {
	sooner := func(t time.Time) {
		if !t.IsZero() && (next.IsZero() || t.Before(next)) {
			next = t
		}
	}
	sooner(l.drainAt)
	if l.outbox.hasPulls() {
		sooner(l.now)
	}
	for _, g := range l.groups {
		sooner(g.log.Deadline())
	}
	return next
}

// receive handles the packets that have arrived, and reports whether there were any.
func (l *Lane) receive() bool {
	n := l.port.Receive(l.packets[:])
	l.counters.PacketsIn += uint64(n)
	arena := l.engine.cfg.Hardware.arena
	// Bundles go first. A bundle comes to another log's port, so it can be received after a later
	// append that came to the log's own, which would then look like a gap.
	for _, bundles := range [...]bool{true, false} {
		for i := range l.packets[:n] {
			if p := &l.packets[i]; wire.IsBundle(p.Data) == bundles {
				if err := l.handle(p); err != nil {
					countDrop(&l.counters.Drops, err)
				}
			}
		}
	}
	for i := range l.packets[:n] {
		arena.Release(l.packets[i].Buffer)
	}
	return n > 0
}

// handle authenticates a packet and passes it on. Whoever keeps its bytes retains the buffer.
func (l *Lane) handle(p *dataplane.Packet) error {
	h, body, err := l.keys.Open(p.Data)
	if err != nil {
		return err
	}
	if h.Log != p.Queue {
		return wire.ErrForeign
	}
	g := l.engine.groups[h.Log]
	if h.Kind == wire.KindBundle {
		return l.onBundle(h.From, nvm.Span{Buffer: p.Buffer, Data: body})
	}
	if h.Kind == wire.KindPulse {
		l.port.Heard(h.From, h.Log)
	}
	if h.Kind == wire.KindPulse && h.Log == 0 {
		l.engine.announced.hear(h.From, body, l.now)
	}
	if h.Kind.Role() == wire.BetweenReplicas {
		return g.log.Receive(l.now, p.From, h, nvm.Span{Buffer: p.Buffer, Data: body})
	}

	from := apply.Origin{Addr: p.From, Client: h.Sender, Log: h.Log, Seal: l.keys.Client(&h)}
	d := wire.NewDecoder(body)
	first := d.U64() // a hello's nonce, or a cookie
	switch {
	case d.Err() != nil:
		return d.Err()
	case h.Kind == wire.KindHello:
		l.sendNotice(from, first, len(p.Data))
	case !l.cookies.Accepts(first, &h, from.Addr):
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

// drain starts the write of appended entries to the flashlog: at once if anything waits for it,
// and otherwise after drainDelay.
func (l *Lane) drain() {
	entries, urgent := 0, false
	for _, g := range l.groups {
		n, hurry := g.log.Undrained()
		entries, urgent = entries+n, urgent || hurry
	}
	if awaiting := urgent && l.engine.cfg.Hardware.Persister != nil; awaiting != l.awaitingFlash {
		if l.awaitingFlash = awaiting; awaiting {
			l.engine.awaitingFlash.Add(1)
			l.port.Wake() // in case a write ended just before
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
	if e.cfg.Hardware.Persister == nil || e.awaitingFlash.Load() > 0 {
		e.wake()
	}
}

func (l *Lane) send(log int, to netip.AddrPort, head []byte, spans []nvm.Span) {
	l.counters.PacketsOut++
	l.port.Send(log, to, head, spans)
}

func (l *Lane) release(spans []nvm.Span) {
	for _, span := range spans {
		l.engine.cfg.Hardware.arena.Release(span.Buffer)
	}
}

func (l *Lane) tick() {
	l.outbox.expire(l.now)
	l.probePeers()
	l.counters.Drops.Device = l.port.Dropped()
	l.mu.Lock()
	l.published = l.counters
	l.mu.Unlock()
	l.watchDisk()
	if l == l.engine.lanes[0] {
		l.engine.watchdog.tick(l.now)
	}
}
