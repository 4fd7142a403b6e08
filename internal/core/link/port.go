package link

import (
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// Keys seals and opens a port's own datagrams. It is the port's user that has them, so that probes
// and pieces are protected just as the rest of its traffic is.
type Keys interface {
	// Seal finishes a datagram from wire.Begin, in place. The header for a client is made from
	// one that Open returned for that client.
	Seal(h wire.Header, datagram []byte)
	Open(datagram []byte) (wire.Header, []byte, error)
}

// Port is a dataplane.Port that probes paths, and splits and joins datagrams. Use, Watch, Heard and
// Advance count as calls of Send, for what may overlap them.
type Port struct {
	dataplane.Port
	host *Host
	cfg  *Config
	keys Keys
	lane int
	// full is the cluster's largest datagram.
	full          int
	nonce, secret uint64
	now           time.Time

	paths []*path
	// due is the earliest of the paths' times, and expireAt when clients' limits are next looked at.
	due, expireAt time.Time

	narrow map[route]narrowing
	// narrowClients is how many of those routes were clients', when they were last looked at.
	narrowClients atomic.Int64
	split         uint32
	// Clients' pieces are joined apart, so that a crowd of them cannot push out the replicas'.
	ofClients, ofReplicas joiner

	head, whole []byte
	dropped     atomic.Uint64
}

// route is a local queue and a remote address.
type route struct {
	queue int
	addr  netip.AddrPort
}

// narrowing says how to send on a narrow route. It expires if a client asked for it.
type narrowing struct {
	limit   int
	header  wire.Header
	expires time.Time
}

func newPort(h *Host, port dataplane.Port, lane int) *Port {
	return &Port{
		Port: port, host: h, cfg: &h.cfg, lane: lane, full: wire.MaxDatagram(h.cfg.MTU),
		nonce: wire.Random(), secret: wire.Random(), narrow: map[route]narrowing{},
	}
}

// Use gives the port its keys. It must come before Receive and Advance.
func (p *Port) Use(keys Keys) { p.keys = keys }

// Send is the driver's, but splits a datagram that its route would not carry.
func (p *Port) Send(queue int, to netip.AddrPort, head []byte, spans []nvm.Span) {
	if len(p.narrow) > 0 {
		size := len(head)
		for i := range spans {
			size += len(spans[i].Data)
		}
		if n, ok := p.narrow[route{queue, to}]; ok && size > n.limit {
			p.sendPieces(route{queue, to}, &n, head, spans)
			return
		}
	}
	p.Port.Send(queue, to, head, spans)
}

// post seals and sends what is in p.head.
func (p *Port) post(to route, h wire.Header) {
	if address.Usable(to.addr) {
		p.keys.Seal(h, p.head)
		p.Port.Send(to.queue, to.addr, p.head, nil)
	}
}

// maxPasses bounds the reads of one Receive, so that a flood of probes cannot hold up its caller.
const maxPasses = 8

// Receive is the driver's, less probes and echoes, and with pieces joined. It may queue echoes for the next Flush.
func (p *Port) Receive(into []dataplane.Packet) (n int) {
	for range maxPasses {
		end := n + p.Port.Receive(into[n:])
		for i := n; i < end; i++ {
			if wire.IsLink(into[i].Data) && p.consume(&into[i]) {
				continue
			}
			if n != i {
				into[n] = into[i]
			}
			n++
		}
		if n == end {
			break
		}
	}
	return n
}

// consume handles a datagram of this layer, and reports whether nothing is left of it to pass up.
// What is left is a joined datagram, or one that does not open, which the port's user will count.
func (p *Port) consume(packet *dataplane.Packet) bool {
	h, body, err := p.keys.Open(packet.Data)
	if err != nil {
		return false
	}
	if p.cfg.Arena != nil {
		defer p.cfg.Arena.Release(packet.Buffer)
	}
	whole, err := p.handle(route{packet.Queue, packet.From}, h, body, len(packet.Data))
	held := false
	if whole != nil {
		packet.Span, held = p.hold(whole)
	}
	if err != nil || whole != nil && !held {
		p.dropped.Add(1)
	}
	return !held
}

func (p *Port) handle(from route, h wire.Header, body []byte, size int) (whole []byte, err error) {
	// An echo speaks as the host that its probe names, so one that has gone astray must get none.
	if p.cfg.Self != 0 && (h.To != p.cfg.Self || h.Log != from.queue) {
		return nil, wire.ErrForeign
	}
	switch h.Kind {
	case wire.KindClientPiece:
		return p.onPiece(&p.ofClients, h, body)
	case wire.KindReplyPiece, wire.KindPeerPiece:
		return p.onPiece(&p.ofReplicas, h, body)
	default:
	}
	probe, err := wire.ParseProbe(body)
	switch {
	case err != nil:
		return nil, err
	case h.Kind == wire.KindPeerEcho, h.Kind == wire.KindReplyEcho:
		p.onEcho(h, &probe)
	case probe.Size != size: // or the echo could be the larger
		return nil, wire.ErrMalformed
	case h.Kind == wire.KindPeerProbe:
		p.onPeerProbe(from, h, &probe)
	case h.Kind == wire.KindClientProbe:
		p.onClientProbe(from, h, &probe)
	default:
		return nil, wire.ErrMalformed
	}
	return nil, nil
}

func (p *Port) onPiece(j *joiner, h wire.Header, body []byte) (whole []byte, err error) {
	piece, data, err := wire.ParsePiece(body)
	if err != nil || piece.Total > p.full {
		return nil, wire.ErrMalformed
	}
	return j.add(h.Sender, piece, data), nil
}

// Dropped adds to the driver's count the datagrams that this layer could not use or deliver.
func (p *Port) Dropped() uint64 { return p.Port.Dropped() + p.dropped.Load() }

// Backlog returns about how many full datagrams can wait in a queue, or 0 if the driver does not say.
func (p *Port) Backlog() int {
	if port, ok := p.Port.(interface{ Backlog() int }); ok {
		return port.Backlog()
	}
	return 0
}
