package state

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A retention pass trims the streams that are over their limits. Passes run at the ends of
// entries and use the times in those, so every replica trims the same records at the same
// index. They read the store, so spacing them out lets most appends stay on a lane.
const (
	passEvery   = 250 // milliseconds
	passStreams = 256
	// One pass reads about this much at most; the next takes up the rest.
	passBytes = 64 << 20
	// damagedDelay is how long a stream that nobody can read is left alone.
	damagedDelay = 60_000
	// clockSlack is how far back an entry's time must be to set the clock back.
	clockSlack = 60_000

	// Never is the time of a pass that is not needed.
	Never = math.MaxUint64
)

// moveClock moves a log's clock to an entry's time, if it has one. Leaders' clocks differ
// a little, so it ignores a small step back. A large one means that an earlier leader's
// clock was far ahead, and ignoring that would stop retention until time caught up.
func (l *logProgress) moveClock(time uint64) {
	if time > l.clock || time != 0 && l.clock-time > clockSlack {
		l.clock, l.lastPass = time, min(l.lastPass, time)
	}
}

// retention holds, for each of a log's streams that has a limit, when it next needs trimming.
type retention struct {
	due map[string]uint64
	// earliest is at most the lowest due time. Too low costs only a pass that finds nothing.
	earliest uint64
}

// RetentionDue returns the Unix millisecond from which an entry of a log would trim something.
func (s *State) RetentionDue(log int) uint64 {
	r := &s.logs[log].retention
	if len(r.due) == 0 {
		return Never
	}
	return max(r.earliest, s.progress.logs[log].lastPass+passEvery)
}

func (d *description) retained() bool { return d.RetainBytes != 0 || d.RetainMillis != 0 }

// due returns when the stream will next have something to trim.
func (d *description) due() uint64 {
	switch {
	case d.RetainBytes != 0 && d.Bytes > d.RetainBytes:
		return 0
	case d.RetainMillis != 0 && d.First < d.Next:
		return d.oldest + min(d.RetainMillis, Never-d.oldest)
	}
	return Never
}

func (s *State) retain(st *stream, op *wire.Op) wire.Result {
	if !st.retained() && (op.Bytes != 0 || op.Millis != 0) {
		limit, newRetentions := s.cfg.Limits.RetainedStreams, &s.streams.newRetentions[st.log]
		if len(s.logs[st.log].retention.due)+*newRetentions >= limit {
			return refusal(fmt.Sprintf("over the limit of %d streams with a retention per log", limit))
		}
		*newRetentions++
	}
	st.exists, st.RetainBytes, st.RetainMillis = true, op.Bytes, op.Millis
	return wire.Result{}
}

// updateDue brings a stream's due time up to date.
func (s *State) updateDue(st *stream) {
	r := &s.logs[st.log].retention
	due, listed := r.due[string(st.name)]
	switch {
	case st.retained() && (!listed || due != st.due()):
		s.setDue(r, string(st.name), st.due())
	case !st.retained() && listed:
		delete(r.due, string(st.name))
		s.batch.Delete(store.Meta, append([]byte{tagRetention}, st.name...))
	}
}

func (s *State) setDue(r *retention, name string, due uint64) {
	r.due[name], r.earliest = due, min(r.earliest, due)
	s.batch.Put(store.Meta, append([]byte{tagRetention}, name...), binary.AppendUvarint(nil, due))
}

func (s *State) loadRetention() error {
	return scanMeta(s.cfg.Store, []byte{tagRetention}, "retention", func(name, value []byte) bool {
		due, n := binary.Uvarint(value)
		if s.progress.shard.Owns(name) {
			s.logs[wire.LogOf(name, len(s.logs))].retention.due[string(name)] = due
		}
		return n > 0
	})
}

func (s *State) retentionPass(log int) error {
	r, progress := &s.logs[log].retention, &s.progress.logs[log]
	var names []string
	for name, due := range r.due {
		switch {
		case due > progress.clock:
		case s.locks.Blocking(&wire.Op{Code: wire.OpTrim, Key: []byte(name)}, s.now()) != nil:
			// A transaction has one time in the feed, and a snapshot too. No trim may fall between that and the lock.
			progress.lastPass = progress.clock
		default:
			names = append(names, name)
		}
	}
	// The order must be the same on every replica, so it cannot be the map's. It changes
	// with the clock, so that no stream is always left out.
	turn := func(name string) uint32 { return host.Checksum(uint32(progress.clock), []byte(name)) * 0x9E3779B1 }
	slices.SortFunc(names, func(a, b string) int { return cmp.Or(cmp.Compare(turn(a), turn(b)), cmp.Compare(a, b)) })
	names = names[:min(len(names), passStreams)]

	s.streams.beginCommand(false)
	for _, name := range names {
		progress.lastPass = progress.clock
		if err := s.enforce([]byte(name), progress.clock, passBytes/uint64(len(names))); errors.Is(err, host.ErrDamaged) {
			s.setDue(r, name, progress.clock+damagedDelay)
		} else if err != nil {
			return err
		}
	}
	r.earliest = Never
	for _, due := range r.due {
		r.earliest = min(r.earliest, due)
	}
	return nil
}

// enforce trims what a stream's retention no longer covers, up to about budget bytes.
func (s *State) enforce(name []byte, now, budget uint64) error {
	const perRecord = 16
	st, err := s.useStream(name)
	if err != nil {
		return err
	}
	defer s.finishStreams()
	start := st.written - st.Bytes
	keep := func(r record) bool {
		tooMuch := st.RetainBytes != 0 && st.written-r.position > st.RetainBytes
		tooOld := st.RetainMillis != 0 && now-min(r.time, now) >= st.RetainMillis
		return !tooMuch && !tooOld || r.position-start+perRecord*(r.offset-st.First) > budget
	}
	return s.trimTo(st, st.First, func() (record, error) { return s.seek(st, keep) })
}
