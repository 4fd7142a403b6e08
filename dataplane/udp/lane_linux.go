package udp

import (
	"errors"
	"fmt"
	"math/bits"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/internal/doze"
	"github.com/eyewall-io/eyewall/nvm"
)

// lane is a replica's Port. A request that finds it asleep costs three system
// calls: the wait, which also says which sockets to read, the read and the reply.
type lane struct {
	sockets []socket
	lanes   int
	in      *inbox
	out     *outbox
	poller  *doze.Poller
	dropped atomic.Uint64

	ready uint64 // a bit for each socket still to be read before asking again
	turn  int    // the socket after the last one read, so that none starves
}

func openLane(c dataplane.Config, index int) (dataplane.Port, error) {
	poller, err := doze.NewPoller()
	if err != nil {
		return nil, fmt.Errorf("udp: %w", err)
	}
	l := &lane{lanes: c.Lanes, poller: poller}
	for queue := index; queue < c.Queues; queue += c.Lanes {
		s, err := openSocket(queueAddr(c, queue), queue)
		if err == nil {
			l.sockets = append(l.sockets, s)
			err = poller.Watch(s.fd, len(l.sockets)-1)
		}
		if err != nil {
			return nil, errors.Join(err, l.closeFiles())
		}
	}
	if l.in, err = newInbox(c, &l.dropped); err != nil {
		return nil, errors.Join(err, l.closeFiles())
	}
	l.out = newOutbox(c, l.sockets[0].fd, &l.dropped)
	return l, nil
}

func (l *lane) Receive(into []dataplane.Packet) int {
	if len(l.sockets) == 1 {
		return l.in.read(l.sockets[0], into)
	}
	if l.ready == 0 {
		l.ready = l.poller.Poll()
	}
	total := l.in.deliver(into)
	for l.ready != 0 && total < len(into) {
		i := (bits.TrailingZeros64(bits.RotateLeft64(l.ready, -l.turn)) + l.turn) % 64
		l.ready &^= 1 << i
		l.turn = i + 1
		total += l.in.read(l.sockets[i], into[total:])
	}
	return total
}

func (l *lane) Send(queue int, to netip.AddrPort, head []byte, spans []nvm.Span) {
	l.out.add(l.sockets[queue/l.lanes].backlog, to, head, spans)
}

func (l *lane) Flush() { l.out.flush() }

func (l *lane) Wait(timeout time.Duration) {
	switch {
	case !l.in.refill():
		l.poller.Nap(min(timeout, starvedNap))
	case !l.in.pending():
		l.ready = l.poller.Wait(timeout)
	}
}

func (l *lane) Wake() { l.poller.Wake() }

// Backlog returns about how many full datagrams can wait in a queue's socket, or 0 if that is unknown.
func (l *lane) Backlog() int {
	size, err := unix.GetsockoptInt(l.sockets[0].fd, unix.SOL_SOCKET, unix.SO_RCVBUF)
	if err != nil {
		return 0
	}
	return size / (2 * l.in.limit) // the kernel rounds a datagram's memory up
}

func (l *lane) Dropped() uint64 { return l.dropped.Load() }

func (l *lane) Close() error {
	l.out.reset()
	return errors.Join(l.in.close(), l.closeFiles())
}

func (l *lane) closeFiles() error {
	err := l.poller.Close()
	for _, s := range l.sockets {
		err = errors.Join(err, unix.Close(s.fd))
	}
	l.sockets = nil
	return err
}
