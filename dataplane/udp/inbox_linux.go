package udp

import (
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/nvm"
)

// receiveBurst is the most datagrams that one system call receives.
const receiveBurst = 64

// inbox keeps arena buffers posted for recvmmsg. The kernel fills them from the
// front, so slots before first are spent and the rest are ready.
type inbox struct {
	arena   *nvm.Arena
	limit   int
	dropped *atomic.Uint64

	first   int
	buffers []nvm.Buffer
	msgs    [receiveBurst]mmsghdr
	iovecs  [receiveBurst]unix.Iovec
	names   [receiveBurst]sockaddr
}

func newInbox(c dataplane.Config, dropped *atomic.Uint64) *inbox {
	slots := min(receiveBurst, share(c))
	in := &inbox{arena: c.Arena, limit: c.MTU - ipUDPHeaders, dropped: dropped, first: slots, buffers: make([]nvm.Buffer, slots)}
	for i := range slots {
		in.msgs[i].setName(&in.names[i])
		in.msgs[i].Iov = &in.iovecs[i]
		in.msgs[i].SetIovlen(1)
		in.iovecs[i].SetLen(in.limit)
	}
	return in
}

// refill posts buffers in the spent slots, and reports whether any slot is ready.
func (in *inbox) refill() bool {
	if in.first > 0 {
		n := in.arena.Alloc(in.buffers[:in.first])
		copy(in.buffers[in.first-n:], in.buffers[:n])
		for range n {
			in.first--
			in.iovecs[in.first].Base = &in.arena.Bytes(in.buffers[in.first])[0]
		}
	}
	return in.first < len(in.buffers)
}

// read makes at most one system call.
func (in *inbox) read(s socket, into []dataplane.Packet) (n int) {
	if len(into) == 0 || !in.refill() {
		return 0
	}
	want := min(len(into), len(in.buffers)-in.first)
	got, _ := mmsg(unix.SYS_RECVMMSG, s.fd, in.msgs[in.first:in.first+want])
	for i := in.first; i < in.first+got; i++ {
		b, m := in.buffers[i], &in.msgs[i]
		if m.Flags&unix.MSG_TRUNC != 0 {
			in.arena.Release(b)
			in.dropped.Add(1)
			continue
		}
		into[n] = dataplane.Packet{Span: nvm.Span{Buffer: b, Data: in.arena.Bytes(b)[:m.size]}, From: in.names[i].addrPort(), Queue: s.queue}
		n++
	}
	in.first += got
	return n
}

func (in *inbox) close() {
	for _, b := range in.buffers[in.first:] {
		in.arena.Release(b)
	}
	in.first = len(in.buffers)
}
