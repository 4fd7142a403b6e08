// Package shortcut lets a DPDK host's own clients reach it. They use kernel UDP, and what the kernel
// sends out of a device never comes back in, so they could reach every host but their own. Their
// datagrams to that one are passed in memory instead, and so are the answers.
//
// The kernel may have no route to the other hosts either. So the clients that a host cannot do without,
// for repair and for shards, reach those through its first lane.
//
// It behaves as a network does: it copies, and drops what it has no room for.
package shortcut

import (
	"bytes"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// maxQueued bounds the datagrams that wait for one port.
const maxQueued = 4096

// inside is the address from which the host sees its own clients. No datagram on a wire has it.
var inside = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// Switch joins one host and its clients. The zero value is ready, and is safe for concurrent use.
type Switch struct {
	host atomic.Pointer[host]

	mu sync.Mutex
	// clients has each at one less than its port number. carried is those whose traffic the host carries.
	clients, carried []*port
}

type host struct {
	dataplane.Config
	lanes []*port
}

// Host wraps the host's driver.
func (s *Switch) Host(driver dataplane.Driver) dataplane.Driver {
	return func(c dataplane.Config) ([]dataplane.Port, error) {
		ports, err := driver(c)
		if err != nil {
			return nil, err
		}
		h := &host{Config: c}
		for i, outer := range ports {
			lane := &port{Port: outer, arena: c.Arena, route: func(queue int, to netip.AddrPort) (*port, datagram) {
				if to.Addr() != inside {
					return nil, datagram{}
				}
				return s.client(to.Port()), datagram{from: netip.AddrPortFrom(c.Addr.Addr(), c.Addr.Port()+uint16(queue))}
			}}
			h.lanes, ports[i] = append(h.lanes, lane), lane
		}
		h.lanes[0].divert = s.divert
		s.host.Store(h)
		return ports, nil
	}
}

func (s *Switch) client(number uint16) *port {
	s.mu.Lock()
	defer s.mu.Unlock()
	if number == 0 || int(number) > len(s.clients) {
		return nil
	}
	return s.clients[number-1]
}

// divert takes an answer from another host. Only its client can open it, so each carried one gets a copy.
func (s *Switch) divert(p *dataplane.Packet) bool {
	if !wire.ForClient(p.Data) {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, client := range s.carried {
		client.deliver(datagram{from: p.From, data: bytes.Clone(p.Data)})
	}
	return true
}

// maxClients is far more than a host opens in its life.
const maxClients = 1024

// Client wraps the driver of one of the host's clients.
func (s *Switch) Client(driver dataplane.Driver) dataplane.Driver { return s.wrap(driver, false) }

// CarriedClient is Client for one that sends nothing through the kernel. That costs a lane two copies of each datagram.
func (s *Switch) CarriedClient(driver dataplane.Driver) dataplane.Driver { return s.wrap(driver, true) }

func (s *Switch) wrap(driver dataplane.Driver, carried bool) dataplane.Driver {
	return func(c dataplane.Config) ([]dataplane.Port, error) {
		ports, err := driver(c) // before the lock, which a lane takes
		if err != nil {
			return nil, err
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		if len(s.clients) == maxClients {
			return nil, errors.Join(errors.New("the host has opened too many clients of its own"), ports[0].Close())
		}
		self := netip.AddrPortFrom(inside, uint16(len(s.clients)+1))
		client := &port{Port: ports[0], arena: c.Arena, route: func(_ int, to netip.AddrPort) (*port, datagram) {
			h := s.host.Load()
			if h != nil && carried && to.Addr() != h.Addr.Addr() {
				return h.lanes[0], datagram{to: to}
			}
			if h == nil || to.Addr() != h.Addr.Addr() {
				return nil, datagram{}
			}
			queue := int(to.Port()) - int(h.Addr.Port())
			if queue < 0 || queue >= h.Queues {
				return nil, datagram{}
			}
			return h.lanes[queue%len(h.lanes)], datagram{from: self, queue: queue}
		}}
		if s.clients = append(s.clients, client); carried {
			s.carried = append(s.carried, client)
		}
		return []dataplane.Port{client}, nil
	}
}

type datagram struct {
	// to is set if it is for the lane to send on.
	from, to netip.AddrPort
	queue    int
	data     []byte
}

// port is a real one, with a way in and out beside it.
type port struct {
	dataplane.Port
	arena *nvm.Arena
	// route returns the port that a datagram is passed to, and its envelope, or nil for the network.
	route func(queue int, to netip.AddrPort) (*port, datagram)
	// divert, if set, reports whether it has passed on a packet from the network.
	divert func(*dataplane.Packet) bool

	// waiting spares a lane the lock.
	waiting atomic.Bool
	mu      sync.Mutex
	queued  []datagram
	closed  bool
}

func (p *port) Send(queue int, to netip.AddrPort, head []byte, spans []nvm.Span) {
	receiver, d := p.route(queue, to)
	if receiver == nil {
		p.Port.Send(queue, to, head, spans)
		return
	}
	d.data = append(d.data, head...)
	for _, span := range spans {
		d.data = append(d.data, span.Data...)
	}
	receiver.deliver(d)
}

func (p *port) deliver(d datagram) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || len(p.queued) == maxQueued {
		return
	}
	if p.queued = append(p.queued, d); !p.waiting.Swap(true) {
		p.Wake()
	}
}

// Receive leaves half of the room to the network, so that neither starves the other.
func (p *port) Receive(into []dataplane.Packet) (n int) {
	if p.waiting.Load() {
		n = p.take(into[:(len(into)+1)/2])
	}
	if n == len(into) {
		return n
	}
	received := into[n : n+p.Port.Receive(into[n:])]
	if p.divert == nil {
		return n + len(received)
	}
	for i := range received {
		if p.divert(&received[i]) {
			p.arena.Release(received[i].Buffer)
		} else {
			into[n], n = received[i], n+1
		}
	}
	return n
}

func (p *port) take(into []dataplane.Packet) (n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for ; n < len(into) && len(p.queued) > 0; p.queued = p.queued[1:] {
		if d := &p.queued[0]; d.to.IsValid() {
			p.Port.Send(0, d.to, d.data, nil) // the lane flushes in every round
			continue
		}
		var b [1]nvm.Buffer
		if p.arena.Alloc(b[:]) == 0 {
			continue
		}
		d, room := p.queued[0], p.arena.Bytes(b[0])
		into[n] = dataplane.Packet{Span: nvm.Span{Buffer: b[0], Data: room[:copy(room, d.data)]}, From: d.from, Queue: d.queue}
		n++
	}
	if p.waiting.Store(len(p.queued) > 0); len(p.queued) > 0 {
		p.Wake()
	}
	return n
}

func (p *port) Close() error {
	p.mu.Lock()
	p.closed, p.queued = true, nil
	p.mu.Unlock()
	return p.Port.Close()
}
