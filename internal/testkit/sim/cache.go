package sim

import (
	"time"

	"github.com/eyewall-io/eyewall/internal/core/cache/grants"
	"github.com/eyewall-io/eyewall/internal/core/cache/holder"
	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// cache is a real holder on a client, with a store that never evicts.
type cache struct {
	*client
	holder  *holder.Holder
	entries map[string]*holder.Entry
}

// withCache gives the client a cache, whose clock gains drift for each unit of true time.
func (c *client) withCache(drift float64) *cache {
	h := &cache{client: c, entries: map[string]*holder.Entry{}}
	h.holder = holder.New(c.caller, h, func() time.Duration { return c.world.now + scale(c.world.now, drift) })
	return h
}

func scale(d time.Duration, by float64) time.Duration { return time.Duration(float64(d) * by) }

// Keep and Orphaned implement holder.Store.
func (h *cache) Keep(e holder.Entry) { h.entries[e.Key] = &e }
func (h *cache) Orphaned()           {}

// hit returns what the cache would serve now. It does so even while its client is paused, as a program's
// other threads would.
func (h *cache) hit(key string) (wire.Result, bool) {
	switch e := h.entries[key]; {
	case e == nil || !h.holder.Current(e, []byte(key)):
		return wire.Result{}, false
	case e.Value == nil:
		return wire.Result{Outcome: wire.Missing}, true
	default:
		return wire.Result{Outcome: wire.Found, Data: e.Value}, true
	}
}

func (h *cache) holds(key string) bool {
	_, ok := h.hit(key)
	return ok
}

// fetch is what a miss does.
func (h *cache) fetch(key string) *call {
	k := &call{world: h.world, began: h.world.now}
	h.world.must(h.holder.Fetch([]byte(key), caller.Call{Done: k}))
	h.port.wake()
	return k
}

// resign is what closing a client does first.
func (h *cache) resign() {
	h.holder.Resign(caller.HandlerFunc(func(*caller.Results, error) {}))
	h.port.wake()
}

func (w *world) lease() time.Duration { return grants.LeaseFor(w.timeout) }

// driftingClock is the lanes' clock of one process. It moves the replica's skew, so that the machine's
// other readings stay in step.
type driftingClock struct {
	*replica
	readAt time.Duration
}

func (c *driftingClock) read() time.Time {
	c.skew, c.readAt = c.skew+scale(c.world.now-c.readAt, c.drift), c.world.now
	return c.world.clock().Add(c.skew)
}

// when returns the true time at which the clock will show t.
func (c *driftingClock) when(t time.Time) time.Time {
	now := c.world.clock()
	if left := t.Sub(now.Add(c.skew)); c.drift != 0 && left > 0 {
		return now.Add(scale(left, 1/(1+c.drift)) + 2) // rounding must not wake it early
	}
	return t.Add(-c.skew)
}
