package state

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// sharding is the part of Progress that only a cluster which has been split has. All but the times
// change only at cuts.
//
//	wire.Shard | times wire.Vector | birth base | aborted through | gate | locks | decisions    the last five are varints
type sharding struct {
	shard wire.Shard
	// times has each log's hybrid time, in Unix nanoseconds. It rises with every entry, keeps up with
	// the leaders' clocks, and passes the time of every request's client. So a write has a later time
	// than all that its writer had seen, in any shard.
	times wire.Vector
	// birthBase is above the births of the streams that came from other shards.
	birthBase uint64
	// abortedThrough refuses the transactions with a prepare at or before it. See inquire.
	abortedThrough uint64
	// gate is the time, on log 0's clock, until which no writer may prepare. See closeGate.
	gate uint64
	// locks is the version of the table of locks, and decisions how many are kept.
	locks, decisions uint64
}

// latestTime leaves any time room to rise.
const latestTime = math.MaxInt64

func (sh *sharding) append(dst []byte) []byte {
	return wire.AppendVarints(sh.times.Append(sh.shard.Append(dst)), sh.birthBase, sh.abortedThrough, sh.gate, sh.locks, sh.decisions)
}

func parseSharding(d *wire.Decoder) sharding {
	return sharding{
		shard: d.Shard(), times: d.Vector(),
		birthBase: d.Varint(), abortedThrough: d.Varint(), gate: d.Varint(), locks: d.Varint(), decisions: d.Varint(),
	}
}

func (p *Progress) sharded() bool { return p.shard.Generation > 0 }

// Shard returns what the state serves.
func (p *Progress) Shard() wire.Shard { return p.shard }

// LocksVersion returns the Version of the table of locks that goes with the state.
func (p *Progress) LocksVersion() uint64 { return p.locks }

// Time returns a hybrid time that covers every write of the state.
func (p *Progress) Time() uint64 { return slices.Max(p.times[:]) }

// Reached reports whether the state has every write to some logs up to a hybrid time.
func (p *Progress) Reached(time uint64, logs wire.Mask) bool {
	for log := range p.count {
		if logs.Has(log) && p.times[log] < time {
			return false
		}
	}
	return true
}

// tick gives the entry that begins its hybrid time, which is the same in all its logs.
func (s *State) tick() {
	var next uint64
	for rest := s.entry.logs; rest != 0; rest &= rest - 1 {
		millis := min(s.progress.logs[rest.Home()].clock, latestTime/uint64(time.Millisecond))
		next = max(next, s.progress.times[rest.Home()]+1, millis*uint64(time.Millisecond))
	}
	s.raiseTime(next)
}

func (s *State) raiseTime(to uint64) {
	for rest := s.entry.logs; rest != 0; rest &= rest - 1 {
		s.progress.times[rest.Home()] = max(s.progress.times[rest.Home()], to)
	}
}

func (s *State) passTime(t uint64) { s.raiseTime(min(t, latestTime) + 1) }

// now returns the hybrid time of the current entry.
func (s *State) now() uint64 { return s.progress.times[s.entry.log] }

// misrouted says why a request is not for this shard as it now is, if it is not.
func (s *State) misrouted(req *wire.Request) (wire.Status, []byte) {
	switch shard := &s.progress.shard; {
	case !req.Routed && s.progress.sharded():
		return wire.StatusInvalid, []byte(wire.Unrouted)
	case req.Generation != 0 && req.Generation != shard.Generation:
		return wire.StatusMoved, shard.Append(nil)
	}
	return wire.StatusDone, nil
}

// Sessions store these texts.
var (
	errOutsideShard = errors.New("an operation is outside the range of the shard that it was sent to")
	errUnpreparable = errors.New("an operation cannot be part of this transaction")
)

// admit says whether checked ops may run in a shard: they must be in its range, and meet no lock.
func (s *State) admit(ops []byte) (wire.Status, []byte) {
	var op wire.Op
	for len(ops) > 0 {
		switch ops, _ = op.Cut(ops); {
		case !s.serves(&op):
			return wire.StatusInvalid, []byte(errOutsideShard.Error())
		case s.locks.BlocksWrite(&op, s.now()):
			return wire.StatusBusy, nil
		}
	}
	return wire.StatusDone, nil
}

func (s *State) serves(op *wire.Op) bool {
	switch shard := &s.progress.shard; op.Code.Reach() {
	case wire.OneKey:
		return shard.Owns(op.Key)
	case wire.KeyRange:
		return op.Range().Empty() || !shard.Retired && shard.Range.Covers(op.Range())
	case wire.NoKey:
	}
	return true
}

// gateMillis is how long a closed gate stays so, unless it is closed again.
const gateMillis = 100

// closeGate holds off writers' prepares, for the sake of a snapshot or a yield that they were in the
// way of. Under steady load there would otherwise never be a moment without one.
func (s *State) closeGate() { s.progress.gate = s.progress.logs[0].clock + gateMillis }

func (s *State) gateClosed() bool {
	clock := s.progress.logs[0].clock
	return clock < s.progress.gate && s.progress.gate-clock <= gateMillis // the clock may have been set back
}
