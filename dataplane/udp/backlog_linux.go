package udp

import (
	"encoding/binary"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// bookkeeping is about what the kernel charges a socket for a message, beside its bytes.
	bookkeeping = 1024
	// neighboursLast is how long what the kernel said of its neighbours is believed.
	neighboursLast = 10 * time.Millisecond
)

// backlog keeps dead addresses from filling a socket's send buffer. The kernel holds
// datagrams for three seconds while it waits for an answer to ARP, and counts them against
// the socket, which healthy peers share. They cannot be taken back. So the socket is
// looked at after each quarter of its free room, and once it has begun to fill,
// datagrams for addresses that wait for ARP are dropped here.
type backlog struct {
	fd, capacity int
	// grant is how much may be sent between two looks, and credit what is left of it.
	grant, credit int

	// unresolved is the addresses that waited for ARP at askedAt, when the socket held askedWith bytes.
	unresolved map[netip.Addr]bool
	askedAt    time.Time
	askedWith  int
}

func newBacklog(fd int) *backlog {
	capacity, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF)
	if err != nil {
		capacity = socketBuffer
	}
	return &backlog{fd: fd, capacity: capacity}
}

// renew leaves some credit, and unresolved up to date.
func (b *backlog) renew() {
	if b.credit > 0 && (len(b.unresolved) == 0 || time.Since(b.askedAt) < neighboursLast) {
		return
	}
	held, _ := unix.IoctlGetUint32(b.fd, unix.SIOCOUTQ) // where it fails, there is no guard
	b.grant = max((b.capacity-int(held))/4, 1)
	b.credit = b.grant
	switch {
	case int(held) < b.capacity/8:
		b.unresolved, b.askedWith = nil, 0
	case int(held) > b.askedWith || time.Since(b.askedAt) >= neighboursLast:
		// A busy link fills the socket too, but only so far. That must not cost a question each time.
		b.unresolved, b.askedAt, b.askedWith = waitingForARP(), time.Now(), int(held)
	}
}

// blocks reports whether a datagram would only add to those that wait for ARP.
func (b *backlog) blocks(to *sockaddr) bool { return len(b.unresolved) > 0 && b.unresolved[to.ip()] }

// waitingForARP leaves out addresses on which the kernel has given up: only
// another datagram makes it ask again. IPv6's neighbour discovery counts as ARP.
func waitingForARP() map[netip.Addr]bool {
	table, _ := syscall.NetlinkRIB(unix.RTM_GETNEIGH, unix.AF_UNSPEC) // where it fails, there is no guard
	neighbours, _ := syscall.ParseNetlinkMessage(table)
	waiting := map[netip.Addr]bool{}
	for _, n := range neighbours {
		// The kernel's ndmsg, and then attributes, of which it puts the address first.
		var entry struct {
			unix.NdMsg
			Attribute unix.RtAttr
		}
		size, err := binary.Decode(n.Data, binary.NativeEndian, &entry)
		if err == nil && n.Header.Type == unix.RTM_NEWNEIGH && entry.State == unix.NUD_INCOMPLETE && entry.Attribute.Type == unix.NDA_DST {
			if ip, ok := netip.AddrFromSlice(n.Data[size:min(unix.SizeofNdMsg+int(entry.Attribute.Len), len(n.Data))]); ok {
				waiting[ip] = true
			}
		}
	}
	return waiting
}
