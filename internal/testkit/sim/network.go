package sim

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

const (
	basePort = 7400
	// firstClient is above every replica's id.
	firstClient = 100
	// socketBuffer is how many datagrams wait for a port before it drops the next.
	socketBuffer = 512
	// maxQueued is how many election timeouts of datagrams wait for a slow link before it drops the next.
	maxQueued = 2
)

// endpoint is a machine, which is a replica's id or a client's number, and one of its queues.
type endpoint struct {
	node  uint16
	queue int
}

func (e endpoint) addr() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, byte(e.node >> 8), byte(e.node)}), uint16(basePort+e.queue))
}

func endpointAt(addr netip.AddrPort) endpoint {
	ip := addr.Addr().As4()
	return endpoint{binary.BigEndian.Uint16(ip[2:]), int(addr.Port()) - basePort}
}

func memberAt(id uint16) wire.Member {
	addr := endpoint{node: id}.addr()
	return wire.Member{ID: id, Addr: addr, Control: addr}
}

// datagram is a packet in flight. Its bytes never change.
type datagram struct {
	from, to endpoint
	data     []byte
}

func (d *datagram) kind() wire.Kind { return wire.Kind(d.data[2]) }
func (d *datagram) log() int        { return int(d.data[3]) }
func (d *datagram) shard() uint16   { return binary.LittleEndian.Uint16(d.data[shardAt:]) }

// shardAt is the place of the shard in a header.
const shardAt = 44

// peer returns the message in a datagram between replicas, if it is of a kind.
func (d *datagram) peer(kind wire.Kind) (p wire.Peer, chunk []byte, ok bool) {
	if d.kind() != kind {
		return p, nil, false
	}
	p, chunk, err := wire.ParsePeer(d.data[wire.HeaderSize:])
	return p, chunk, err == nil
}

// filter picks datagrams.
type filter func(*datagram) bool

func from(node uint16) filter { return func(d *datagram) bool { return d.from.node == node } }
func to(node uint16) filter   { return func(d *datagram) bool { return d.to.node == node } }
func onLog(log int) filter    { return func(d *datagram) bool { return d.log() == log } }

func amongReplicas(d *datagram) bool { return d.kind().Role() == wire.BetweenReplicas }
func everything(*datagram) bool      { return true }

func touching(node uint16) filter {
	return func(d *datagram) bool { return d.from.node == node || d.to.node == node }
}

func all(filters ...filter) filter {
	return func(d *datagram) bool {
		return !slices.ContainsFunc(filters, func(f filter) bool { return !f(d) })
	}
}

// rule says what happens to the datagrams that match, until it is lifted.
type rule struct {
	match filter
	// loss and copies are probabilities; each copy is late by up to delay.
	loss, copies float64
	delay        time.Duration
	// perByte makes them queue for one link of that speed, which is busy until freeAt.
	perByte, freeAt time.Duration
	// keep records them in kept, lost or not.
	keep   bool
	kept   []*datagram
	lifted bool
}

func (r *rule) lift() { r.lifted = true }

type network struct {
	world *world
	ports map[endpoint]*port
	rules []*rule
	// clientNodes counts the machines that are not replicas.
	clientNodes uint16
	// archive, if set, is shown every datagram.
	archive *archive
}

func (n *network) add(r rule) *rule {
	n.rules = append(slices.DeleteFunc(n.rules, func(r *rule) bool { return r.lifted }), &r)
	return &r
}

// cut loses the datagrams that pass all the filters.
func (n *network) cut(filters ...filter) *rule { return n.add(rule{match: all(filters...), loss: 1}) }

// hold is cut, but keeps them for deliver.
func (n *network) hold(filters ...filter) *rule {
	return n.add(rule{match: all(filters...), loss: 1, keep: true})
}

// record keeps them and lets them through.
func (n *network) record(filters ...filter) *rule {
	return n.add(rule{match: all(filters...), keep: true})
}

func (n *network) heal() { n.rules = nil }

// connects reports whether the control port's TCP would get through.
func (n *network) connects(a, b uint16) bool {
	const noLog = 0xFF
	head := []byte{2: byte(wire.KindPulse), 3: noLog, shardAt + 1: 0}
	there, back := datagram{endpoint{node: a}, endpoint{node: b}, head}, datagram{endpoint{node: b}, endpoint{node: a}, head}
	return !slices.ContainsFunc(n.rules, func(r *rule) bool { return !r.lifted && r.loss == 1 && (r.match(&there) || r.match(&back)) })
}

func (n *network) send(d *datagram) {
	w := n.world
	var at [8]byte
	binary.LittleEndian.PutUint64(at[:], uint64(w.now))
	_, _ = w.trace.Write(at[:])
	_, _ = w.trace.Write(d.data[:wire.HeaderSize]) // its tag covers the rest
	w.auditor.sent(d)
	if n.archive != nil {
		n.archive.add(d)
	}
	copies, delay, queued := 1, time.Duration(0), time.Duration(0)
	for _, r := range n.rules {
		if r.lifted || !r.match(d) {
			continue
		}
		if r.keep {
			r.kept = append(r.kept, d)
		}
		if w.rand.Float64() < r.loss {
			copies = 0
		} else if copies > 0 && w.rand.Float64() < r.copies {
			copies++
		}
		delay += r.delay
		if r.perByte > 0 && r.freeAt > w.now+maxQueued*w.timeout {
			copies = 0
		} else if r.perByte > 0 {
			r.freeAt = max(r.freeAt, w.now+queued) + r.perByte*time.Duration(len(d.data))
			queued = r.freeAt - w.now
		}
	}
	for range copies {
		// A link with no fault keeps datagrams in order.
		w.after(40*us+queued+w.between(0, delay), func() { n.deliver(d) })
	}
}

// deliver hands datagrams over now, past all rules.
func (n *network) deliver(datagrams ...*datagram) {
	for _, d := range datagrams {
		switch p := n.ports[d.to]; {
		case p == nil:
		case len(p.inbox) >= socketBuffer:
			p.dropped++
		default:
			p.inbox = append(p.inbox, d)
			p.wake()
		}
	}
}

// port is a dataplane.Port and the thread that polls it.
type port struct {
	thread
	net  *network
	node uint16
	// firstQueue is added to the queues that it sends from.
	firstQueue int
	// arena is nil for a client, whose packets are on the heap.
	arena *nvm.Arena
	// step is called wherever the process may die.
	step    func()
	inbox   []*datagram
	outbox  []outgoing
	dropped uint64
}

type outgoing struct {
	datagram *datagram
	spans    []nvm.Span
}

func (p *port) Receive(into []dataplane.Packet) (n int) {
	for ; n < len(into) && len(p.inbox) > 0; p.inbox = p.inbox[1:] {
		d := p.inbox[0]
		span := nvm.Span{Data: d.data}
		if p.arena != nil {
			var b [1]nvm.Buffer
			if p.arena.Alloc(b[:]) == 0 {
				p.dropped++
				continue
			}
			room := p.arena.Bytes(b[0])
			span = nvm.Span{Buffer: b[0], Data: room[:copy(room, d.data)]}
		}
		into[n] = dataplane.Packet{Span: span, From: d.from.addr(), Queue: d.to.queue}
		n++
	}
	if len(p.inbox) > 0 {
		p.wake()
	}
	p.poison()
	return n
}

// poison overwrites the buffers that were released last, so that a use after release shows as damage.
func (p *port) poison() {
	if p.arena == nil {
		return
	}
	var free [4]nvm.Buffer
	for _, b := range slices.Backward(free[:p.arena.Alloc(free[:])]) {
		clear(p.arena.Bytes(b)[:192])
		p.arena.Release(b)
	}
}

func (p *port) Send(queue int, to netip.AddrPort, head []byte, spans []nvm.Span) {
	size := len(head)
	for _, span := range spans {
		size += len(span.Data)
		p.arena.Retain(span.Buffer)
	}
	if size > wire.MaxDatagram(mtu) {
		p.net.world.failf("node %d sends a datagram of %d bytes, over the MTU", p.node, size)
	}
	d := &datagram{endpoint{p.node, p.firstQueue + queue}, endpointAt(to), append(make([]byte, 0, size), head...)}
	p.outbox = append(p.outbox, outgoing{d, slices.Clone(spans)})
}

// Flush reads the spans only now, as a NIC would, so a buffer that changes after Send is noticed.
func (p *port) Flush() {
	for _, out := range p.outbox {
		p.step()
		for _, span := range out.spans {
			out.datagram.data = append(out.datagram.data, span.Data...)
			p.arena.Release(span.Buffer)
		}
		p.net.send(out.datagram)
	}
	p.outbox = p.outbox[:0]
}

func (p *port) Wait(time.Duration) { p.net.world.failf("node %d blocks on its port", p.node) }
func (p *port) Wake()              { p.wake() }
func (p *port) Dropped() uint64    { return p.dropped }

func (p *port) Close() error {
	p.poll, p.inbox = nil, nil
	for at, bound := range p.net.ports {
		if bound == p {
			delete(p.net.ports, at)
		}
	}
	return nil
}
