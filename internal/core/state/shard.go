package state

import (
	"errors"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// sharding is the part of Progress that only a cluster which has been split has. All but the times
// and the gates change only at cuts.
//
//	wire.Shard | times wire.Vector | birth base | aborted through | locks | decisions (four varints) | gates
type sharding struct {
	shard wire.Shard
	// times has each log's hybrid time, in Unix nanoseconds. It rises with every entry, keeps up with
	// the leaders' clocks, and passes the time of every request's client. So a write has a later time
	// than all that its writer had seen, in any shard. While the feed is on, it runs before a split too.
	times wire.Vector
	// birthBase is above the births of the streams that came from other shards.
	birthBase uint64
	// abortedThrough refuses the transactions with a prepare at or before it. See inquire.
	abortedThrough uint64
	gates          gates
	// locks is the version of the table of locks, and decisions how many are kept.
	locks, decisions uint64
}

// A clock counts only up to latestClock, and a client's time up to latestTime. So an honest time is
// always passed, and none overflows.
const (
	latestClock = wire.MaxTime / uint64(time.Millisecond)
	latestTime  = wire.MaxTime + wire.MaxTime/2
)

func (sh *sharding) append(dst []byte, logs int) []byte {
	dst = wire.AppendVarints(sh.times.Append(sh.shard.Append(dst)), sh.birthBase, sh.abortedThrough, sh.locks, sh.decisions)
	return sh.gates.append(dst, logs)
}

func parseSharding(d *wire.Decoder, logs int) sharding {
	return sharding{
		shard: d.Shard(), times: d.Vector(),
		birthBase: d.Varint(), abortedThrough: d.Varint(), locks: d.Varint(), decisions: d.Varint(), gates: parseGates(d, logs),
	}
}

func (p *Progress) sharded() bool { return p.shard.Generation > 0 }

// Shard returns what the state serves.
func (p *Progress) Shard() wire.Shard { return p.shard }

// LocksVersion returns the Version of the table of locks that goes with the state.
func (p *Progress) LocksVersion() uint64 { return p.locks }

// Time returns a hybrid time that covers every write of the state, or 0 until the cluster is split.
// Only the feed has times before that, and a client that heard of one would take it for a split.
func (p *Progress) Time() uint64 {
	if !p.sharded() {
		return 0
	}
	return slices.Max(p.times[:])
}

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
		millis := min(s.progress.logs[rest.Home()].clock, latestClock)
		next = max(next, s.progress.times[rest.Home()]+1, millis*uint64(time.Millisecond), min(s.logs[rest.Home()].stamp, latestTime))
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

// toldTime is now, for an answer. See Progress.Time.
func (s *State) toldTime() uint64 {
	if !s.progress.sharded() {
		return 0
	}
	return s.now()
}

// EntryTime returns the hybrid time of the entry that is being executed, or was last.
func (s *State) EntryTime() uint64 { return s.now() }

// LatestTime returns the latest of the logs' hybrid times.
func (s *State) LatestTime() uint64 { return slices.Max(s.progress.times[:]) }

// readersSay is how many milliseconds ahead of the clock a client that writes nothing may take the time,
// and only while the feed is on. Its watch needs idle shards to catch up with the others.
const readersSay = 500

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
	errMixedSteps   = errors.New("the steps of transactions and handoffs cannot share a request with operations on data")
	errUnpreparable = errors.New("an operation cannot be part of this transaction")
)

// shardSteps are the writes that change the locks or the range.
const shardSteps wire.CodeSet = 1<<(wire.OpSetMap+1) - 1<<wire.OpPrepare

// admit says whether checked ops may run in a shard: they must be in its range, and meet no lock.
func (s *State) admit(req *wire.Request, ops []byte, codes wire.CodeSet) (wire.Status, []byte) {
	if req.Marks&wire.ReadOnly == 0 {
		s.passTime(req.After)
	} else if s.feed.on {
		s.passTime(min(req.After, min(s.clock()+readersSay, latestClock)*uint64(time.Millisecond)))
	}
	var op wire.Op
	for len(ops) > 0 {
		switch ops, _ = op.Cut(ops); {
		case op.Code.Reach() == wire.NoKey:
		case codes&shardSteps != 0:
			return wire.StatusInvalid, []byte(errMixedSteps.Error()) // one could void what is checked here
		case !s.serves(&op):
			return wire.StatusInvalid, []byte(errOutsideShard.Error())
		default:
			if x := s.locks.Blocking(&op, s.now()); x != nil {
				if !x.Writes {
					s.readersGate().close(s.clock(), req.Session)
				}
				return wire.StatusBusy, nil
			}
		}
	}
	s.readersGate().openFor(req.Session)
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
