//go:build dpdk

package dpdk

import (
	"math/bits"
	"net/netip"

	"github.com/eyewall-io/eyewall/dataplane/internal/ether"
	"github.com/eyewall-io/eyewall/nvm"
)

// route is the last answer of the ARP table. It is good until the next Flush.
type route struct {
	to  netip.Addr
	hop ether.Hop
}

func (p *port) Send(queue int, to netip.AddrPort, head []byte, spans []nvm.Span) {
	size := len(head)
	for i := range spans {
		size += len(spans[i].Data)
	}
	to = netip.AddrPortFrom(to.Addr().Unmap(), to.Port())
	if size > p.MTU-ether.IPUDPSize || len(spans) >= maxParts || !to.Addr().Is4() || to.Port() == 0 {
		p.dropped.Add(1)
		return
	}
	from := netip.AddrPortFrom(p.Addr.Addr(), p.Addr.Port()+uint16(queue))
	if to.Addr() != p.route.to && !p.resolve(to.Addr()) {
		p.hold(from, to, size, head, spans)
		return
	}
	hop := p.route.hop
	if !p.tx.fits(1 + len(spans)) {
		p.transmit()
	}

	d := &p.devices[hop.Link]
	header := p.tx.begin(d.firstQueue+p.lane%d.queues, ether.Overhead)
	ether.Header{To: hop.MAC, From: d.mac(), Type: ether.TypeIPv4}.Put(header)
	if d.kind == kindMemif {
		// Shared memory damages nothing, so it can go without a checksum.
		ether.PutUDP(header[ether.HeaderSize:], from, to, size, nil)
		p.memifs |= 1 << hop.Link
	} else {
		sum := sumOf(head, spans)
		ether.PutUDP(header[ether.HeaderSize:], from, to, size, &sum)
	}
	p.tx.copy(head)
	for _, s := range spans {
		switch {
		case len(s.Data) == 0:
		case s.Buffer == 0 || len(spans) >= maxSegments: // no device takes so long a chain
			p.tx.copy(s.Data)
		default:
			p.Arena.Retain(s.Buffer)
			p.tx.point(s)
		}
	}
}

func sumOf(head []byte, spans []nvm.Span) (sum ether.Sum) {
	sum.Add(head)
	for i := range spans {
		sum.Add(spans[i].Data)
	}
	return sum
}

func (p *port) resolve(to netip.Addr) bool {
	if p.clock == 0 {
		p.clock = p.now()
	}
	next := p.nextHop(to)
	hop, known, ask := p.neighbours.Find(next, p.clock)
	if ask {
		p.ask(next)
	}
	if known {
		p.route = route{to: to, hop: hop}
	}
	return known
}

// hold leaves a copy of the datagram with the ARP table.
func (p *port) hold(from, to netip.AddrPort, size int, head []byte, spans []nvm.Span) {
	packet := p.scratch[:ether.IPUDPSize]
	packet = append(packet, head...)
	for i := range spans {
		packet = append(packet, spans[i].Data...)
	}
	sum := sumOf(head, spans)
	ether.PutUDP(packet, from, to, size, &sum)
	p.neighbours.Hold(p.nextHop(to.Addr()), packet, p.clock)
}

func (p *port) Flush() {
	if p.clock != 0 {
		p.traffic.Store(int64(p.clock))
	}
	p.route, p.clock = route{}, 0
	if p.tx.frames > 0 {
		p.transmit()
	}
	if p.memifs != 0 {
		p.wakePeers()
	}
}

// transmit wakes nobody. A peer on the same core would take it over for half a burst.
func (p *port) transmit() {
	dropped, done := p.tx.send()
	p.release(done)
	if dropped > 0 {
		p.dropped.Add(uint64(dropped))
	}
}

// wakePeers rings the memif peers that were just sent to, if they sleep. Word of
// that may still be in the queues; if they cannot be emptied, it assumes so.
func (p *port) wakePeers() {
	sure := p.drain()
	for ; p.memifs != 0; p.memifs &= p.memifs - 1 {
		if b := p.bells[bits.TrailingZeros64(p.memifs)]; b.peerAsleep.Swap(false) || !sure {
			b.ring()
		}
	}
}
