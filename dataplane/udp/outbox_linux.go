package udp

import (
	"net/netip"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/nvm"
)

// An outbox that reaches one of these bounds flushes itself.
const (
	sendBurst = 256
	maxIovecs = 1024 // also the kernel's bound for one message
	headSpace = 64 << 10
)

// The kernel's bounds on one segmented send.
const (
	maxSegments = 64
	maxSend     = 65535 - ipUDPHeaders
)

// lookAhead is how many datagrams for others may lie between two of one run.
const lookAhead = 16

type datagram struct {
	via      *backlog // of its socket
	to       sockaddr
	size     int
	from, up int // its iovecs
	message  int // which message of the current system call carries it, or a state below
}

const (
	waiting = -1
	done    = -2
)

// outbox gathers datagrams for sendmmsg, as iovecs that point at their spans.
type outbox struct {
	arena   *nvm.Arena
	limit   int
	dropped *atomic.Uint64
	segment bool
	soft    []netip.Prefix

	queued []datagram
	parts  []unix.Iovec
	heads  []byte
	held   []nvm.Buffer

	// The arguments of one system call.
	msgs    []mmsghdr
	iovecs  []unix.Iovec
	options [sendBurst]segmentOption
}

func newOutbox(c dataplane.Config, fd int, dropped *atomic.Uint64) *outbox {
	return &outbox{
		arena: c.Arena, limit: c.MTU - ipUDPHeaders, dropped: dropped,
		segment: canSegment(fd), soft: softLinks(fd),
		queued: make([]datagram, 0, sendBurst),
		parts:  make([]unix.Iovec, 0, maxIovecs),
		heads:  make([]byte, 0, headSpace),
		held:   make([]nvm.Buffer, 0, maxIovecs),
		msgs:   make([]mmsghdr, 0, sendBurst),
		iovecs: make([]unix.Iovec, 0, maxIovecs),
	}
}

func (o *outbox) add(via *backlog, to netip.AddrPort, head []byte, spans []nvm.Span) {
	size := len(head)
	for i := range spans {
		size += len(spans[i].Data)
	}
	if size > o.limit || len(spans) >= maxIovecs || !to.IsValid() || to.Port() == 0 {
		o.dropped.Add(1)
		return
	}
	if len(o.queued) == sendBurst || len(o.parts)+1+len(spans) > maxIovecs || len(o.heads)+len(head) > headSpace {
		o.flush()
	}
	from := len(o.parts)
	o.heads = append(o.heads, head...)
	o.point(o.heads[len(o.heads)-len(head):])
	for _, s := range spans {
		o.point(s.Data)
		if s.Buffer != 0 {
			o.arena.Retain(s.Buffer)
			o.held = append(o.held, s.Buffer)
		}
	}
	o.queued = append(o.queued, datagram{via: via, to: toSockaddr(to), size: size, from: from, up: len(o.parts), message: waiting})
}

func (o *outbox) point(data []byte) {
	if len(data) > 0 {
		v := unix.Iovec{Base: &data[0]}
		v.SetLen(len(data))
		o.parts = append(o.parts, v)
	}
}

// flush makes one system call per socket, unless the kernel refuses something or the socket's buffer is small.
func (o *outbox) flush() {
	for i := range o.queued {
		for o.queued[i].message == waiting {
			if o.gather(o.queued[i:]); len(o.msgs) > 0 {
				o.transmit(o.queued[i:])
			}
		}
	}
	o.reset()
}

// gather makes messages of what waits for the socket of ds[0], as far as its credit goes.
func (o *outbox) gather(ds []datagram) {
	o.msgs, o.iovecs = o.msgs[:0], o.iovecs[:0]
	via := ds[0].via
	via.renew()
	for i := 0; i < len(ds) && via.credit > 0; i++ {
		d := &ds[i]
		if d.message != waiting || d.via != via {
			continue
		}
		if via.blocks(&d.to) {
			d.message = done
			o.dropped.Add(1)
			continue
		}
		via.credit -= bookkeeping + d.size // a lone datagram's memory is rounded up, to as much as double
		var m mmsghdr
		m.setName(&d.to)
		from := len(o.iovecs)
		o.take(d)
		if o.segment && o.extend(d, ds[i+1:]) {
			m.setSegment(&o.options[len(o.msgs)], d.size)
		}
		if n := len(o.iovecs) - from; n > 0 {
			m.Iov = &o.iovecs[from]
			m.SetIovlen(n)
		}
		o.msgs = append(o.msgs, m)
	}
}

func (o *outbox) take(d *datagram) {
	d.message = len(o.msgs)
	d.via.credit -= d.size
	o.iovecs = append(o.iovecs, o.parts[d.from:d.up]...)
}

// extend adds to first's message the run that follows it to the same address:
// datagrams of its size, and perhaps a shorter last one. It reports whether it added any.
func (o *outbox) extend(first *datagram, rest []datagram) bool {
	count, skipped, most := 1, 0, min(maxSend, first.via.grant)
	for i := range rest {
		d := &rest[i]
		if d.via != first.via || d.to != first.to {
			if skipped++; skipped > lookAhead {
				break
			}
			continue
		}
		if d.size == 0 || d.size > first.size || count == maxSegments || count*first.size+d.size > most || count == 1 && o.isSoft(d.to) {
			break
		}
		o.take(d)
		count, skipped = count+1, 0
		if d.size < first.size {
			break
		}
	}
	return count > 1
}

func (o *outbox) isSoft(to sockaddr) bool {
	for _, subnet := range o.soft {
		if subnet.Contains(to.ip()) {
			return true
		}
	}
	return false
}

// transmit sends the gathered messages. Any that the kernel did not reach wait again.
func (o *outbox) transmit(ds []datagram) {
	sent, errno := mmsg(unix.SYS_SENDMMSG, ds[0].via.fd, o.msgs, 0)
	// An error is about the first message; a later one's shows on the next call.
	lost := 0
	switch {
	case errno == 0:
	case o.msgs[0].Control != nil && (errno == unix.EIO || errno == unix.EINVAL || errno == unix.EMSGSIZE):
		o.segment = false // the device cannot checksum, or its MTU is smaller than ours
	case errno == unix.EAGAIN:
		lost = len(o.msgs)
	default:
		lost = 1
	}
	for i := range ds {
		switch d := &ds[i]; {
		case d.message < 0:
		case d.message < sent:
			d.message = done
		case d.message < lost:
			d.message = done
			o.dropped.Add(1)
		default:
			d.message = waiting
		}
	}
}

func (o *outbox) reset() {
	for _, b := range o.held {
		o.arena.Release(b)
	}
	// Stale iovecs would keep large heap spans alive.
	clear(o.iovecs[:len(o.parts)])
	clear(o.parts)
	o.queued, o.parts, o.heads, o.held = o.queued[:0], o.parts[:0], o.heads[:0], o.held[:0]
}
