package shardmap

import "github.com/eyewall-io/eyewall/internal/core/wire"

// Unheard stands in Shard.Incarnations for a host that had never reported when the shard was born. The
// host makes no such replica, so the first incarnation that it reports may take this one's place.
const Unheard uint64 = 1<<64 - 1

// Report is what a host tells the steward.
type Report struct {
	Host uint16 `json:"host"`
	// Incarnation is drawn, and never 0, when the host makes its ledger of replicas. It changes only
	// if that is lost.
	Incarnation uint64 `json:"incarnation"`
	// MapVersion is that of the newest map that the host has, or 0.
	MapVersion uint64    `json:"map_version"`
	Replicas   []Replica `json:"replicas"`
	// Preparing lists the children that it is to clone, and is not ready to.
	Preparing []uint16 `json:"preparing,omitempty"`
	// Cloning lists all that it is yet to clone.
	Cloning []uint16 `json:"cloning,omitempty"`
}

// Replica is a host's replica of one shard. One that has a folder is reported even if it is not open.
type Replica struct {
	Shard  uint16 `json:"shard"`
	Member uint16 `json:"member"`
	// Leading is set only while the replica serves as the shard's leader.
	Leading *Leading `json:"leading,omitempty"`
	// Copied and ToCopy are bytes of the checkpoint that it is fetching, if it is. ToCopy may be unknown.
	Copied int64 `json:"copied,omitempty"`
	ToCopy int64 `json:"to_copy,omitempty"`
}

// Leading is what only a shard's leader knows.
type Leading struct {
	// Term is that of the shard's log 0. It tells a leader from one that has been deposed.
	Term uint64 `json:"term"`
	// Members is committed, and Settled says that every log has it and the leader has saved it.
	Members wire.Members `json:"membership"`
	Settled bool         `json:"settled"`
	// InStep has the ids of the members that are alive and keep up on every log, the leader's too.
	InStep []uint16 `json:"in_step"`
	// Silent has the ids of those that have not answered for several election timeouts.
	Silent []uint16 `json:"silent,omitempty"`
	// Applied is the sum of the logs' applied indexes, and Bytes a cheap estimate of the shard's size.
	// They only say when measuring it is worth the cost.
	Applied uint64 `json:"applied"`
	Bytes   int64  `json:"bytes"`
}

// Replica returns the host's replica of a shard, or nil.
func (r *Report) Replica(shard uint16) *Replica {
	for i := range r.Replicas {
		if r.Replicas[i].Shard == shard {
			return &r.Replicas[i]
		}
	}
	return nil
}
