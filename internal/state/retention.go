package state

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/store"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// Retention is enforced by sweeps at the ends of entries, on the log's own
// clock. Spacing them out keeps appends off the store, and range deletions few.
const (
	sweepEvery   = 250 // milliseconds
	sweepStreams = 256
	// One sweep reads about this much at most; the next takes up the rest.
	sweepBytes = 64 << 20
	// damagedDelay is how long a stream that nobody can read is left alone.
	damagedDelay = 60_000
	clockSlack   = 60_000

	// Never is the time of a sweep that is not needed.
	Never = math.MaxUint64
)

// follow moves a log's clock to an entry's time, if it has one. Leaders' clocks differ
// a little, so it ignores a step back, unless that is the end of a mistake.
func (l *logProgress) follow(time uint64) {
	if time > l.clock || time != 0 && l.clock-time > clockSlack {
		l.clock, l.swept = time, min(l.swept, time)
	}
}

// retention lists a log's streams that have one.
type retention struct {
	due map[string]uint64
	// earliest is at most the lowest due time. Too low costs only an idle sweep.
	earliest uint64
}

// SweepAt returns the Unix millisecond from which an entry of a log would trim something.
func (s *State) SweepAt(log int) uint64 {
	r := &s.logs[log].retention
	if len(r.due) == 0 {
		return Never
	}
	return max(r.earliest, s.progress.logs[log].swept+sweepEvery)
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
		limit, enrolled := s.cfg.Limits.RetainedStreams, &s.streams.enrolled[st.log]
		if len(s.logs[st.log].retention.due)+*enrolled >= limit {
			return refusal(fmt.Sprintf("over the limit of %d streams with a retention per log", limit))
		}
		*enrolled++
	}
	st.exists, st.RetainBytes, st.RetainMillis = true, op.Bytes, op.Millis
	return wire.Result{}
}

// schedule brings a stream's due time up to date.
func (s *State) schedule(st *stream) {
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
		s.logs[wire.LogOf(name, len(s.logs))].retention.due[string(name)] = due
		return n > 0
	})
}

func (s *State) sweep(log int) error {
	r, progress := &s.logs[log].retention, &s.progress.logs[log]
	var names []string
	for name, due := range r.due {
		if due <= progress.clock {
			names = append(names, name)
		}
	}
	// Which streams go first turns with the clock, so that none is starved.
	turn := func(name string) uint32 { return host.Checksum(uint32(progress.clock), []byte(name)) * 0x9E3779B1 }
	slices.SortFunc(names, func(a, b string) int { return cmp.Or(cmp.Compare(turn(a), turn(b)), cmp.Compare(a, b)) })
	names = names[:min(len(names), sweepStreams)]

	s.streams.beginCommand(false)
	for _, name := range names {
		progress.swept = progress.clock
		if err := s.enforce([]byte(name), progress.clock, sweepBytes/uint64(len(names))); errors.Is(err, host.ErrDamaged) {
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
	defer s.settleStreams()
	start := st.written - st.Bytes
	keep := func(r record) bool {
		tooMuch := st.RetainBytes != 0 && st.written-r.position > st.RetainBytes
		tooOld := st.RetainMillis != 0 && now-min(r.time, now) >= st.RetainMillis
		return !tooMuch && !tooOld || r.position-start+perRecord*(r.offset-st.First) > budget
	}
	return s.trimTo(st, st.First, func() (record, error) { return s.seek(st, keep) })
}
