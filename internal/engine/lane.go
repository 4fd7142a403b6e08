package engine

import (
	"net/netip"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/apply"
	"github.com/eyewall-io/eyewall/internal/status"
	"github.com/eyewall-io/eyewall/internal/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

const (
	// maxReceive bounds a round. A long one spreads the cost of waking the followers.
	maxReceive = 384
	// drainDelay is how long entries that are safe in a ring wait for a fuller segment.
	drainDelay = 25 * time.Millisecond
)

// Lane polls one port and runs its logs to completion. It never waits for the
// store, the disk or another lane.
type Lane struct {
	engine *Engine
	port   dataplane.Port
	groups []*group
	now    time.Time

	opener     *wire.Opener
	cookies    *wire.Cookies
	toClients  *wire.Sealer
	toReplicas *wire.Sealer

	packets    [maxReceive]dataplane.Packet
	spans      []nvm.Span
	head       []byte
	bundles    []bundle
	bundled    []wire.Bundled
	bundleHead []byte
	partials   []partial
	replies    replies
	outbox     outbox
	pulls      []waitingPull
	watch      watch
	// drainAt is when the rings' entries are due in the flashlog, or zero.
	drainAt time.Time
	// hurried says that something waits for the flashlog, though there are rings.
	hurried  bool
	counters status.Counters

	mu        sync.Mutex
	published status.Counters
}

func newLane(e *Engine, port dataplane.Port, mint *wire.Mint) *Lane {
	id := &e.cfg.Identity
	opener := wire.NewReplicaOpener(id.Cluster, id.Self, id.ClientKey, id.ReplicaKey)
	return &Lane{
		engine: e, port: port, opener: opener, cookies: mint.Cookies(opener),
		toClients:  wire.NewSealer(id.Cluster, id.ClientKey, wire.ToClient),
		toReplicas: wire.NewSealer(id.Cluster, id.ReplicaKey, wire.BetweenReplicas),
	}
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

func (l *Lane) deadline(next time.Time) time.Time {
	sooner := func(t time.Time) {
		if !t.IsZero() && (next.IsZero() || t.Before(next)) {
			next = t
		}
	}
	sooner(l.drainAt)
	if len(l.pulls) > 0 {
		sooner(l.now)
	}
	for _, g := range l.groups {
		sooner(g.log.Deadline())
	}
	return next
}

func (l *Lane) receive() bool {
	n := l.port.Receive(l.packets[:])
	l.counters.PacketsIn += uint64(n)
	arena := l.engine.cfg.Hardware.arena
	// Bundles go first: a log's later appends may have come to its own port.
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

func (l *Lane) handle(p *dataplane.Packet) error {
	h, body, err := l.opener.Open(p.Data)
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
	if h.Kind == wire.KindPulse && h.Log == 0 {
		l.engine.announced.hear(h.From, body, l.now)
	}
	if h.Kind.Role() == wire.BetweenReplicas {
		return g.log.Receive(l.now, p.From, h, nvm.Span{Buffer: p.Buffer, Data: body})
	}

	from := apply.Origin{Addr: p.From, Client: h.Sender, Log: h.Log}
	d := wire.NewDecoder(body)
	first := d.U64() // a hello's nonce, or a cookie
	switch {
	case d.Err() != nil:
		return d.Err()
	case h.Kind == wire.KindHello:
		l.notify(from, first, len(p.Data))
	case !l.cookies.Honours(first, &h, from.Addr):
		l.notify(from, 0, len(p.Data))
	case h.Kind == wire.KindWrite:
		return g.onWrite(from, nvm.Span{Buffer: p.Buffer, Data: d.Rest()})
	case h.Kind == wire.KindRead:
		return g.onRead(from, d.Rest())
	case h.Kind == wire.KindPull:
		return l.onPull(from, d.Rest())
	default:
		return wire.ErrMalformed
	}
	return nil
}

// drain starts the flashlog's write: at once if a reply may be waiting for it.
func (l *Lane) drain() {
	entries, urgent := 0, false
	for _, g := range l.groups {
		n, hurry := g.log.Undrained()
		entries, urgent = entries+n, urgent || hurry
	}
	if hurried := urgent && l.engine.cfg.Hardware.Persister != nil; hurried != l.hurried {
		if l.hurried = hurried; hurried {
			l.engine.hurried.Add(1)
			l.port.Wake() // in case a write ended just before
		} else {
			l.engine.hurried.Add(-1)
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

// drained is called when a flashlog write ends. With rings, the lanes mostly notice soon enough.
func (e *Engine) drained() {
	if e.cfg.Hardware.Persister == nil || e.hurried.Load() > 0 {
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
	l.counters.Drops.Device = l.port.Dropped()
	l.mu.Lock()
	l.published = l.counters
	l.mu.Unlock()
	l.watchDisk()
	if l == l.engine.lanes[0] {
		l.keepHouse()
	}
}
