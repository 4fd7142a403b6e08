package status

// Feed describes the changes that a replica keeps for watchers.
type Feed struct {
	// KeepSeconds is the setting, as its shard has logged it.
	KeepSeconds float64 `json:"keep_seconds"`
	// OldestSeconds is about the age of the oldest change that it keeps, or 0 if there is none.
	OldestSeconds float64 `json:"oldest_seconds"`
	// Rows and Bytes count what it has recorded since its engine opened.
	Rows  uint64 `json:"rows"`
	Bytes uint64 `json:"bytes"`
}
