package state

import (
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/expiry"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A key is expired once its deadline is below its log's expiry time. That follows the times in entries,
// and does not go back while any key is hidden by it.
const (
	// longPast is a deadline that has passed in every shard, since no expiry time is below earliestTime.
	longPast     = 1
	earliestTime = longPast + 1
)

var expiryKey = []byte{tagExpiry}

// expiring is the part of Progress that exists only while keys may have deadlines. It is a record of its own:
//
//	logs | { time | earliest | added | lasting } per log | debt | rest until | flags (all varints) |
//	next | tidy (each with a varint length) | wire.Range
//
// All but the logs' own fields change only at cuts. Its slices are never modified.
type expiring struct {
	logs [wire.MaxLogs]logExpiry
	// next is at or before the first row that the queue had at the last sweep, or empty if it had none.
	next []byte
	// tidy is where the search for stale rows of the queue goes on, and debt how many it has yet to check.
	tidy []byte
	debt uint64
	// restUntil is when sweeps may read the store again, after damage that no replica could make good.
	restUntil uint64
	behind    bool
	// requeuing says that the deadlines of the keys in unqueued may have no rows in the queue.
	requeuing bool
	unqueued  wire.Range
}

type logExpiry struct {
	// time is 0 only if none of the log's keys has a deadline. Its writes and reads then skip all this.
	time uint64
	// Since the last sweep: the earliest deadline that was set or 0, how many were, and how many of those are far off.
	earliest, added, lasting uint64
}

// latest returns the highest of the logs' times, which is 0 if no key has a deadline.
func (x *expiring) latest() (time uint64) {
	for i := range x.logs {
		time = max(time, x.logs[i].time)
	}
	return time
}

// due returns a time that no deadline of a log's keys is before.
func (x *expiring) due(log int) uint64 {
	l, due := &x.logs[log], uint64(Never)
	switch {
	case l.time == 0:
		return Never
	case x.requeuing:
		return 0
	case l.earliest != 0:
		due = l.earliest
	}
	if queued, _, ok := expiry.Queued(x.next); ok {
		return min(due, queued)
	}
	return due
}

func (x *expiring) firstDue(logs int) uint64 {
	due := uint64(Never)
	for log := range logs {
		due = min(due, x.due(log))
	}
	return due
}

// adopt takes on keys whose deadlines have come from another store, without their rows in the queue.
func (x *expiring) adopt(keys wire.Range, logs int, time uint64) {
	if x.requeuing {
		keys = hull(keys, x.unqueued)
	}
	x.requeuing, x.unqueued = true, keys.Clone()
	for log := range logs {
		x.logs[log].time = max(time, earliestTime)
	}
}

// startExpiryAnew gives a rebased store's deadlines, if it has any, a new queue. So whoever has filled the
// store need only have written the deadlines' own rows.
func (p *Progress) startExpiryAnew(r store.Reader, b *store.Batch, time uint64) error {
	if p.Level() < wire.Level2 {
		return nil
	}
	rows := expiry.Deadlines(wire.Range{})
	dropQueue(b)
	p.expiry = expiring{}
	return r.Scan(rows.Family, rows.From, rows.To, func(_, _ []byte) bool {
		p.expiry.adopt(wire.Range{}, 1, time)
		return false
	})
}

func dropQueue(b *store.Batch) {
	queue := expiry.Queue()
	b.DeleteRange(queue.Family, queue.From, queue.To)
}

// save adds the record to a batch. stored says that the store may have one, and the result whether it then does.
func (x *expiring) save(b *store.Batch, logs int, stored bool) bool {
	if x.latest() == 0 {
		if stored {
			b.Delete(store.Meta, expiryKey)
		}
		return false
	}
	value := wire.AppendVarints(make([]byte, 0, 256), uint64(logs))
	for _, l := range x.logs[:logs] {
		value = wire.AppendVarints(value, l.time, l.earliest, l.added, l.lasting)
	}
	var flags uint64
	if x.behind {
		flags |= 1
	}
	if x.requeuing {
		flags |= 2
	}
	value = wire.AppendBytes(wire.AppendBytes(wire.AppendVarints(value, x.debt, x.restUntil, flags), x.next), x.tidy)
	b.Put(store.Meta, expiryKey, x.unqueued.Append(value))
	return true
}

func (x *expiring) load(r store.Reader) error {
	value, found, err := get(r, store.Meta, expiryKey)
	if err != nil {
		return fmt.Errorf("reading the record of expiry: %w", err)
	} else if !found {
		return nil
	}
	d := wire.NewDecoder(value)
	logs := d.Varint()
	for i := range min(logs, wire.MaxLogs) {
		x.logs[i] = logExpiry{time: d.Varint(), earliest: d.Varint(), added: d.Varint(), lasting: d.Varint()}
	}
	x.debt, x.restUntil = d.Varint(), d.Varint()
	flags := d.Varint()
	x.behind, x.requeuing = flags&1 != 0, flags&2 != 0
	if x.next, x.tidy, x.unqueued = d.Bytes(), d.Bytes(), d.Range(); d.Err() != nil || d.Len() > 0 || logs > wire.MaxLogs {
		return malformed("record of expiry")
	}
	return nil
}
