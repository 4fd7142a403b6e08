// Package dataplane moves bursts of UDP datagrams in and out of arena buffers.
// The udp and dpdk packages implement it.
package dataplane

import (
	"net/netip"
	"time"

	"github.com/eyewall-io/eyewall/nvm"
)

// Packet is a received datagram. The receiver owns one reference to its buffer.
type Packet struct {
	nvm.Span
	From  netip.AddrPort
	Queue int
}

// Config says what a Driver is to open.
type Config struct {
	// Arena receives the packets. A driver holds at most a quarter of it.
	Arena *nvm.Arena
	// Addr is queue 0's address; queue q has the port q above it. A client
	// gives port 0 and one queue, and the driver picks the port. Only kernel
	// UDP takes IPv6, and there :: takes IPv4 too.
	Addr netip.AddrPort
	// Queues and Lanes are counts. Queue q belongs to lane q mod Lanes.
	Queues, Lanes int
	// MTU is the largest IPv4 packet. Under IPv6 the same datagram takes 20 bytes more.
	MTU int
}

// Driver opens a network back end, and returns one Port per lane.
type Driver func(Config) ([]Port, error)

// Port is one lane's end of the network. Wake may be called at any time, and
// Wait may overlap Send and Flush; all other calls must not overlap.
type Port interface {
	// Receive fills into with what has arrived on any of the lane's queues,
	// without waiting, and returns the count.
	Receive(into []Packet) int
	// Send queues one datagram: head, which it copies, and then the spans, which
	// it retains and does not copy. Heap spans must not change until Flush. A
	// datagram that cannot be sent is dropped.
	Send(queue int, to netip.AddrPort, head []byte, spans []nvm.Span)
	// Flush hands the queued datagrams to the device.
	Flush()
	// Wait sleeps until a packet may have arrived, Wake is called or the timeout passes.
	Wait(timeout time.Duration)
	// Wake ends the current Wait or, if there is none, the next.
	Wake()
	// Dropped counts the datagrams that the port could not send or deliver.
	Dropped() uint64
	// Close releases the port and its buffers.
	Close() error
}
