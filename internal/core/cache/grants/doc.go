// Package grants is the leader's side of caching. It remembers which caches hold which keys, and keeps a
// write out of the log until each of them has dropped its keys or lost its lease. Package holder is the
// other side, and docs/cache.md has the protocol.
//
// A table lasts for one epoch of leadership, and the lanes share it under a lock. Each log has a Turnstile,
// which only its lane uses, and through which its writes, its grants and, on log 0, the caches' polls pass.
//
// These always hold:
//
//   - While any lease may be running, the log says so. A leader that finds this when it starts lets no
//     key change for the length of a lease.
//   - A key is not granted from when a write to it comes to the turnstile until that write has executed. So a
//     granted read sees every write that was not revoked.
//   - A lease comes only with, or after, every revocation that was made before it. So a write need wait only
//     for the leases that were running when it came.
//   - A lane reads its clock before it receives, and may be paused in between. So whatever must be timed
//     from after an event is timed from the lane's next round.
//
// While no cache asks for anything, the table is open, and a write costs a few loads.
package grants

import (
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/reply"
	"github.com/eyewall-io/eyewall/internal/core/cache/footprint"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Replica is what a table needs of its engine. Any lane may call it.
type Replica interface {
	// Commits and Executed are the logs' indexes.
	Commits() wire.Vector
	Executed(log int) uint64
	// Level and Lease are as execution last left them. Lease is 0 unless the log says that leases are in use.
	Level() wire.Level
	Lease() time.Duration
	// Wake gives every lane a round soon.
	Wake()
}

// Log is what a Turnstile needs of its log. Only that log's lane calls it.
type Log interface {
	// Last returns an index at or past every request proposed so far. It reports false while one that has
	// been taken may have yet to be proposed.
	Last() (index uint64, ok bool)
	// Standing reports false if the state machine cannot be asked just now.
	Standing(session uint64) (footprint.Standing, bool)
	// Take copies a request into this round's burst, or reports that there is no room.
	Take(from reply.Origin, item []byte) bool
	Answer(to reply.Origin, a wire.Answer)

	// The rest is asked only of log 0. Record starts the cut that changes Replica.Lease, if it can.
	Record(lease time.Duration) bool
	// Confirm and Confirmed are a quorum round, as in consensus.Log.
	Confirm() (ticket uint64)
	Confirmed() uint64
}

// recheck is how soon a lane looks again at what waits for execution, which wakes nobody.
const recheck = time.Millisecond

// sooner returns the earlier of two deadlines, of which a zero one is none.
func sooner(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
