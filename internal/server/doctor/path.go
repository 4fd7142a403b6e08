package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/link"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Member is a member of the cluster, and how its control port answered this host.
type Member struct {
	wire.Member
	// Err is nil if it gave its status. Polling says that its engine is open, so that it answers datagrams.
	Err     error
	Polling bool
}

// stopped reports whether the member's host said that nothing listens on the control port.
func (m *Member) stopped() bool { return errors.Is(m.Err, unix.ECONNREFUSED) }

// network tests the way to each peer, all at once.
func (h *Host) network() (ports, sizes []Finding) {
	if h.Replica == nil {
		return nil, []Finding{found(Note, "no peers are known").advise("name a replica's folder with --dir")}
	}
	peers := slices.DeleteFunc(slices.Clone(h.Members), func(m Member) bool { return m.ID == h.Replica.ID || !address.Usable(m.Addr) })
	if len(h.Members) <= 1 {
		return nil, []Finding{found(OK, "the replica has no peers")}
	}
	paths := make([]way, len(peers))
	var all sync.WaitGroup
	for i, m := range peers {
		paths[i] = way{prober: prober{&h.Replica.Cluster, m.Member}, to: m}
		if !h.DPDK {
			all.Go(paths[i].test)
		}
	}
	all.Wait()
	for i := range paths {
		p := &paths[i]
		if ports = append(ports, p.control()); h.DPDK {
			sizes = append(sizes, found(Note, "the kernel cannot test DPDK's path to %s", p.name()).
				advise("run this while the replicas do, which test it themselves"))
		} else {
			ports, sizes = append(ports, p.ports()), append(sizes, p.size())
		}
	}
	// Only the replicas can tell what reaches this host's own ports.
	for _, f := range h.Faults {
		switch {
		case f.From != h.Replica.ID && f.To != h.Replica.ID || !h.polling(f.From) || !h.polling(f.To):
		case f.Kind == status.Silent:
			ports = append(ports, found(Fail, "%s", f.Text).advise("let replica %d's datagrams through to those ports", f.From))
		case h.DPDK:
			sizes = append(sizes, found(Fail, "%s", f.Text).advise("see that the NICs and switches between carry %d bytes", h.Replica.Cluster.MTU))
		}
	}
	return ports, sizes
}

func (h *Host) polling(id uint16) bool {
	return slices.ContainsFunc(h.Members, func(m Member) bool { return m.ID == id && m.Polling })
}

// way is what probes have shown of the paths to one peer.
type way struct {
	prober
	to Member
	// Each log's port is in one of these: packets of the MTU get there, only smaller ones do, or none does.
	whole, narrow, shut wire.Mask
	// carries is the size that gets to the narrow ones, or 0 if that is not known.
	carries int
	err     error
}

func (p *way) name() string { return fmt.Sprintf("replica %d at %v", p.to.ID, p.to.Addr.Addr()) }

func (p *way) portsOf(logs wire.Mask) string {
	return link.NamePorts(link.PortsOf(p.to.Addr.Port(), logs))
}

// arrived takes a refusal for the host's own only if no replica runs there. Otherwise it is a firewall's.
func (p *way) arrived(sent *probe) bool { return sent.answered || sent.refused && p.to.Err != nil }

func (p *way) test() {
	var large, small []probe
	for log := range p.cluster.Logs {
		large = append(large, probe{log: log, size: p.largest()})
	}
	p.send(large)
	for _, sent := range large {
		if p.err, p.carries = cmp.Or(p.err, sent.err), cmp.Or(p.carries, sent.routeMTU); p.arrived(&sent) {
			p.whole |= 1 << sent.log
		} else {
			small = append(small, probe{log: sent.log, size: p.smallest()})
		}
	}
	p.send(small)
	for _, sent := range small {
		if p.arrived(&sent) {
			p.narrow |= 1 << sent.log
		} else {
			p.shut |= 1 << sent.log
		}
	}
	if p.narrow != 0 && p.to.Polling {
		p.carries = p.measure(p.narrow.Home(), p.largest())
	}
}

func (p *way) control() Finding {
	switch port := p.to.Control; {
	case p.to.Err == nil:
		return found(OK, "replica %d answers on TCP %v", p.to.ID, port)
	case p.to.stopped():
		return found(OK, "the host of replica %d, which is not running, is reached on TCP %v", p.to.ID, port)
	}
	return found(Fail, "cannot reach %v", p.to.Err).advise("check the address, the routes, and that the firewall passes TCP port %d", p.to.Control.Port())
}

func (p *way) ports() Finding {
	all := p.portsOf(wire.AllLogs(p.cluster.Logs))
	switch {
	case p.err != nil:
		return found(Fail, "cannot reach %s: %v", p.name(), p.err).advise("check the address, the routes and the firewall")
	case p.shut == 0 && p.to.Err == nil:
		return found(OK, "%s answers on %s", p.name(), all)
	case p.shut == 0:
		return found(OK, "the host of %s is reached on %s", p.name(), all)
	case p.to.Polling:
		return found(Fail, "%s does not answer on %s", p.name(), p.portsOf(p.shut)).advise("let datagrams through to those ports, and back from them")
	}
	// Many hosts never say that a port is closed.
	return found(Warn, "nothing comes back from %s on %s", p.name(), p.portsOf(p.shut)).advise("check the firewall, and run this again while that replica serves")
}

func (p *way) size() Finding {
	const advice = "ip link set DEVICE mtu %d, on every link between; or make the cluster with a smaller --mtu"
	switch mtu := p.largest(); {
	case p.carries != 0:
		return found(Fail, "the path to %s carries %d bytes, but the cluster sends %d", p.name(), p.carries, mtu).advise(advice, mtu)
	case p.narrow != 0:
		return found(Fail, "the path to %s carries small packets, but not the %d bytes that the cluster sends", p.name(), mtu).advise(advice, mtu)
	case p.whole == 0:
		return found(Note, "the size of the path to %s is not known", p.name()).advise("see the check of its ports")
	case p.to.Err != nil:
		return found(OK, "%d bytes reach the host of replica %d", mtu, p.to.ID)
	default:
		return found(OK, "%d bytes reach %s, which answers", mtu, p.name())
	}
}
