package caller

import (
	"fmt"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/link"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// A replica's paths are probed after suspectTimeouts timeouts, each within suspectFor of the one
	// before, and those of all replicas once no leader is found in suspectSeeking. A client whose
	// calls are answered sends no probes.
	suspectTimeouts = 3
	suspectSeeking  = 250 * time.Millisecond
	suspectFor      = maxTimeout + time.Second

	pathInterval = 250 * time.Millisecond
)

// paths has the network probed while calls are slow. That gets large datagrams over a narrow path,
// and lets an error say what is wrong.
type paths struct {
	*Caller
	host *link.Host
	port *link.Port

	timeouts   int
	timedOutAt moment
}

// wrapPort puts the link layer between the Caller and its port.
func (c *Caller) wrapPort() {
	host := link.Wrap([]dataplane.Port{c.cfg.Port}, link.Config{Logs: c.cfg.Logs, MTU: c.cfg.MTU, Interval: pathInterval, Arena: c.cfg.Arena})
	c.paths = paths{Caller: c, host: host, port: host.Ports()[0]}
	c.paths.port.Use(&c.paths)
	c.cfg.Port = c.paths.port
}

// Seal implements link.Keys, as Open does.
func (ps *paths) Seal(h wire.Header, datagram []byte) {
	copy(datagram, ps.seal(&ps.inPlace, h, datagram))
}

func (ps *paths) Open(datagram []byte) (wire.Header, []byte, error) { return ps.opener.Open(datagram) }

// onTimeout notes that a replica, which may be nil, has not answered in time.
func (ps *paths) onTimeout(at *peer) {
	if ps.now-ps.timedOutAt > suspectFor {
		ps.timeouts = 0
	}
	if ps.timeouts, ps.timedOutAt = ps.timeouts+1, ps.now; ps.timeouts >= suspectTimeouts && at != nil {
		ps.timeouts = 0
		ps.watch(at)
	}
}

// onSeeking notes that the leader is still being looked for.
func (ps *paths) onSeeking(cl *cluster) {
	if ps.now-cl.seekingSince >= suspectSeeking {
		for _, p := range cl.peers {
			ps.watch(p)
		}
	}
}

func (ps *paths) watch(p *peer) {
	now := ps.epoch.Add(ps.now)
	if address.Usable(p.Addr) {
		ps.port.Watch(p.HostID(), p.LogAddr(0), now, now.Add(suspectFor))
	}
}

func (ps *paths) send() (next moment) {
	if due := ps.port.Advance(ps.epoch.Add(ps.now)); !due.IsZero() {
		return due.Sub(ps.epoch)
	}
	return never
}

// faults says what the probes have shown: the ports that do not answer this client, and whom the
// replicas that do answer cannot hear.
func (ps *paths) faults(cl *cluster) (faults []string) {
	now := ps.epoch.Add(ps.now)
	for _, peer := range ps.host.Peers() {
		p := cl.onHost(peer.ID())
		if p == nil {
			continue
		}
		// The first release answers hellos, but no probe.
		if logs, since := peer.Silent(); logs != 0 && (logs != wire.AllLogs(ps.cfg.Logs) || !cl.heardLately(p)) {
			faults = append(faults, fmt.Sprintf("replica %d at %v has not answered this client on %s for %v",
				p.HostID(), peer[0].Addr.Addr(), link.NamePorts(peer.Ports(logs)), now.Sub(since).Round(time.Second)))
		}
		silences, _ := peer.Told()
		for _, s := range silences {
			faults = append(faults, fmt.Sprintf("replica %d cannot hear replica %d on its %s, for %v now",
				p.HostID(), s.Peer, link.NamePorts(link.PortsOf(s.Port, s.Logs)), time.Duration(s.Seconds)*time.Second))
		}
	}
	return faults
}
