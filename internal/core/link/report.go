package link

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Peer is the paths to one replica, in order of log.
type Peer []Path

// Peers returns the paths that are watched, in order of replica.
func (h *Host) Peers() (peers []Peer) {
	var paths []Path
	h.mu.Lock()
	for _, port := range h.ports {
		for _, p := range port.paths {
			paths = append(paths, p.Path)
		}
	}
	h.mu.Unlock()
	slices.SortFunc(paths, func(a, b Path) int { return cmp.Or(cmp.Compare(a.Peer, b.Peer), cmp.Compare(a.Log, b.Log)) })
	for i, p := range paths {
		if i == 0 || p.Peer != paths[i-1].Peer {
			peers = append(peers, nil)
		}
		peers[len(peers)-1] = append(peers[len(peers)-1], p)
	}
	return peers
}

// ID returns the replica's id.
func (peer Peer) ID() uint16 { return peer[0].Peer }

// Silent returns the logs on which the replica is not heard, and when it last was on any of them.
func (peer Peer) Silent() (logs wire.Mask, since time.Time) {
	for i := range peer {
		if p := &peer[i]; p.Silent {
			if logs |= 1 << p.Log; p.HeardAt.After(since) {
				since = p.HeardAt
			}
		}
	}
	return logs, since
}

// Told returns the replica's latest word on whom it does not hear, and when that came.
func (peer Peer) Told() ([]wire.Silence, time.Time) {
	latest := slices.MaxFunc(peer, func(a, b Path) int { return a.ToldAt.Compare(b.ToldAt) })
	return latest.Silences, latest.ToldAt
}

// Ports returns the replica's ports for some logs.
func (peer Peer) Ports(logs wire.Mask) []uint16 {
	return PortsOf(peer[0].Addr.Port()-uint16(peer[0].Log), logs)
}

// Report describes a replica's paths for its status.
func (h *Host) Report(now time.Time) *status.Network {
	n := &status.Network{Links: []status.Link{}, Faults: []status.Fault{}}
	for _, peer := range h.Peers() {
		n.Links = append(n.Links, h.linkTo(peer, now))
		n.Faults = append(n.Faults, h.faultsOf(peer)...)
	}
	for _, port := range h.ports {
		n.NarrowClients += int(port.narrowClients.Load())
	}
	return n
}

func (h *Host) linkTo(peer Peer, now time.Time) status.Link {
	l := status.Link{Peer: peer.ID(), Heard: len(peer) == h.cfg.Logs, PathBytes: h.cfg.MTU}
	for i := range peer {
		p := &peer[i]
		l.Heard, l.PathBytes = l.Heard && p.Heard, min(l.PathBytes, p.packetSize())
		l.QuietSeconds = max(l.QuietSeconds, now.Sub(p.HeardAt).Seconds())
	}
	return l
}

func (h *Host) faultsOf(peer Peer) (faults []status.Fault) {
	self, id := h.cfg.Self, peer.ID()
	if logs, since := peer.Silent(); logs != 0 {
		faults = append(faults, status.Fault{Kind: status.Silent, From: id, To: self, Ports: PortsOf(h.cfg.FirstPort, logs), Since: since})
	}
	silences, toldAt := peer.Told()
	for _, s := range silences {
		if s.Peer == self {
			since := toldAt.Add(-time.Duration(s.Seconds) * time.Second)
			faults = append(faults, status.Fault{Kind: status.Silent, From: self, To: id, Ports: PortsOf(s.Port, s.Logs), Since: since})
		}
	}
	narrow := status.Fault{Kind: status.Narrow, From: self, To: id, Bytes: h.cfg.MTU}
	for i := range peer {
		// IPv6's longer header can make a path narrow though it carries the whole MTU. That is no fault.
		if p := &peer[i]; p.Narrow && p.packetSize() < h.cfg.MTU {
			if narrow.Ports == nil || p.NarrowAt.Before(narrow.Since) {
				narrow.Since = p.NarrowAt
			}
			narrow.Ports, narrow.Bytes = append(narrow.Ports, p.Addr.Port()), min(narrow.Bytes, p.packetSize())
		}
	}
	if narrow.Ports != nil {
		faults = append(faults, narrow)
	}
	for i := range faults {
		f := &faults[i]
		f.Since = f.Since.UTC().Truncate(time.Second)
		f.Text = h.describe(f)
	}
	return faults
}

func (h *Host) describe(f *status.Fault) string {
	ports, since := NamePorts(f.Ports), f.Since.Format(time.RFC3339)
	if f.Kind == status.Narrow {
		return fmt.Sprintf("the path from replica %d to replica %d's %s carries only %d of %d bytes, since %s; larger packets go in pieces",
			f.From, f.To, ports, f.Bytes, h.cfg.MTU, since)
	}
	return fmt.Sprintf("replica %d cannot hear replica %d on its %s, since %s", f.To, f.From, ports, since)
}
