package status

import "time"

// Network is what a host's probes have shown. A host has one, however many logs it runs.
type Network struct {
	Links []Link `json:"links"`
	// Faults are those on the way to this host or from it.
	Faults []Fault `json:"faults"`
	// NarrowClients counts the clients' paths on which large replies go in pieces. A client has one for each log.
	NarrowClients int `json:"narrow_client_paths"`
}

// Link sums up the paths between a host and one peer, over all ports.
type Link struct {
	Peer uint16 `json:"peer"`
	// Heard says that every port has heard the peer since this process started, and QuietSeconds is
	// the longest that any of them has now gone without.
	Heard        bool    `json:"heard"`
	QuietSeconds float64 `json:"quiet_seconds"`
	// PathBytes is the largest IP packet that gets to the peer, up to the cluster's MTU, or 0 if that is not known.
	PathBytes int `json:"path_bytes"`
}

// FaultKind is what is wrong with a path.
type FaultKind string

// The kinds of fault.
const (
	// Silent means that nothing arrives. The sender may be down.
	Silent FaultKind = "silent"
	// Narrow means that only small packets arrive, so large ones are sent in pieces.
	Narrow FaultKind = "narrow"
)

// Fault is something wrong with the datagrams that go from one replica to another.
type Fault struct {
	Kind FaultKind `json:"kind"`
	From uint16    `json:"from"`
	To   uint16    `json:"to"`
	// Ports are the UDP ports of To that it affects.
	Ports []uint16 `json:"ports"`
	// Since is by the clock of the replica that reports it, and no earlier than the start of the one that found it.
	Since time.Time `json:"since"`
	// Bytes is the largest IP packet that a narrow path carries.
	Bytes int `json:"bytes,omitempty"`
	// Text says all that in a sentence.
	Text string `json:"text"`
}

// Cut reports whether datagrams fail to pass between two replicas, in either direction, on any port.
func Cut(faults []Fault, a, b uint16) (Fault, bool) {
	for _, f := range faults {
		if f.Kind == Silent && (f.From == a && f.To == b || f.From == b && f.To == a) {
			return f, true
		}
	}
	return Fault{}, false
}
