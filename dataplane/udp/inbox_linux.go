package udp

import (
	"fmt"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/nvm"
)

const (
	// receiveBurst is the most messages that one system call receives.
	receiveBurst = 64
	// maxMessage holds the longest run that the kernel hands over.
	maxMessage = 64 << 10
	// bytesPerPeek is how much copying a peek must save to be worth its system call.
	bytesPerPeek = 8 << 10
	maxPeeks     = 16
)

// inbox receives each datagram into an arena buffer of its own.
//
// With receive offload a message from the kernel may be a run: datagrams of one size,
// and perhaps a shorter last one, end to end. Buffers can be laid out for it only
// once that size is known, so there are two ways to read:
//
//   - A batch takes many messages with one system call, each into one buffer. That suits
//     lone datagrams. The rest of a run goes to a spill area, and is copied from there.
//   - A peek learns the sizes of one message, and a second call scatters it with no copy.
//
// Each run earns peeks by its length, and each message spends one.
type inbox struct {
	arena   *nvm.Arena
	limit   int
	dropped *atomic.Uint64
	peeks   int

	// The kernel fills buffers from the front, so slots before first are spent and the rest are ready.
	first   int
	buffers []nvm.Buffer
	msgs    [receiveBurst]mmsghdr
	iovecs  [receiveBurst][2]unix.Iovec // a slot's buffer, and its spill area
	names   [receiveBurst]sockaddr
	options [receiveBurst]runOption
	// spill is mapped, so that only the pages which a run has reached take memory.
	spill []byte

	single  [1]mmsghdr
	scatter [receiveBurst]unix.Iovec

	// arrived is what the kernel has handed over and read has not. No call is made until it is empty.
	arrived []arrival
	store   [receiveBurst]arrival
}

// arrival is a message: a first datagram in its buffer, and any others still in the spill area.
type arrival struct {
	dataplane.Packet
	spilled []byte
	segment int
}

func newInbox(c dataplane.Config, dropped *atomic.Uint64) (*inbox, error) {
	slots := min(receiveBurst, share(c))
	spill, err := unix.Mmap(-1, 0, slots*maxMessage, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("udp: map memory for receiving: %w", err)
	}
	_ = unix.Madvise(spill, unix.MADV_NOHUGEPAGE) // it fails where there are none
	in := &inbox{arena: c.Arena, limit: min(c.MTU-ipUDPHeaders, maxSend), dropped: dropped, first: slots, buffers: make([]nvm.Buffer, slots), spill: spill}
	for i := range slots {
		in.msgs[i].setName(&in.names[i])
		in.msgs[i].expectRun(&in.options[i])
		in.msgs[i].Iov = &in.iovecs[i][0]
		in.msgs[i].SetIovlen(2)
		in.iovecs[i][0].SetLen(in.limit)
		// Each byte has its own offset there, which leaves room in front for those in the buffer.
		in.iovecs[i][1].Base = &spill[i*maxMessage+in.limit]
		in.iovecs[i][1].SetLen(maxMessage - in.limit)
	}
	return in, nil
}

// refill posts buffers in the spent slots, and reports whether read has any to work with.
// The buffers of arrivals count against the inbox's share.
func (in *inbox) refill() bool {
	held := len(in.arrived)
	if held > 0 && in.arrived[0].Buffer == 0 {
		held--
	}
	if spent := in.first - held; spent > 0 {
		n := in.arena.Alloc(in.buffers[:spent])
		copy(in.buffers[in.first-n:], in.buffers[:n])
		for range n {
			in.first--
			in.iovecs[in.first][0].Base = &in.arena.Bytes(in.buffers[in.first])[0]
		}
	}
	return in.first < len(in.buffers) || in.pending() && in.arrived[0].Buffer != 0
}

// pending reports whether there are datagrams that no poller will announce.
func (in *inbox) pending() bool { return len(in.arrived) > 0 }

// read returns what is pending, whichever socket it came from, and then what s has.
func (in *inbox) read(s socket, into []dataplane.Packet) int {
	n := in.deliver(into)
	for more := true; more && n < len(into) && !in.pending() && in.refill(); {
		if in.peeks > 0 {
			more = in.readPeeking(s)
		} else {
			in.readBatch(s, len(into)-n)
			more = false
		}
		n += in.deliver(into[n:])
	}
	return n
}

func (in *inbox) readBatch(s socket, most int) {
	got, _ := mmsg(unix.SYS_RECVMMSG, s.fd, in.msgs[in.first:min(in.first+most, len(in.buffers))], 0)
	in.arrived = in.store[:0]
	for range got {
		slot := in.first
		m := &in.msgs[slot]
		size, segment := int(m.size), m.segment(&in.options[slot])
		m.expectRun(&in.options[slot])
		a := arrival{Packet: dataplane.Packet{Span: in.take(min(segment, in.limit)), From: in.names[slot].addrPort(), Queue: s.queue}, segment: segment}
		area := in.spill[slot*maxMessage:]
		switch whole := m.Flags&unix.MSG_TRUNC == 0; {
		case segment > in.limit || !whole:
			in.arena.Release(a.Buffer)
			// Of a run that is too large, only a shorter last datagram may fit.
			last := size % segment
			if last == 0 || last > in.limit || !whole {
				in.dropped.Add(uint64((size + segment - 1) / segment))
				continue
			}
			in.dropped.Add(uint64(size / segment))
			a.Buffer, a.spilled = 0, area[size-last:size]
		case size > segment:
			// The second datagram may begin in the buffer. Join it up.
			copy(area[segment:], in.arena.Bytes(a.Buffer)[segment:min(size, in.limit)])
			a.spilled = area[segment:size]
			in.earn(size - segment)
		}
		in.arrived = append(in.arrived, a)
	}
}

// readPeeking reads one message, and reports whether there was one.
func (in *inbox) readPeeking(s socket) bool {
	m, name, option := &in.single[0], &in.names[0], &in.options[0]
	*m = mmsghdr{}
	m.setName(name)
	m.expectRun(option)
	if got, _ := mmsg(unix.SYS_RECVMMSG, s.fd, in.single[:], unix.MSG_PEEK|unix.MSG_TRUNC); got == 0 {
		return false
	}
	in.peeks--
	size, segment := int(m.size), m.segment(option)
	if size == segment || segment > in.limit || size > segment*(len(in.buffers)-in.first) {
		in.readBatch(s, 1)
		return true
	}
	count := (size + segment - 1) / segment
	for i := range count {
		in.scatter[i].Base = in.iovecs[in.first+i][0].Base
		in.scatter[i].SetLen(segment)
	}
	*m = mmsghdr{}
	m.Iov = &in.scatter[0]
	m.SetIovlen(count)
	// Nobody else reads the socket, and the peek has verified the checksum, so this is the same message.
	if got, _ := mmsg(unix.SYS_RECVMMSG, s.fd, in.single[:], 0); got == 0 {
		return false
	}
	in.earn(size - segment)
	in.arrived = in.store[:0]
	for from := name.addrPort(); size > 0; size -= segment {
		in.arrived = append(in.arrived, arrival{Packet: dataplane.Packet{Span: in.take(min(size, segment)), From: from, Queue: s.queue}})
	}
	return true
}

func (in *inbox) earn(bytes int) { in.peeks = min(in.peeks+bytes/bytesPerPeek, maxPeeks) }

// take spends the first ready slot.
func (in *inbox) take(size int) nvm.Span {
	b := in.buffers[in.first]
	in.first++
	return nvm.Span{Buffer: b, Data: in.arena.Bytes(b)[:size]}
}

// deliver hands out arrivals in order. A spilled datagram waits while the arena has no buffer for it.
func (in *inbox) deliver(into []dataplane.Packet) (n int) {
	for ; n < len(into) && in.pending(); n++ {
		a := &in.arrived[0]
		if a.Buffer == 0 {
			if in.first == len(in.buffers) && !in.refill() {
				break
			}
			a.Span = in.take(min(a.segment, len(a.spilled)))
			a.spilled = a.spilled[copy(a.Data, a.spilled):]
		}
		into[n], a.Buffer = a.Packet, 0
		if len(a.spilled) == 0 {
			in.arrived = in.arrived[1:]
		}
	}
	return n
}

func (in *inbox) close() error {
	for _, b := range in.buffers[in.first:] {
		in.arena.Release(b)
	}
	for i := range in.arrived {
		in.arena.Release(in.arrived[i].Buffer)
	}
	spill := in.spill
	in.first, in.buffers, in.arrived, in.spill = 0, nil, nil, nil
	if spill == nil {
		return nil
	}
	return unix.Munmap(spill)
}
