package udp

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/internal/doze"
	"github.com/eyewall-io/eyewall/nvm"
)

// client is a Port that waits in Go's network poller.
type client struct {
	socket  socket
	in      *inbox
	out     *outbox
	dropped atomic.Uint64

	// Go's poller watches this epoll, not the socket itself: it would also watch
	// for room to write, and wake a thread after every send.
	epoll    *doze.Parking
	state    doze.State
	deadline time.Time // what epoll's read deadline was last set to; zero once it fired

	// The poller reports edges, so Wait has to try the socket anyway. It keeps what it finds.
	fetch func(uintptr) bool
	early []dataplane.Packet
	store [receiveBurst]dataplane.Packet
}

func openClient(c dataplane.Config) (dataplane.Port, error) {
	s, err := openSocket(c.Addr, 0)
	if err != nil {
		return nil, err
	}
	p := &client{socket: s}
	if err := p.watch(); err != nil {
		_ = unix.Close(s.fd)
		return nil, fmt.Errorf("udp: watch the socket: %w", err)
	}
	if p.in, err = newInbox(c, &p.dropped); err != nil {
		return nil, errors.Join(err, p.epoll.Close(), unix.Close(s.fd))
	}
	p.out = newOutbox(c, s.fd, &p.dropped)
	p.fetch = func(uintptr) bool {
		before := p.dropped.Load()
		p.early = p.store[:p.in.read(p.socket, p.store[:])]
		// Good datagrams behind dropped ones would bring no new edge.
		return len(p.early) > 0 || p.dropped.Load() != before
	}
	return p, nil
}

func (p *client) watch() (err error) {
	if p.epoll, err = doze.NewParking(); err != nil {
		return err
	}
	if err := p.epoll.Watch(p.socket.fd); err != nil {
		return errors.Join(err, p.epoll.Close())
	}
	return nil
}

func (p *client) Receive(into []dataplane.Packet) int {
	if len(p.early) == 0 {
		return p.in.read(p.socket, into)
	}
	n := copy(into, p.early)
	p.early = p.early[n:]
	return n
}

func (p *client) Send(_ int, to netip.AddrPort, head []byte, spans []nvm.Span) {
	p.out.add(p.socket.backlog, to, head, spans)
}

func (p *client) Flush() { p.out.flush() }

func (p *client) Wait(timeout time.Duration) {
	defer p.state.End()
	if !p.state.Begin() || timeout <= 0 || len(p.early) > 0 {
		return
	}
	if !p.in.refill() {
		timeout = min(timeout, starvedNap)
	}
	until := time.Now().Add(timeout)
	for {
		// Moving a deadline can wake another thread, so an earlier one is left to fire.
		if p.deadline.IsZero() || p.deadline.After(until) {
			p.deadline = until
			_ = p.epoll.SetReadDeadline(until)
		}
		if p.state.Woken() || !errors.Is(p.epoll.Conn.Read(p.fetch), os.ErrDeadlineExceeded) {
			return
		}
		p.deadline = time.Time{}
		if p.state.Woken() || time.Until(until) <= 0 {
			return
		}
	}
}

func (p *client) Wake() {
	if p.state.Wake() {
		_ = p.epoll.SetReadDeadline(time.Unix(1, 0))
	}
}

func (p *client) Dropped() uint64 { return p.dropped.Load() }

func (p *client) Close() error {
	if err := p.epoll.Close(); err != nil {
		return err
	}
	for _, packet := range p.early {
		p.in.arena.Release(packet.Buffer)
	}
	p.early = nil
	p.out.reset()
	return errors.Join(p.in.close(), unix.Close(p.socket.fd))
}
