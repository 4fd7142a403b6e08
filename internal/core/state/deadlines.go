package state

import (
	"bytes"
	"cmp"

	"github.com/eyewall-io/eyewall/internal/core/expiry"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Every write of a key sets or clears its deadline without reading the old one. So a put stays blind, and
// a change in the batch is followed by all that there is to know of the key's deadline.

// lastingMillis is the time to live from which a stale row of the queue is worth looking for.
const lastingMillis = 10 * 60_000

// beginExpiry gives the entry that begins the time by which it judges deadlines, and brings its logs to that.
func (s *State) beginExpiry() {
	x, now := &s.progress.expiry, uint64(earliestTime)
	for rest := s.entry.logs; rest != 0; rest &= rest - 1 {
		l := &s.logs[rest.Home()]
		if now = max(now, x.logs[rest.Home()].time); !l.held {
			now = max(now, l.entryTime)
		}
	}
	for rest := s.entry.logs; rest != 0; rest &= rest - 1 {
		if l := &x.logs[rest.Home()]; l.time != 0 {
			l.time = now
		}
	}
	s.entry.expiry, s.entry.judge = now, now
}

// present is the time from which a time to live runs.
func (s *State) present() uint64 { return max(s.entry.expiry, s.clock()) }

// deadlineIn returns the deadline that an op gives, or 0.
func (s *State) deadlineIn(op *wire.Op) uint64 {
	if op.Millis == 0 {
		return op.Offset
	}
	return min(s.present()+op.Millis, wire.MaxDeadline)
}

// mayExpire reports whether a key can have a deadline. Only its own log's state may decide that, since
// replicas interleave the others differently. The first test only saves the hash.
func (s *State) mayExpire(key []byte) bool {
	return s.anyDeadlines && s.progress.expiry.logs[wire.LogOf(key, len(s.logs))].time != 0
}

func (s *State) clearDeadline(key []byte) {
	if s.mayExpire(key) {
		s.key = expiry.DeadlineRow(s.key[:0], key)
		s.batch.Delete(expiry.Family, s.key)
	}
}

// clearDeadlines is for a cut.
func (s *State) clearDeadlines(keys wire.Range) {
	if s.progress.expiry.latest() != 0 && !keys.Empty() {
		rows := expiry.Deadlines(keys)
		s.batch.DeleteRange(rows.Family, rows.From, rows.To)
	}
}

// setDeadline gives a key a deadline, or none for 0. A command that fails does not take back what this
// does to Progress, which costs only a sweep that finds nothing.
func (s *State) setDeadline(key []byte, deadline uint64) {
	if s.keepDeadline(key, deadline); deadline == 0 {
		return
	}
	s.key = expiry.QueueRow(s.key[:0], deadline, key)
	s.batch.Put(expiry.Family, s.key, nil)
	l := &s.progress.expiry.logs[wire.LogOf(key, len(s.logs))]
	l.time, l.earliest, l.added = s.entry.expiry, min(cmp.Or(l.earliest, Never), deadline), l.added+1
	if s.anyDeadlines = true; deadline > s.present()+lastingMillis {
		l.lasting++
	}
}

// keepDeadline is setDeadline for the one that the key has, which is in the queue already.
func (s *State) keepDeadline(key []byte, deadline uint64) {
	if s.changed = true; deadline == 0 {
		s.clearDeadline(key)
		return
	}
	var value [8]byte
	s.key = expiry.DeadlineRow(s.key[:0], key)
	s.batch.Put(expiry.Family, s.key, expiry.AppendDeadline(value[:0], deadline))
}

// deadlineOf reads a key's deadline, or 0.
func (s *State) deadlineOf(key []byte) (uint64, error) {
	row := expiry.DeadlineRow(nil, key)
	value, _, err := s.read(func() ([]byte, bool, error) {
		if value, found, known := s.deadlines.get(s.batch, row); known {
			return value, found, nil
		}
		return get(s.cfg.Store, expiry.Family, row)
	})
	return expiry.ParseDeadline(value), err
}

// judge says whether the stored key of an op has expired. If not, it returns the deadline to the ops that need it.
func (s *State) judge(op *wire.Op) (deadline uint64, expired bool, err error) {
	if !s.mayExpire(op.Key) {
		return 0, false, nil
	}
	needed := op.Code == wire.OpIncrement || op.Code == wire.OpTTL
	if !needed && s.progress.expiry.due(wire.LogOf(op.Key, len(s.logs))) >= s.entry.judge {
		return 0, false, nil
	}
	if deadline, err = s.deadlineOf(op.Key); deadline != 0 && deadline < s.entry.judge {
		return 0, true, err
	}
	return deadline, false, err
}

// timeToLive is the result of an OpTTL.
func timeToLive(found bool, deadline, now uint64) wire.Result {
	result := lookupResult(nil, found)
	if found && deadline != 0 {
		result.Number = max(deadline-min(now, deadline), 1)
	}
	return result
}

// deadlineEffect returns the op that repeats a change to expiry.Family, if one is needed after the effect before it.
func deadlineEffect(c store.Change, previous *wire.Op) (op wire.Op, needed bool) {
	key, ok := expiry.KeyOf(c.Key)
	if !ok || c.Kind == store.DeleteRange {
		return op, false
	}
	op = wire.Op{Code: wire.OpSetDeadline, Key: key, Offset: expiry.ParseDeadline(c.Value)}
	cleared := (previous.Code == wire.OpPut || previous.Code == wire.OpDelete) && bytes.Equal(previous.Key, key)
	return op, op.Offset != 0 || !cleared
}

func isDeadline(row []byte) bool {
	_, ok := expiry.KeyOf(row)
	return ok
}

func isQueued(row []byte) bool {
	_, _, ok := expiry.Queued(row)
	return ok
}

// arriving returns the value of a row as the heir of a merge stores it. The heir's time may be behind
// the giver's, and must not bring back a key that has expired there.
func arriving(f store.Family, key, value []byte, giversTime uint64) []byte {
	if f == expiry.Family && isDeadline(key) && expiry.ParseDeadline(value) < giversTime {
		return expiry.AppendDeadline(nil, longPast)
	}
	return value
}
