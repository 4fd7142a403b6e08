//go:build dpdk

package dpdk

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/dataplane/internal/ether"
)

// A doze frame tells a memif peer that we are going to sleep, and which socket
// wakes us. It has IEEE's type for local use. A frame of another version is ignored.
//
//	0 version u8 | ring at once u8 | bell id, 8 bytes | link name, 8 bytes
const (
	typeDoze    = 0x88b5
	dozeVersion = 1
	dozeSize    = 18
)

type bellID [8]byte

func (id bellID) address() unix.SockaddrUnix {
	return unix.SockaddrUnix{Name: "@eyewall-bell-" + hex.EncodeToString(id[:])}
}

// bell lets us sleep on a memif, whose driver offers no way to. The sleeper
// sends a doze frame and then polls; a sender sends and then polls. So either
// the sleeper finds the datagram, or the sender finds the doze frame and rings.
// Two busy peers make no system call.
type bell struct {
	stack *stack
	link  int
	id    bellID
	fd    int
	// Both ends of a memif have the same name for it. A doze frame with another came
	// through a switch, whose delay would let a ring overtake its datagram.
	name [8]byte

	// Lane 0's Wait owns these. Each is a state of the link, and lapses when that changes.
	told   uint32 // a doze frame is out, and has not been answered
	proven uint32 // the peer has rung, so it is Eyewall and shares our network namespace

	// scratch is what answer reads into. Under the race detector a local would be allocated at each wake-up.
	scratch [1]byte

	peerAsleep atomic.Bool
	mu         sync.Mutex
	peerID     bellID
	peer       unix.SockaddrUnix
}

func newBell(s *stack, link int) (*bell, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("wake-up socket for memif: %w", err)
	}
	b := &bell{stack: s, link: link, fd: fd}
	args := s.devices[link].args
	binary.LittleEndian.PutUint64(b.name[:], xxhash.Sum64String(deviceArg(args, "socket")+","+cmp.Or(deviceArg(args, "id"), "0")))
	_, _ = rand.Read(b.id[:]) // it never fails
	address := b.id.address()
	if err := unix.Bind(fd, &address); err != nil {
		b.close()
		return nil, fmt.Errorf("wake-up socket for memif: %w", err)
	}
	return b, nil
}

// doze reports whether a frame on this link is sure to wake us. If told is set,
// the caller must poll once more before it sleeps.
func (b *bell) doze() (sure, told bool) {
	state, up := b.stack.devices[b.link].state()
	if !up {
		return true, false
	}
	if b.told != state {
		frame := [dozeSize]byte{dozeVersion}
		if b.proven != state {
			frame[1] = 1
		}
		copy(frame[2:], b.id[:])
		copy(frame[10:], b.name[:])
		if b.stack.sendNow(ether.Hop{MAC: ether.Broadcast, Link: b.link}, typeDoze, frame[:]) {
			b.told = state
		}
		told = true
	}
	return b.told == state && b.proven == state, told
}

// answer takes in a ring.
func (b *bell) answer() {
	_, _ = unix.Read(b.fd, b.scratch[:])
	b.proven, _ = b.stack.devices[b.link].state()
	b.told = 0
}

// peerDozes takes in a doze frame.
func (b *bell) peerDozes(frame []byte) {
	if len(frame) < dozeSize || frame[0] != dozeVersion || [8]byte(frame[10:]) != b.name {
		return
	}
	b.mu.Lock()
	if id := bellID(frame[2:]); id != b.peerID {
		b.peerID, b.peer = id, id.address()
	}
	b.mu.Unlock()
	if frame[1] != 0 {
		b.ring()
	} else {
		b.peerAsleep.Store(true)
	}
}

// ring ignores errors: they mean that the peer is gone, or has rings to answer already.
func (b *bell) ring() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.peer.Name != "" {
		_ = unix.Sendto(b.fd, nil, 0, &b.peer)
	}
}

func (b *bell) close() { _ = unix.Close(b.fd) }
