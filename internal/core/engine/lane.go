package engine

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/link"
	"github.com/eyewall-io/eyewall/internal/core/seal"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

const (
	// maxReceive bounds the packets of a round. A long round spreads the cost of waking the followers.
	maxReceive = 384
	// maxSleep is the time between the rounds of a lane that has nothing to run.
	maxSleep = time.Second
)

// Lane polls one port of the dataplane, and does all the work of the logs whose packets arrive
// there, whatever their shards. It never waits for the store, the disk or another lane.
type Lane struct {
	hw   *Hardware
	port *link.Port

	keys    *seal.Endpoint
	cookies *wire.Cookies

	// round is held for each round, so that an engine can leave between two.
	round sync.Mutex
	seats []*seat // by shard
	now   time.Time
	// share is how many buffers each log may hold in this round.
	share int
	// strays counts the packets that are no shard's, while there is no seat to count them.
	strays status.Counters

	// These are scratch space, so that a round allocates nothing.
	active     []*seat
	packets    [maxReceive]dataplane.Packet
	spans      []nvm.Span
	head       []byte
	bundled    []wire.Bundled
	bundleHead []byte
}

func newLane(hw *Hardware, cfg *Config, port *link.Port, secret *wire.CookieSecret) *Lane {
	keys := seal.NewEndpoint(cfg.keys(), cfg.Cluster, 0)
	port.Use(laneKeys{keys})
	return &Lane{hw: hw, port: port, keys: keys, cookies: keys.Cookies(secret)}
}

// Port returns the port to wait on between rounds.
func (l *Lane) Port() dataplane.Port { return l.port }

func (l *Lane) setSeats(seats []*seat) {
	l.round.Lock()
	defer l.round.Unlock()
	l.seats = seats
	clear(l.active[:cap(l.active)])
}

// Poll runs one round, for the engines that have packets, have been woken or have a timer due. It
// reports whether packets came, and when the next round is due if none do and the port is not woken.
func (l *Lane) Poll(now time.Time) (busy bool, next time.Time) {
	l.round.Lock()
	defer l.round.Unlock()
	l.now, l.share = now, l.hw.shareNow()
	busy = l.receive()
	l.active = l.active[:0]
	for _, s := range l.seats {
		if s.takeTurn() {
			s.advance()
			l.active = append(l.active, s)
		}
	}
	// Followers and the disk work on this round's entries while the last round's are applied.
	l.port.Flush()
	ticked := len(l.active) == 0
	for _, s := range l.active {
		ticked = s.finish() || ticked
	}
	if ticked {
		l.port.Advance(now) // only now, so that probes wake no idle lane
	}
	l.port.Flush()

	next = now.Add(maxSleep)
	for _, s := range l.seats {
		if s.due.Before(next) {
			next = s.due
		}
	}
	return busy, next
}

// receive handles the packets that have arrived, and reports whether there were any.
func (l *Lane) receive() bool {
	n := l.port.Receive(l.packets[:])
	// Bundles go first. A bundle comes to another log's port, so it can be received after a later
	// append that came to the log's own, which would then look like a gap.
	for _, bundles := range [...]bool{true, false} {
		for i := range l.packets[:n] {
			if p := &l.packets[i]; wire.IsBundle(p.Data) == bundles {
				s, err := l.dispatch(p)
				counters := l.countersOf(s)
				if counters.PacketsIn++; err != nil {
					countDrop(&counters.Drops, err)
				}
			}
		}
	}
	for i := range l.packets[:n] {
		l.hw.arena.Release(l.packets[i].Buffer)
	}
	return n > 0
}

// countersOf returns a seat's counters. What is no seat's counts at the first, so that shards' counters add up.
func (l *Lane) countersOf(s *seat) *status.Counters {
	switch {
	case s != nil:
		return &s.counters
	case len(l.seats) > 0:
		return &l.seats[0].counters
	}
	return &l.strays
}

// dispatch authenticates a packet, and passes it to its shard's seat, which it returns. Whoever keeps
// its bytes retains the buffer.
func (l *Lane) dispatch(p *dataplane.Packet) (*seat, error) {
	h, body, err := l.keys.Open(p.Data)
	if err != nil {
		return nil, err
	}
	if h.Kind == wire.KindLocate {
		return nil, l.onLocate(p, &h, body)
	}
	i, held := slices.BinarySearchFunc(l.seats, h.Shard, func(s *seat, shard uint16) int { return cmp.Compare(s.shard, shard) })
	if !held {
		return nil, nil // shards come and go, and their peers and clients find out by the silence
	}
	s := l.seats[i]
	cfg := &s.engine.cfg
	switch {
	case h.To != cfg.Self || h.Log >= cfg.Logs || cfg.queueOf(h.Log) != p.Queue:
		return s, wire.ErrForeign
	case s.engine.Err() != nil:
		return s, nil
	}
	s.received = true
	return s, s.handle(p, &h, body)
}
