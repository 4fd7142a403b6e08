package grants

import (
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/cache/footprint"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// embargo keeps a write's keys from being granted, from when it is examined until it has executed.
type embargo struct {
	footprint.Footprint
	// waits has the holders that it has yet to hear from.
	waits []wait
	// outwaited says that it has waited for a lease to run out.
	outwaited bool
	// index is at or past the write's entry, or 0 until that is known.
	index uint64
}

// wait is over once a holder has obeyed a revocation, or at the end of the lease that it had before it.
type wait struct {
	holder     *holder
	revocation uint64
	until      time.Time
}

// writes has the embargoes. The turnstiles and the logs' backlogs bound their number.
type writes struct {
	// buckets counts the embargoes on each, and ranged lists the embargoes that have ranges.
	buckets map[uint32]int32
	ranged  []*embargo
	// passed has each log's embargoes whose writes have left the turnstile, in that order.
	passed [wire.MaxLogs][]*embargo
}

func (w *writes) touch(bucket uint32, key []byte) bool {
	return w.buckets[bucket] > 0 || slices.ContainsFunc(w.ranged, func(e *embargo) bool {
		return slices.ContainsFunc(e.Ranges, func(r wire.Range) bool { return r.Has(key) })
	})
}

func (w *writes) add(e *embargo) {
	if w.buckets == nil {
		w.buckets = map[uint32]int32{}
	}
	for _, bucket := range e.Buckets {
		w.buckets[bucket]++
	}
	if len(e.Ranges) > 0 {
		w.ranged = append(w.ranged, e)
	}
}

func (w *writes) remove(e *embargo) {
	for _, bucket := range e.Buckets {
		if n := w.buckets[bucket]; n > 1 {
			w.buckets[bucket] = n - 1
		} else {
			invariant.Assert(n == 1, "an embargo is removed once")
			delete(w.buckets, bucket)
		}
	}
	if len(e.Ranges) > 0 {
		w.ranged = slices.DeleteFunc(w.ranged, func(other *embargo) bool { return other == e })
	}
}

// logged gives an index to the embargoes that have passed since the last call.
func (w *writes) logged(log int, last uint64) {
	for _, e := range slices.Backward(w.passed[log]) {
		if e.index != 0 {
			return
		}
		e.index = last
	}
}

// retire removes the embargoes whose writes have executed. A read that starts later waits for them, since
// they are below the commit indexes.
func (w *writes) retire(replica Replica, logs int) {
	for log := range logs {
		passed, executed := w.passed[log], replica.Executed(log)
		for ; len(passed) > 0 && passed[0].index != 0 && passed[0].index <= executed; passed = passed[1:] {
			w.remove(passed[0])
			passed[0] = nil
		}
		w.passed[log] = passed
	}
}

// embargo puts one on a footprint, and revokes it from all who hold some of it.
func (t *table) embargo(f footprint.Footprint) *embargo {
	e := &embargo{Footprint: f}
	t.writes.add(e)
	var told slotSet
	for _, bucket := range f.Buckets {
		for h := range t.holders.in(t.holders.held[bucket]) {
			h.revoke(revocation{bucket: bucket})
			told.add(h.slot)
		}
	}
	// Buckets say nothing of order, so a range goes to every holder.
	for i := range f.Ranges {
		for h := range t.holders.in(t.holders.used) {
			h.revoke(revocation{keys: &f.Ranges[i]})
			told.add(h.slot)
		}
	}
	for h := range t.holders.in(told) {
		e.waits = append(e.waits, wait{h, h.revoked, h.until})
	}
	if len(e.waits) > 0 {
		t.revocations.Add(uint64(len(e.waits)))
		t.summon()
	}
	return e
}

// free reports whether no cache can serve an embargo's keys. If not, next is when a lease ends, or zero.
func (t *table) free(e *embargo, now time.Time) (free bool, next time.Time) {
	e.waits = slices.DeleteFunc(e.waits, func(w wait) bool {
		if w.holder.obeyed >= w.revocation {
			return true
		}
		if now.Before(w.until) {
			next = sooner(next, w.until)
			return false
		}
		e.outwaited = true
		return true
	})
	e.outwaited = e.outwaited || t.inherited
	return len(e.waits) == 0 && !t.inherited, next
}

// pass notes that a free embargo's write goes into a log's burst.
func (t *table) pass(log int, e *embargo) {
	// Every holder has been told to drop these, and none has been granted them since.
	for _, bucket := range e.Buckets {
		delete(t.holders.held, bucket)
	}
	t.writes.passed[log] = append(t.writes.passed[log], e)
}
