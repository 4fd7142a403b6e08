package status

import "github.com/eyewall-io/eyewall/internal/core/wire"

// Host is the report of a host in a cluster that has a map of shards.
type Host struct {
	ID uint16 `json:"id"`
	// MapVersion is that of the newest map that it has, or 0.
	MapVersion    uint64     `json:"map_version"`
	Durability    string     `json:"durability"`
	Dataplane     string     `json:"dataplane"`
	UptimeSeconds float64    `json:"uptime_seconds"`
	MaxLevel      wire.Level `json:"max_level"`
	// Problem is one that is not any one replica's.
	Problem string   `json:"problem,omitempty"`
	Network *Network `json:"network,omitempty"`
	// Replicas are in the order of their shards. They leave Network to the host.
	Replicas []Held `json:"replicas"`
	// Absent lists the shards in which its map gives it a vote, and of which it runs no replica.
	Absent []uint16 `json:"absent,omitempty"`
}

// Held is a host's replica of one shard. Its ids are those of the shard's members.
type Held struct {
	// Voter says that the host's map gives this replica a vote. One that is arriving or leaving has none.
	Voter bool `json:"voter"`
	Replica
}

// Add adds o to r.
func (r *Repairs) Add(o Repairs) {
	r.Blocks += o.Blocks
	r.Entries += o.Entries
	r.Metadata += o.Metadata
	r.Rebuilds += o.Rebuilds
	r.BytesFetched += o.BytesFetched
}
