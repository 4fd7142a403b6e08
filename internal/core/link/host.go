// Package link finds out what the network between two hosts carries, and makes datagrams fit it. It
// wraps a dataplane's ports, so the engine and the caller above it still send datagrams of the cluster's MTU.
//
// A path is the way to one replica's port for one log. Probes of chosen sizes, and their echoes, show
// whether a path works, and the largest datagram that it takes (size.go). A larger one is sent in pieces,
// which the receiver joins (pieces.go). Replicas probe each other all the time. A client probes only
// when calls are slow, and tells the replica what it finds (clients.go).
//
// A Host outlives the engines that use it. Each Port belongs to the thread that polls it, which hands
// in the time and the keys. Any thread may call Host.Peers and Host.Report.
//
// These always hold:
//
//   - Pieces go only to a peer that has lately echoed a probe, or sent one. The first release does neither.
//   - Nothing is stored or sent for a datagram that fails authentication.
//   - An echo is never larger than its probe.
//   - While no path is narrow, datagrams pass through uncopied and unchanged.
package link

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// Config describes a host's ports.
type Config struct {
	// Self is the replica's id, or 0 for a client. FirstPort is the replica's port for log 0.
	Self, FirstPort uint16
	Logs, MTU       int
	// Interval is the time between probes of a path that is watched.
	Interval time.Duration
	// Arena is the one that the ports receive into, or nil if packets are on the heap.
	Arena *nvm.Arena
}

// Host is the ports of one replica or client, and what they have learned.
type Host struct {
	cfg   Config
	ports []*Port
	// mu guards the paths of all ports. A port's own thread may read its paths without it.
	mu sync.Mutex
}

// Wrap takes over a driver's ports, one for each lane.
func Wrap(ports []dataplane.Port, cfg Config) *Host {
	h := &Host{cfg: cfg}
	for lane, port := range ports {
		h.ports = append(h.ports, newPort(h, port, lane))
	}
	return h
}

// Ports returns the ports, in the driver's order.
func (h *Host) Ports() []*Port { return h.ports }

// Path is what is known of the way to one port of a replica, and back.
type Path struct {
	Peer uint16
	Log  int
	Addr netip.AddrPort
	// HeardAt is when the peer was last heard here or, if Heard is false, when listening began.
	HeardAt time.Time
	Heard   bool
	// Silent says that it has not been heard for several intervals.
	Silent bool
	// Size is the largest datagram that gets there, or 0 while that is not known. Narrow says that it
	// is less than the cluster's largest, as it has been since NarrowAt.
	Size     int
	Narrow   bool
	NarrowAt time.Time
	// Silences is whom the peer did not hear, as it said at ToldAt. It is dropped once that is several intervals ago.
	Silences []wire.Silence
	ToldAt   time.Time
}

// silences lists the peers that this replica does not hear. The caller holds mu.
func (h *Host) silences(now time.Time) (list []wire.Silence) {
	if h.cfg.Self == 0 {
		return nil
	}
	for _, port := range h.ports {
		for _, p := range port.paths {
			if !p.Silent {
				continue
			}
			seconds := uint32(max(now.Sub(p.HeardAt), 0) / time.Second)
			if i := slices.IndexFunc(list, func(s wire.Silence) bool { return s.Peer == p.Peer }); i >= 0 {
				list[i].Logs, list[i].Seconds = list[i].Logs|1<<p.Log, min(list[i].Seconds, seconds)
			} else if len(list) < wire.MaxMembers {
				list = append(list, wire.Silence{Peer: p.Peer, Logs: 1 << p.Log, Port: h.cfg.FirstPort, Seconds: seconds})
			}
		}
	}
	return list
}
