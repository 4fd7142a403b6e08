// Package steward keeps a cluster's shards where they belong. It runs on shard 0's leader, in rounds.
// A round reads the map, visits every host, records what it learnt, and takes the next step of each
// split, merge and move.
//
// It has no clock, goroutine or network of its own, and remembers nothing that safety depends on. Its
// successor reads each job's next step from the map and from the shards. A deposed steward may go on
// for a while, so every step names the state that it was planned for, and fails in any other:
//
//   - a change of the map names the map's version;
//   - a change of members names the membership's version;
//   - a step of a split or a merge names the shard's generation.
package steward

import (
	"log/slog"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Calls runs one op on one shard, linearizably, and gives up after a few seconds. A failed Outcome is
// a Result, not an error. Submit uses it from other threads.
type Calls interface {
	Write(shard uint16, op wire.Op) (wire.Result, error)
	Query(shard uint16, op wire.Op) (wire.Result, error)
}

// Hosts reaches hosts' control ports. Each call gives up after a second or two.
type Hosts interface {
	// Visit returns each host's report, or nil if it did not answer.
	Visit(visits []Visit) []*shardmap.Report
	// ChangeMembers and Transfer ask a shard's leader, and need not wait for the effect. to is a member's id.
	ChangeMembers(at shardmap.Host, shard uint16, c Change) error
	Transfer(at shardmap.Host, shard, to uint16) error
}

// Visit asks a host for its report.
type Visit struct {
	Host shardmap.Host
	// Map is an encoded map for the host to store first, or nil.
	Map []byte
}

// Change adds a member, removes one or recasts one, if the membership is at version From.
type Change struct {
	Add    *wire.Member
	Remove uint16
	Recast *wire.Recast
	From   uint32
}

// Config is what a Steward is handed.
type Config struct {
	Calls Calls
	Hosts Hosts
	Now   func() time.Time
	// Members returns shard 0's committed membership, from which the first map is made. Any thread calls it.
	Members func() wire.Members
	Logger  *slog.Logger
	Timing  Timing
}

// Timing paces a Steward. A zero field takes its default.
type Timing struct {
	// Rest is the pause between rounds while nothing is under way. Every other wait is a multiple.
	Rest time.Duration
	// SliceBytes is how much a merge hands over at once, and so decides its pauses.
	SliceBytes uint64
}

const (
	defaultRest       = time.Second
	defaultSliceBytes = 2 << 20
)

// Waits, in Rests.
const (
	// cloneRests is how long a split waits for slow hosts to clone, which saves them a copy.
	cloneRests = 10
	// learnerRests is how long a move waits for a host that has fallen silent.
	learnerRests = 10
	// stalledRests is how long it waits for one that answers, and gets nowhere.
	stalledRests = 1800
	// handoverRests is how long a shard's leader is left alone after a handover.
	handoverRests = 15
	// lingerRests is how long a merged shard stays, so that retries still find their sessions.
	lingerRests = 60
)

// Dormant is the pause of a cluster that has no map and wants none. Wake the steward after a Submit,
// and when a setting changes.
const Dormant time.Duration = 1<<63 - 1
