package status

// Chain is the way that a leader's entries take. It names hosts, which without shards have their replicas' ids.
// Each log judges its links for itself, and this shows the worst that any of them has found.
type Chain struct {
	// Order begins with the leader. Each of the others gets its entries from the one before it.
	Order []uint16 `json:"order"`
	// Bypassed lists the links in Order that have failed. The leader sends to their far ends itself.
	Bypassed []Hop `json:"bypassed,omitempty"`
	// Direct lists the members that are silent, slow or catching up, and so are served apart.
	Direct []uint16 `json:"direct,omitempty"`
}

// Hop is the way from one host to another.
type Hop struct {
	From uint16 `json:"from"`
	To   uint16 `json:"to"`
}
