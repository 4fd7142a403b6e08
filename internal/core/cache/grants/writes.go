package grants

import (
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/cache/footprint"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// claim keeps a write's keys from being granted, from when it is examined until it has executed.
type claim struct {
	footprint.Footprint
	// waits has the holders that it has yet to hear from.
	waits []wait
	// outwaited says that it has waited for a lease to run out.
	outwaited bool
	// index is at or past the write's entry, or 0 until that is known.
	index uint64
}

// wait is over once a holder has obeyed a recall, or at the end of the lease that it had before it.
type wait struct {
	holder *holder
	recall uint64
	until  time.Time
}

// writes has the claims. The gates and the logs' backlogs bound their number.
type writes struct {
	// buckets counts the claims on each, and ranged lists the claims that have ranges.
	buckets map[uint32]int32
	ranged  []*claim
	// passed has each log's claims whose writes have left the gate, in that order.
	passed [wire.MaxLogs][]*claim
}

func (w *writes) touch(bucket uint32, key []byte) bool {
	return w.buckets[bucket] > 0 || slices.ContainsFunc(w.ranged, func(c *claim) bool {
		return slices.ContainsFunc(c.Ranges, func(r wire.Range) bool { return r.Has(key) })
	})
}

func (w *writes) add(c *claim) {
	if w.buckets == nil {
		w.buckets = map[uint32]int32{}
	}
	for _, bucket := range c.Buckets {
		w.buckets[bucket]++
	}
	if len(c.Ranges) > 0 {
		w.ranged = append(w.ranged, c)
	}
}

func (w *writes) remove(c *claim) {
	for _, bucket := range c.Buckets {
		if n := w.buckets[bucket]; n > 1 {
			w.buckets[bucket] = n - 1
		} else {
			invariant.Assert(n == 1, "a claim is removed once")
			delete(w.buckets, bucket)
		}
	}
	if len(c.Ranges) > 0 {
		w.ranged = slices.DeleteFunc(w.ranged, func(other *claim) bool { return other == c })
	}
}

// logged gives an index to the claims that have passed since the last call.
func (w *writes) logged(log int, last uint64) {
	for _, c := range slices.Backward(w.passed[log]) {
		if c.index != 0 {
			return
		}
		c.index = last
	}
}

// retire removes the claims whose writes have executed. A read that starts later waits for them, since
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

// claim starts to recall a footprint from all who hold some of it.
func (t *table) claim(f footprint.Footprint) *claim {
	c := &claim{Footprint: f}
	t.writes.add(c)
	var told slotSet
	for _, bucket := range f.Buckets {
		for h := range t.holders.in(t.holders.held[bucket]) {
			h.recall(recall{bucket: bucket})
			told.add(h.slot)
		}
	}
	// Buckets say nothing of order, so a range goes to every holder.
	for i := range f.Ranges {
		for h := range t.holders.in(t.holders.used) {
			h.recall(recall{keys: &f.Ranges[i]})
			told.add(h.slot)
		}
	}
	for h := range t.holders.in(told) {
		c.waits = append(c.waits, wait{h, h.recalled, h.until})
	}
	if len(c.waits) > 0 {
		t.recalls.Add(uint64(len(c.waits)))
		t.summon()
	}
	return c
}

// free reports whether no cache can serve a claim's keys. If not, next is when a lease ends, or zero.
func (t *table) free(c *claim, now time.Time) (free bool, next time.Time) {
	c.waits = slices.DeleteFunc(c.waits, func(w wait) bool {
		if w.holder.obeyed >= w.recall {
			return true
		}
		if now.Before(w.until) {
			next = sooner(next, w.until)
			return false
		}
		c.outwaited = true
		return true
	})
	c.outwaited = c.outwaited || t.inherited
	return len(c.waits) == 0 && !t.inherited, next
}

// pass notes that a free claim's write goes into a log's burst.
func (t *table) pass(log int, c *claim) {
	// Every holder has been told to drop these, and none has been granted them since.
	for _, bucket := range c.Buckets {
		delete(t.holders.held, bucket)
	}
	t.writes.passed[log] = append(t.writes.passed[log], c)
}
