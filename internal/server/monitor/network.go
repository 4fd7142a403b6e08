package monitor

import "github.com/eyewall-io/eyewall/internal/core/status"

func (m sink) network(n *status.Network) {
	m.gauge("network_faults", "Faults on the way to this replica or from it.", float64(len(n.Faults)))
	m.gauge("narrow_client_paths", "Clients' paths on which large replies go in pieces.", float64(n.NarrowClients))
	for _, l := range n.Links {
		m.gauge("peer_quiet_seconds", "The longest that any port has gone without hearing a peer.", l.QuietSeconds, "peer", label(l.Peer))
		if l.PathBytes != 0 {
			m.gauge("peer_path_bytes", "The largest packet that gets to a peer, up to the cluster's MTU.", float64(l.PathBytes), "peer", label(l.Peer))
		}
	}
	for _, f := range n.Faults {
		for _, port := range f.Ports {
			m.gauge("network_fault_since_seconds", "When datagrams from one replica to a port of another stopped arriving, or large ones did, in Unix time.",
				float64(f.Since.Unix()), "kind", string(f.Kind), "from", label(f.From), "to", label(f.To), "port", label(port))
		}
	}
}
