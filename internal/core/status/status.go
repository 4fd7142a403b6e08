// Package status is what a replica reports about itself. It has only plain values: each lane keeps
// its own Counters, and a report adds up copies of them.
//
// The JSON names are part of the output of `eyewall status --json`, which programs parse. Fields
// may be added, but never renamed or removed.
package status

import "github.com/eyewall-io/eyewall/internal/core/wire"

// Replica is one replica's report.
type Replica struct {
	// ID is its member id in its Shard, and Host the id of its process. The first release reports no Host.
	ID         uint16 `json:"id"`
	Host       uint16 `json:"host,omitempty"`
	Shard      uint16 `json:"shard,omitempty"`
	Up         bool   `json:"up"`
	Durability string `json:"durability"`
	Dataplane  string `json:"dataplane"`
	Role       Role   `json:"role"`
	// Leader is the replica that this one believes leads log 0, or 0.
	Leader uint16 `json:"leader"`
	// Serving says that it leads all logs and takes requests.
	Serving bool `json:"serving"`
	// Problem says what is wrong and what to do about it, if anything is.
	Problem string       `json:"problem,omitempty"`
	Members wire.Members `json:"membership"`
	Logs    []Log        `json:"logs"`
	// Chain is set on a leader whose fan-out is "chain".
	Chain *Chain `json:"chain,omitempty"`
	// Level is the cluster's level as this replica's folder has it, and MaxLevel
	// the highest that its release supports.
	Level    wire.Level `json:"level"`
	MaxLevel wire.Level `json:"max_level"`

	// MapVersion is that of the host's map of shards, if it has one.
	MapVersion uint64 `json:"map_version,omitempty"`

	Lanes         int     `json:"lanes"`
	UptimeSeconds float64 `json:"uptime_seconds"`
	FlashlogBytes int64   `json:"flashlog_bytes"`
	StoreBytes    int64   `json:"store_bytes"`
	ArenaBuffers  int     `json:"arena_buffers"`
	ArenaFree     int     `json:"arena_free_buffers"`

	// ClockAheadSeconds is how far the host's clock is ahead of the time that the shard's voters agree on.
	ClockAheadSeconds float64 `json:"clock_ahead_seconds,omitempty"`

	// ExpiredKeys counts the expired keys that it has deleted since its engine opened.
	ExpiredKeys uint64 `json:"expired_keys,omitempty"`

	Executed Executed `json:"executed"`
	Counters Counters `json:"counters"`
	Repairs  Repairs  `json:"repairs"`
	// Caches is there only on a leader, while leases are in use.
	Caches *Caches `json:"caches,omitempty"`
	// Feed is there while the feed is on.
	Feed *Feed `json:"feed,omitempty"`
	// Network is absent while the engine is closed, and from the first release.
	Network *Network `json:"network,omitempty"`
}

// Executed counts three kinds of write over the cluster's life, as far as this replica has applied.
type Executed struct {
	Puts uint64 `json:"puts"`
	// Appends counts records.
	Appends    uint64 `json:"appends"`
	Replicates uint64 `json:"replicates"`
}

// Role is what a replica is doing.
type Role string

// The roles.
const (
	Leader   Role = "leader"
	Follower Role = "follower"
	Learner  Role = "learner"
	// Witness follows and keeps no store. Reader follows and has no vote.
	Witness Role = "witness"
	Reader  Role = "reader"
	// Rejoining has lost state, and does not vote until it has caught up.
	Rejoining Role = "rejoining"
	// Rebuilding is fetching a checkpoint.
	Rebuilding Role = "rebuilding"
	// Recovering is opening its files, or waiting to try again.
	Recovering Role = "recovering"
	// Absent is what a host says of shard 0 if it holds no replica of it.
	Absent Role = "absent"
)

// Log is one log on one replica.
type Log struct {
	Term    uint64 `json:"term"`
	Leader  uint16 `json:"leader"`
	First   uint64 `json:"first"`
	Last    uint64 `json:"last"`
	Commit  uint64 `json:"commit"`
	Applied uint64 `json:"applied"`
	// Undrained counts the entries that are not yet in the flashlog: the ring's use.
	Undrained int `json:"undrained"`
	// Damaged counts the entries that are being mended.
	Damaged int `json:"damaged"`
	// Followers is set where the log is led.
	Followers []Progress `json:"followers,omitempty"`
}

// Progress is a follower as its leader sees it.
type Progress struct {
	ID uint16 `json:"id"`
	// Lag is the number of entries that it has not acknowledged.
	Lag uint64 `json:"lag"`
}

// Repairs counts what was mended since the process started.
type Repairs struct {
	Blocks       uint64 `json:"blocks"`
	Entries      uint64 `json:"entries"`
	Metadata     uint64 `json:"metadata"`
	Rebuilds     uint64 `json:"rebuilds"`
	BytesFetched uint64 `json:"bytes_fetched"`
}

// Counters counts events since the process started.
type Counters struct {
	PacketsIn  uint64 `json:"received_datagrams"`
	PacketsOut uint64 `json:"sent_datagrams"`
	// Forwarded counts the datagrams of entries that were passed on in a chain.
	Forwarded uint64 `json:"forwarded_datagrams,omitempty"`
	// Requests and Queries count the datagrams of writes and reads taken; Busy, those refused.
	Requests uint64 `json:"requests"`
	Queries  uint64 `json:"queries"`
	Busy     uint64 `json:"busy"`
	Gangs    uint64 `json:"gangs"`
	// Elections counts the new terms in which a leader was seen, over all logs.
	Elections uint64        `json:"elections"`
	Drops     Drops         `json:"drops"`
	Cache     CacheCounters `json:"cache"`
	// Burst is the requests per entry. Latency is the microseconds from a burst's
	// arrival at the leader to its commit.
	Burst   Histogram `json:"burst_requests"`
	Latency Histogram `json:"commit_latency_us"`
}

// Drops counts dropped datagrams by cause.
type Drops struct {
	Malformed uint64 `json:"malformed"`
	Version   uint64 `json:"version"`
	Foreign   uint64 `json:"foreign"`
	Forged    uint64 `json:"forged"`
	Replayed  uint64 `json:"replayed"`
	// Device is those that the dataplane could not send or deliver.
	Device uint64 `json:"device"`
}

// Histogram counts values in powers of two: bucket i has those above 2^(i-1)
// and up to 2^i, and the last has all the larger ones too.
type Histogram struct {
	Buckets [24]uint64 `json:"buckets"`
	Sum     uint64     `json:"sum"`
}

// Add adds o to c.
func (c *Counters) Add(o *Counters) {
	c.PacketsIn += o.PacketsIn
	c.PacketsOut += o.PacketsOut
	c.Forwarded += o.Forwarded
	c.Requests += o.Requests
	c.Queries += o.Queries
	c.Busy += o.Busy
	c.Gangs += o.Gangs
	c.Elections += o.Elections
	c.Drops.Malformed += o.Drops.Malformed
	c.Drops.Version += o.Drops.Version
	c.Drops.Foreign += o.Drops.Foreign
	c.Drops.Forged += o.Drops.Forged
	c.Drops.Replayed += o.Drops.Replayed
	c.Drops.Device += o.Drops.Device
	c.Cache.add(&o.Cache)
	c.Burst.add(&o.Burst)
	c.Latency.add(&o.Latency)
}

func (h *Histogram) add(o *Histogram) {
	for i, n := range o.Buckets {
		h.Buckets[i] += n
	}
	h.Sum += o.Sum
}
