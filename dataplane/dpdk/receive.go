//go:build dpdk

package dpdk

import (
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/internal/ether"
	"github.com/eyewall-io/eyewall/nvm"
)

// receiver polls some queues, and steers each datagram to the lane of its UDP port.
type receiver struct {
	*stack
	mu sync.Mutex // held while polling, so that datagrams stay in order
	rx rxBurst
}

// pump polls until the queues are empty, which it reports, or the lane has enough waiting.
func (r *receiver) pump(by *port, enough int) (emptied bool) {
	const mostBursts = 16
	for range mostBursts {
		if emptied = r.poll(by); emptied || by.inbox.len() >= enough {
			break
		}
	}
	return emptied
}

// poll takes one burst on behalf of a lane, and reports whether that emptied the queues.
func (r *receiver) poll(by *port) (emptied bool) {
	lending := r.loan.borrow(r.rx.loan)
	// What the lane has no room for is better left in the device.
	most := min(burst, r.loan.credit(), by.inbox.room())
	frames := r.rx.receive(lending, most)
	if len(frames) == 0 {
		return most > 0
	}
	r.loan.repay(frames)
	now := r.now()
	r.traffic.Store(int64(now))

	mem, stride := r.Arena.Memory()
	var last netip.Addr
	var woken uint64
	for _, f := range frames {
		from := int(f.buffer-1)*stride + int(f.offset)
		header, body := ether.Split(mem[from : from+int(f.size) : int(f.buffer)*stride])
		hop := ether.Hop{MAC: header.From, Link: int(f.device)}
		d, ok := r.unwrap(header, body, hop, now)
		if !ok {
			r.Arena.Release(f.buffer)
			continue
		}
		if ip := d.From.Addr(); ip != last {
			last = ip
			if r.nextHop(ip) == ip.As4() {
				r.neighbours.Heard(ip.As4(), hop, now)
			}
		}
		queue := int(d.Port - r.Addr.Port())
		to := r.ports[queue%r.Lanes]
		if !to.inbox.put(dataplane.Packet{Span: nvm.Span{Buffer: f.buffer, Data: d.Data}, From: d.From, Queue: queue}) {
			r.Arena.Release(f.buffer)
			to.dropped.Add(1)
		}
		woken |= 1 << to.lane
	}
	for _, p := range r.ports {
		// A lane's own Flush may be polling beside its Wait.
		if woken>>p.lane&1 == 1 && (p != by || p.waiting.Load()) {
			p.Wake()
		}
	}
	return len(frames) < most
}

// unwrap returns the datagram in a frame, or else deals with the frame.
func (r *receiver) unwrap(header ether.Header, body []byte, from ether.Hop, now time.Duration) (ether.Datagram, bool) {
	device := &r.devices[from.Link]
	// A memif has one peer, and a new random address at every start.
	if !header.From.Unicast() || header.To != device.mac() && header.To != ether.Broadcast && device.kind != kindMemif {
		return ether.Datagram{}, false
	}
	switch header.Type {
	case ether.TypeIPv4:
		d, err := ether.ParseUDP(body, r.ip)
		if err == nil && int(d.Port-r.Addr.Port()) < r.Queues && len(d.Data) <= r.MTU-ether.IPUDPSize {
			return d, true
		}
		if !errors.Is(err, ether.ErrNotOurs) {
			r.dropped.Add(1)
		}
	case ether.TypeARP:
		r.answerARP(body, from.Link, now)
	case typeDoze:
		if b := r.bells[from.Link]; b != nil {
			b.peerDozes(body)
		}
	}
	return ether.Datagram{}, false
}

// inbox holds a lane's datagrams between the lane that polled them and its own Receive.
type inbox struct {
	mu          sync.Mutex
	ring        []dataplane.Packet
	first, size int
	closed      bool
}

func (in *inbox) put(p dataplane.Packet) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.size == len(in.ring) || in.closed {
		return false
	}
	in.ring[(in.first+in.size)%len(in.ring)] = p
	in.size++
	return true
}

func (in *inbox) take(into []dataplane.Packet) int {
	in.mu.Lock()
	defer in.mu.Unlock()
	into = into[:min(len(into), in.size)]
	n := copy(into, in.ring[in.first:])
	copy(into[n:], in.ring)
	in.first, in.size = (in.first+len(into))%len(in.ring), in.size-len(into)
	if in.size == 0 {
		in.first = 0 // stay in the cache
	}
	return len(into)
}

func (in *inbox) len() int {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.size
}

func (in *inbox) room() int { return len(in.ring) - in.len() }

// close returns what was waiting, and reports false if the inbox was closed before.
func (in *inbox) close() ([]dataplane.Packet, bool) {
	in.mu.Lock()
	again := in.closed
	in.closed = true
	in.mu.Unlock()
	left := make([]dataplane.Packet, len(in.ring))
	return left[:in.take(left)], !again
}
