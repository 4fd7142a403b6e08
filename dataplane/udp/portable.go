package udp

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/nvm"
)

// portable is the Port for systems other than Linux: a goroutine per queue
// reads one datagram at a time. It is built everywhere so that Linux tests it.
type portable struct {
	arena   *nvm.Arena
	limit   int
	lanes   int
	conns   []*net.UDPConn
	scratch []byte
	dropped atomic.Uint64

	packets       chan dataplane.Packet
	arrived, wake chan struct{}
	closed        chan struct{}
	closing       sync.Once
	readers       sync.WaitGroup
}

func openPortable(c dataplane.Config, lane int) (dataplane.Port, error) {
	queues := (c.Queues - lane + c.Lanes - 1) / c.Lanes
	p := &portable{
		arena: c.Arena, limit: c.MTU - ipUDPHeaders, lanes: c.Lanes,
		packets: make(chan dataplane.Packet, max(1, share(c)-queues)), // each reader holds one more
		arrived: make(chan struct{}, 1), wake: make(chan struct{}, 1), closed: make(chan struct{}),
	}
	network := "udp"
	if c.Addr.Addr().Is4() {
		network = "udp4" // or 0.0.0.0 would open IPv6 too
	}
	for queue := lane; queue < c.Queues; queue += c.Lanes {
		conn, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(queueAddr(c, queue)))
		if err != nil {
			return nil, errors.Join(fmt.Errorf("udp: %w", err), p.Close())
		}
		// Some systems refuse a size that is too large instead of capping it.
		for size := socketBuffer; size > 0 && errors.Join(conn.SetReadBuffer(size), conn.SetWriteBuffer(size)) != nil; {
			size /= 2
		}
		p.conns = append(p.conns, conn)
		p.readers.Go(func() { p.read(conn, queue) })
	}
	return p, nil
}

func (p *portable) read(conn *net.UDPConn, queue int) {
	for {
		var b [1]nvm.Buffer
		for p.arena.Alloc(b[:]) == 0 {
			select {
			case <-p.closed:
				return
			case <-time.After(starvedNap):
			}
		}
		data := p.arena.Bytes(b[0])
		n, from, err := conn.ReadFromUDPAddrPort(data[:p.limit+1]) // the extra byte shows truncation
		if err != nil || n > p.limit {
			p.arena.Release(b[0])
			if errors.Is(err, net.ErrClosed) {
				return
			}
			p.dropped.Add(1)
			continue
		}
		select {
		case p.packets <- dataplane.Packet{Span: nvm.Span{Buffer: b[0], Data: data[:n]}, From: netip.AddrPortFrom(from.Addr().Unmap(), from.Port()), Queue: queue}:
			signal(p.arrived)
		case <-p.closed:
			p.arena.Release(b[0])
			return
		}
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (p *portable) Receive(into []dataplane.Packet) int {
	n := min(len(into), len(p.packets))
	for i := range n {
		into[i] = <-p.packets
	}
	return n
}

func (p *portable) Send(queue int, to netip.AddrPort, head []byte, spans []nvm.Span) {
	p.scratch = append(p.scratch[:0], head...)
	for _, s := range spans {
		p.scratch = append(p.scratch, s.Data...)
	}
	if len(p.scratch) > p.limit {
		p.dropped.Add(1)
	} else if _, err := p.conns[queue/p.lanes].WriteToUDPAddrPort(p.scratch, to); err != nil {
		p.dropped.Add(1)
	}
}

// Flush has nothing left to do: Send hands each datagram over.
func (p *portable) Flush() {}

func (p *portable) Wait(timeout time.Duration) {
	if len(p.packets) > 0 {
		return
	}
	select {
	case <-p.arrived:
	case <-p.wake:
	case <-time.After(timeout):
	}
}

func (p *portable) Wake() { signal(p.wake) }

func (p *portable) Dropped() uint64 { return p.dropped.Load() }

func (p *portable) Close() (err error) {
	p.closing.Do(func() {
		close(p.closed)
		for _, conn := range p.conns {
			err = errors.Join(err, conn.Close())
		}
		p.readers.Wait()
		for len(p.packets) > 0 {
			p.arena.Release((<-p.packets).Buffer)
		}
	})
	return err
}
