package consensus

// Chain is the way that a leader's entries take to its followers. It is never modified.
type Chain struct {
	// Order is the followers that pass entries on, each to the next. Direct is the others,
	// which the leader serves one by one.
	Order, Direct []uint16
	// Bypassed is the links in Order that are not used. The leader sends to their far ends itself.
	Bypassed []Link
}

// Link is the way from one member to another.
type Link struct{ From, To uint16 }
