package status

// ScrubRequest starts a scrub, or asks how the one with that ID is going. Its sender picks the ID.
type ScrubRequest struct {
	ID uint64 `json:"id"`
}

// Scrub is how far one replica has got with a scrub.
type Scrub struct {
	Done bool `json:"done"`
	// Checked counts bytes. Total is an estimate of where it will end.
	Checked int64 `json:"bytes_checked"`
	Total   int64 `json:"bytes_total"`
	// Repairs is the replica's running count.
	Repairs Repairs `json:"repairs"`
	// Unrepaired describes the damage that remains once Done.
	Unrepaired []string `json:"unrepaired,omitempty"`
}
