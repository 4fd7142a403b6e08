package status

// Caches is what a leader knows of the caches in front of its shard.
type Caches struct {
	// Holders counts the caches, and Buckets the buckets of keys that they may hold.
	Holders int `json:"holders"`
	Buckets int `json:"granted_buckets"`
	// Waiting counts the datagrams of writes that are being kept out of the log.
	Waiting      int     `json:"waiting_writes"`
	LeaseSeconds float64 `json:"lease_seconds"`
	// Inherited says that it is waiting out the leases of an earlier leader.
	Inherited bool `json:"waiting_out_earlier_leases"`
}

// CacheCounters counts what caches have cost writes.
type CacheCounters struct {
	// Revocations counts the times that a cache was told of a write.
	Revocations uint64 `json:"revocations"`
	// Delayed counts the writes of keys that were kept out of the log for a while, and Outwaited those of
	// them that waited for a lease to run out.
	Delayed   uint64 `json:"delayed_writes"`
	Outwaited uint64 `json:"outwaited_writes"`
}

func (c *CacheCounters) add(o *CacheCounters) {
	c.Revocations += o.Revocations
	c.Delayed += o.Delayed
	c.Outwaited += o.Outwaited
}

// Cached is what a cache reports about itself.
type Cached struct {
	// Hits and Misses count the keys that were read.
	Hits, Misses uint64
	Evictions    uint64
	// Keys and Bytes include the entries that have been revoked, and not yet replaced or evicted.
	Keys            int
	Bytes, MaxBytes int64
	// Leases counts the shards' leases that are running.
	Leases int
}
