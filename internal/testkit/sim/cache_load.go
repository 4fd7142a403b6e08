package sim

import (
	"slices"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/eyewall-io/eyewall/internal/core/cache/holder"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	cacheHit       rarePath = "a cache serves a key"
	cacheOutwaited rarePath = "a write waits for a cache's lease to run out"
)

// cacheLoad has caches hold the keys of a workload's activities, and meet faults of their own. Whenever
// a call ends, every cache is asked what it would serve, and the activity checks that as a linearizable read.
type cacheLoad struct {
	*workload
	counter *counter
	// The first cache is on one of the workload's clients, so it writes too. The others die and are replaced.
	caches []*cache
}

// probing is an activity with the caches' answers checked after each piece of its work.
type probing struct {
	activity
	load *cacheLoad
}

func (p probing) act(c *client, done func()) {
	p.activity.act(c, func() {
		p.load.probe()
		done()
	})
}

func (l *workload) addCaches(n *counter) {
	w := l.world
	w.note("there are caches")
	load := &cacheLoad{workload: l, counter: n}
	for _, r := range w.replicas {
		r.drift = w.anyDrift()
	}
	if l.mortals != nil {
		l.mortals.cached = true
	}
	for i, a := range l.activities {
		l.activities[i] = probing{a, load}
	}
	load.caches = []*cache{w.clients[len(w.clients)-1].withCache(w.anyDrift()), w.newClient(0).withCache(w.anyDrift())}
	for i := range load.caches {
		load.every(w.timeout/4, func() { load.fill(load.caches[i]) })
	}
	load.every(3*w.timeout, load.disturb)
}

func (w *world) anyDrift() float64 { return pick(w.rand, -holder.MaxDrift, 0, holder.MaxDrift) }

func (l *cacheLoad) every(mean time.Duration, do func()) {
	l.world.after(l.world.between(0, 2*mean), func() {
		if !l.stopped {
			do()
			l.every(mean, do)
		}
	})
}

// fill fetches some of the keys that a cache lacks.
func (l *cacheLoad) fill(h *cache) {
	const enough = 8
	w, g := l.world, l.registers.group()
	wants := func(key string) bool { return !h.holds(key) && h.caller.Pending() < enough }
	for i, key := range g.keys {
		if wants(key) {
			h.fetch(key).then = func(k *call) {
				if k.err == nil {
					l.record(g, i, k.results[0], k.began, k.ended)
				}
			}
		}
	}
	if w.oneIn(2) {
		keys := append([]string{l.counter.key}, l.bank.accounts...)
		if l.mortals != nil {
			keys = append(keys, l.mortals.group().keys[:]...)
		}
		for _, key := range keys {
			if wants(key) {
				h.fetch(key)
			}
		}
	}
}

func (l *cacheLoad) record(g *group, key int, result wire.Result, began, ended time.Duration) {
	t, v := transaction{expect: keepAll, write: keepAll}, verdict{swapped: true}
	t.read[key], v.read[key] = true, l.registers.parse(result)
	g.history = append(g.history, porcupine.Operation{Input: t, Output: v, Call: int64(began), Return: int64(ended)})
}

func (l *cacheLoad) probe() {
	w, g := l.world, l.registers.group()
	for _, h := range l.caches {
		if l.mortals != nil {
			l.mortals.probe(h)
		}
		for i, key := range g.keys {
			if result, ok := h.hit(key); ok {
				// It comes after the call that has just ended, and the checker takes equal times to overlap.
				l.record(g, i, result, w.now+1, w.now+1)
				w.reach(cacheHit, true)
			}
		}
		if result, ok := h.hit(l.counter.key); ok && w.number(result) < l.counter.highest {
			w.failf("a stale read: a cache has the counter at %d, not at least %d", w.number(result), l.counter.highest)
		}
		if !slices.ContainsFunc(l.bank.accounts, func(key string) bool { return !h.holds(key) }) {
			var total int64
			for _, key := range l.bank.accounts {
				result, _ := h.hit(key)
				total += w.number(result)
			}
			if total != 0 {
				w.failf("a stale read: the accounts in a cache add up to %d", total)
			}
		}
	}
}

func (l *cacheLoad) disturb() {
	w, i := l.world, l.world.rand.IntN(len(l.caches))
	h, d := l.caches[i], w.between(0, pick(w.rand, w.lease()/2, 2*w.lease(), 12*w.lease()))
	switch kind := w.rand.IntN(6); {
	case kind == 0:
		w.note("the cache on %d is paused for %v", h.port.node, d)
		h.port.pausedUntil = w.now + d
	case kind <= 2:
		w.note("the cache on %d loses datagrams for %v", h.port.node, d)
		w.after(d, w.net.cut(pick(w.rand, touching, to, from)(h.port.node)).lift)
	case kind == 3 && i > 0:
		w.note("the cache on %d ends", h.port.node)
		if w.oneIn(2) {
			h.resign()
		}
		w.after(ms, h.close)
		l.caches[i] = w.newClient(0).withCache(w.anyDrift())
	}
	for _, r := range w.replicas {
		if w.fleet == nil && r.up() {
			w.reach(cacheOutwaited, r.engine().Status().Counters.Cache.Outwaited > 0)
		}
	}
}
