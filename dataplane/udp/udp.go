// Package udp is the dataplane on the kernel's UDP sockets. It needs neither
// root nor cgo. On Linux it receives straight into the arena and sends from it,
// a burst per system call; elsewhere it falls back to the net package.
package udp

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
)

const (
	ipUDPHeaders = 28
	// socketBuffer is what each socket asks for. Without CAP_NET_ADMIN, Linux
	// grants at most net.core.rmem_max and wmem_max.
	socketBuffer = 8 << 20
	// starvedNap is how long Wait sleeps while the arena is empty: nothing
	// announces that a buffer has come free.
	starvedNap = time.Millisecond
)

// Open is the Driver for replicas. A port's Wait blocks its thread, which suits
// a lane that has a thread to itself.
func Open(c dataplane.Config) ([]dataplane.Port, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	ports := make([]dataplane.Port, 0, c.Lanes)
	for lane := range c.Lanes {
		p, err := openLane(c, lane)
		if err != nil {
			for _, p := range ports {
				_ = p.Close()
			}
			return nil, err
		}
		ports = append(ports, p)
	}
	return ports, nil
}

// Dial is the Driver for clients, with one queue. Its Wait parks in Go's network
// poller, so the thread that finds a reply can go on to run the goroutine that
// wants it. An unset Addr means any address and port.
func Dial(c dataplane.Config) ([]dataplane.Port, error) {
	if !c.Addr.Addr().IsValid() {
		c.Addr = netip.AddrPortFrom(netip.IPv4Unspecified(), c.Addr.Port())
	}
	if err := c.Check(); err != nil {
		return nil, err
	}
	if c.Queues != 1 {
		return nil, fmt.Errorf("udp: a client has one queue, not %d", c.Queues)
	}
	p, err := openClient(c)
	if err != nil {
		return nil, err
	}
	return []dataplane.Port{p}, nil
}

func queueAddr(c dataplane.Config, queue int) netip.AddrPort {
	return netip.AddrPortFrom(c.Addr.Addr(), c.Addr.Port()+uint16(queue))
}

// share is how many buffers one lane may hold for receiving.
func share(c dataplane.Config) int {
	_, total := c.Arena.Usage()
	return total / 4 / c.Lanes
}
