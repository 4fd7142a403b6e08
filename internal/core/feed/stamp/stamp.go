// Package stamp gives a leader's entries their hybrid times while the feed is on.
//
// A shard's logs execute independently, and a client of a cluster with one shard sends no time. So only
// the leader can see to it that a write gets a later time than every write, in any log, that its client
// can have seen. It stamps entries from one rising Clock, which has passed all that was executed here. A
// new leader stamps nothing until it has executed what the earlier ones committed, and the state machine
// puts off the writes of an entry that has no stamp.
package stamp

import (
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Replica is what a Stamper sees of its engine.
type Replica interface {
	Commits() wire.Vector
	Executed(log int) uint64
	// Time covers the hybrid times of all that has been executed.
	Time() uint64
}

// Clock is shared by the lanes. The zero Clock is ready.
type Clock struct {
	last atomic.Uint64
	// stamped has the index of each log's last entry with a stamp.
	stamped [wire.MaxLogs]atomic.Uint64
}

// Stamper stamps one log's entries, on its lane.
type Stamper struct {
	Clock     *Clock
	Replica   Replica
	Log, Logs int

	// In epoch, it must execute up to inherited before it is ready.
	epoch     uint64
	inherited wire.Vector
	ready     bool
}

// Next returns the stamp for an entry, or 0 if there is none yet. epoch is the leadership's.
func (s *Stamper) Next(epoch uint64, wall time.Time, inGang bool) uint64 {
	if !s.caughtUp(epoch) {
		return 0
	}
	least, room := max(uint64(max(wall.UnixNano(), 0)), s.Replica.Time()+1), uint64(0)
	if inGang {
		// A gang takes the latest of its parts' stamps. Entries that already follow its other parts then
		// get the times after that, which no later stamp may take.
		for log := range s.Logs {
			stamped := s.Clock.stamped[log].Load()
			room += 1 + stamped - min(stamped, s.Replica.Executed(log))
		}
	}
	for {
		last := s.Clock.last.Load()
		if next := max(least, last+1); s.Clock.last.CompareAndSwap(last, next+room) {
			return next
		}
	}
}

// Proposed notes the index of the entry that got the last stamp.
func (s *Stamper) Proposed(index uint64) { s.Clock.stamped[s.Log].Store(index) }

func (s *Stamper) caughtUp(epoch uint64) bool {
	if epoch != s.epoch {
		s.epoch, s.inherited, s.ready = epoch, s.Replica.Commits(), false
	}
	for log := 0; !s.ready && log < s.Logs; log++ {
		if s.Replica.Executed(log) < s.inherited[log] {
			return false
		}
	}
	s.ready = true
	return epoch != 0
}
