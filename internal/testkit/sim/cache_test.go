package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/cache/grants"
	"github.com/eyewall-io/eyewall/internal/core/cache/holder"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// newCache returns a cache with the slowest clock allowed, that holds some keys.
func (w *world) newCache(keys ...string) *cache {
	w.t.Helper()
	h := w.newClient(0).withCache(-holder.MaxDrift)
	h.load(keys...)
	return h
}

func (h *cache) load(keys ...string) {
	h.world.t.Helper()
	for _, key := range keys {
		h.world.eventually("a grant of "+key, func() bool {
			h.fetch(key).wait()
			return h.world.within(ms, func() bool { return h.holds(key) })
		})
	}
}

// outlast runs until a write has succeeded, and requires that the cache then serve no old value of a key.
func (h *cache) outlast(k *call, key, old string) {
	h.world.t.Helper()
	k.wait()
	if r, ok := h.hit(key); ok && string(r.Data) == old {
		h.world.failf("a stale read: %s is %.20q after a write to it was acknowledged", key, old)
	}
}

func (h *cache) cutOff() *rule { return h.world.net.cut(touching(h.port.node)) }

func (w *world) hasten() {
	for _, r := range w.replicas {
		r.drift = holder.MaxDrift
	}
}

func deleteRange(from, to string) wire.Op {
	return wire.Op{Code: wire.OpDeleteRange, Key: []byte(from), Value: []byte(to)}
}

// everyRoute returns ways to change a key on log 1 that holds "1".
func everyRoute(w *world, key string) map[string][]wire.Op {
	filler := put(w.keyOn(1, "filler"), strings.Repeat("f", 9000))
	var many []wire.Op
	for i := range 40 {
		many = append(many, deleteRange(fmt.Sprint("z", i), fmt.Sprint("z", i, "~")))
	}
	return map[string][]wire.Op{
		"put":            {put(key, "2")},
		"delete":         {remove(key)},
		"increment":      {increment(key, 1)},
		"swap":           {{Code: wire.OpEqual, Key: []byte(key), Value: []byte("1")}, put(key, "2")},
		"range":          {deleteRange("k", "l")},
		"open range":     {deleteRange("", "")},
		"long range":     {deleteRange(key, key+strings.Repeat("\x00", 5000))},
		"many ranges":    append(many, remove(key)),
		"gang":           {put(w.keyOn(0, "other"), "2"), put(key, "2")},
		"first piece":    {put(key, "2"), filler},
		"a middle piece": {filler, put(key, "2"), filler},
	}
}

func TestAWriteByAnyRouteRevokesItsKeys(t *testing.T) {
	s := newScene(t, shape{})
	s.hasten()
	key := s.keyOn(1, "k")
	h, routes := s.newCache(), everyRoute(s.world, key)
	for _, name := range slices.Sorted(maps.Keys(routes)) {
		for _, dead := range []bool{false, true} {
			s.note("%s, with the cache dead: %v", name, dead)
			s.write(put(key, "1")).wait()
			h.load(key)
			limit, cut := 5*ms, &rule{}
			if dead {
				limit, cut = s.lease(), h.cutOff()
			}
			k := s.write(routes[name]...)
			if h.outlast(k, key, "1"); k.took() > limit {
				s.failf("%s took %v, which is over %v", name, k.took(), limit)
			}
			cut.lift()
			s.await("a new lease", func() bool { return h.holder.Leases() == 1 })
			h.outlast(k, key, "1")
		}
	}
	s.finish()
}

func TestADeadCacheHoldsUpOnlyWritesToItsKeys(t *testing.T) {
	s := newScene(t, shape{logs: 1})
	h := s.newCache("k")
	h.cutOff()
	first := s.write(put("k", "first"))
	s.run(ms)
	second := s.write(put("uncached", "second"))
	other := s.newClient(0)
	other.write(put("uncached", "other")).wait()
	other.append("k", "a stream is not a key").wait()
	other.expect("k", "")
	if status := s.a.engine().Status().Caches; first.done || second.done || status.Holders != 1 || status.Waiting != 2 {
		s.failf("a session's two writes should be waiting: %+v", status)
	}
	late := s.newClient(0).withCache(0)
	if late.fetch("k").wait(); late.entries["k"] != nil {
		s.failf("a key was granted while a write to it waited")
	}
	second.wait()
	s.expect("uncached", "second")
	if counters := s.a.engine().Status().Counters.Cache; counters.Delayed != 2 || counters.Outwaited != 1 {
		s.failf("one write should have waited for a lease to run out, and one behind it: %+v", counters)
	}
	s.finish()
}

func TestANewLeaderWaitsOutTheOldLeases(t *testing.T) {
	s := newScene(t, shape{})
	s.hasten()
	s.write(put("k", "old")).wait()
	h := s.newCache("k")
	h.cutOff()
	s.leadFrom(s.b)
	if !h.holds("k") {
		t.Fatal("the lease should outlast the handover")
	}
	k := s.write(put("k", "new"))
	s.newClient(0).append("wal", "a stream need not wait").wait()
	if !h.holds("k") {
		s.failf("an append waited for a lease")
	}
	h.outlast(k, "k", "old")
	s.finish()
}

// The second leader gives no lease, and must not take that for a reason to say that none is in use.
func TestLeasesAreWaitedOutAcrossTwoLeaders(t *testing.T) {
	s := newScene(t, shape{})
	s.write(put("k", "old")).wait()
	h := s.newCache("k")
	h.cutOff()
	s.leadFrom(s.b)
	s.leadFrom(s.c)
	if !h.holds("k") {
		t.Fatal("the lease should outlast both handovers")
	}
	h.outlast(s.write(put("k", "new")), "k", "old")
	s.finish()
}

func TestANewLeaderThatIsBehindLearnsOfLeasesFirst(t *testing.T) {
	s := newScene(t, shape{})
	key := s.keyOn(1, "k")
	s.write(put(key, "old")).wait()
	// An increment needs a job, so b's log 0 stops before the cut that says that leases are in use.
	s.b.hang(storeJobs)
	s.write(increment(s.keyOn(0, "n"), 1)).wait()
	h := s.newCache(key)
	h.cutOff()
	s.leadFrom(s.b)
	if s.b.engine().Applier().Settings().CacheLease() != 0 || !h.holds(key) {
		t.Fatal("b should lead without knowing of the lease")
	}
	k := s.write(put(key, "new"))
	s.run(20 * ms)
	s.b.hung = nil
	h.outlast(k, key, "old")
	s.finish()
}

func TestANewLeaderThatWasBehindGrantsWithoutAWrite(t *testing.T) {
	s := newScene(t, shape{})
	key := s.keyOn(1, "k")
	s.write(put(key, "old")).wait()
	h := s.newCache(key)
	s.b.hang(storeJobs)
	s.write(increment(s.keyOn(0, "n"), 1)).wait()
	s.leadFrom(s.b)
	s.run(20 * ms)
	s.b.hung = nil
	s.run(2 * s.lease())
	h.load(key)
	k := s.write(put(s.keyOn(1, "uncached"), "v"))
	if k.wait(); k.took() > 5*ms {
		s.failf("a write took %v, long after the old leases had ended", k.took())
	}
	s.finish()
}

func TestALoneReplicaWaitsOutItsLeasesAfterAPowerCut(t *testing.T) {
	s := newScene(t, shape{replicas: 1, timeout: 20 * ms})
	s.write(put("k", "old")).wait()
	h := s.newCache("k")
	h.cutOff()
	s.a.powerCut()
	s.a.start()
	if s.leader(); !h.holds("k") {
		t.Fatal("the lease should outlast the restart")
	}
	h.outlast(s.write(put("k", "new")), "k", "old")
	s.finish()
}

func TestADeposedLeaderRenewsNoLease(t *testing.T) {
	s := newScene(t, shape{})
	s.write(put("k", "old")).wait()
	h := s.newCache("k")
	s.net.cut(touching(s.a.id), amongReplicas)
	s.net.cut(from(h.port.node), func(d *datagram) bool { return d.to.node != s.a.id })
	// It is paused for most of the time, so that it is slow to notice.
	for s.server(s.a) == nil {
		s.a.pause(s.lease() / 5)
		s.run(s.lease()/5 + ms)
	}
	k := s.newClient(0).write(put("k", "new"))
	s.net.cut(to(s.a.id), func(d *datagram) bool { return d.from.node != h.port.node })
	h.outlast(k, "k", "old")
	s.never(2*s.lease(), "a deposed leader's cache serves", func() bool { return h.holds("k") })
	s.finish()
}

func TestALateLeaseIsOfNoUse(t *testing.T) {
	s := newScene(t, shape{})
	s.write(put("k", "old")).wait()
	h := s.newCache("k")
	renewed := s.net.hold(to(h.port.node), givesLease)
	s.await("a lease on its way", func() bool { return len(renewed.kept) > 0 })
	late := h.cutOff()
	k := s.write(put("k", "new"))
	k.wait()
	s.net.deliver(renewed.kept...)
	s.never(ms, "a lease that was delayed brings back an old value", func() bool { return h.holds("k") })
	renewed.lift()
	late.lift()
	s.await("a new lease", func() bool { return h.holder.Leases() == 1 })
	h.outlast(k, "k", "old")
	s.finish()
}

func givesLease(d *datagram) bool {
	if d.kind() != wire.KindReply {
		return false
	}
	body := wire.NewDecoder(d.data[wire.HeaderSize:])
	body.Reply()
	results := wire.NewResults(body.Answer().Data)
	revocations, err := wire.ParseRevocations(results.Next().Data)
	return err == nil && revocations.Lease > 0
}

func TestAGrantThatItsRevocationOvertakesIsVoid(t *testing.T) {
	s := newScene(t, shape{})
	key := s.keyOn(1, "k")
	s.write(put(key, "old")).wait()
	h := s.newCache("other")
	late := s.net.hold(to(h.port.node), onLog(1))
	fetch := h.fetch(key)
	s.await("the grant", func() bool { return len(late.kept) > 0 })
	k := s.write(put(key, "new"))
	k.wait()
	s.net.deliver(late.kept[0])
	if got := fetch.wait()[0]; string(got.Data) != "old" || got.Number == 0 {
		t.Fatalf("the late answer should grant the old value: %+v", got)
	}
	h.outlast(k, key, "old")
	s.finish()
}

func TestAKeyIsNotGrantedWhileAWriteToItIsInTheLog(t *testing.T) {
	for _, inUse := range []bool{false, true} {
		t.Run(fmt.Sprint("leases in use: ", inUse), func(t *testing.T) {
			s := newScene(t, shape{})
			key := s.keyOn(1, "k")
			s.write(put(key, "old")).wait()
			h := s.newCache()
			if inUse {
				h.load("other")
			}
			// The gang cannot commit, but reads on log 1 are still confirmed.
			stuck := s.net.cut(from(s.a.id), onLog(0), withEntry)
			k := s.write(put(s.keyOn(0, "other"), "new"), put(key, "new"))
			for range 5 {
				h.fetch(key)
				s.run(2 * ms)
			}
			stuck.lift()
			h.outlast(k, key, "old")
			s.run(s.lease())
			h.outlast(k, key, "old")
			s.finish()
		})
	}
}

func TestAReadThatOvertakesAWriteIsNotGranted(t *testing.T) {
	s := newScene(t, shape{})
	key := s.keyOn(1, "k")
	s.write(put(key, "old")).wait()
	h := s.newCache("other")
	stuck := s.net.cut(from(s.a.id), onLog(1), withEntry)
	k := s.write(put(key, "new"))
	s.run(ms)
	if got := h.fetch(key).wait()[0]; string(got.Data) != "old" || k.done {
		t.Fatalf("the read should overtake the write: %+v", got)
	}
	stuck.lift()
	h.outlast(k, key, "old")
	s.finish()
}

func lastPiece(d *datagram) bool {
	if d.kind() != wire.KindWrite {
		return false
	}
	const cookie = 8
	_, fields, _, _ := wire.CutItem(d.data[wire.HeaderSize+cookie:])
	r, _ := wire.ParseRequest(fields)
	return !r.More
}

// The last piece names no key, and looks like a whole request.
func TestPiecesThatTheTurnstileNeverSawAreRevoked(t *testing.T) {
	for _, failover := range []bool{false, true} {
		t.Run(fmt.Sprint("failover: ", failover), func(t *testing.T) {
			s := newScene(t, shape{logs: 1})
			s.write(put("k", "old")).wait()
			withheld := s.net.cut(from(s.port.node), lastPiece)
			k := s.write(put("k", "new"), put("filler", strings.Repeat("f", 5000)))
			s.run(5 * ms)
			if failover {
				s.newCache("k")
				s.leadFrom(s.b)
				s.run(2 * s.lease())
			}
			h := s.newCache("k", "bystander")
			withheld.lift()
			if h.outlast(k, "k", "old"); !h.holds("bystander") {
				s.failf("a key that the request does not name was revoked")
			}
			s.finish()
		})
	}
}

// Neither the turnstile nor the state machine knows yet that the last piece has others before it.
func TestPiecesThatANewLeaderHasYetToExecuteAreWaitedFor(t *testing.T) {
	s := newScene(t, shape{})
	key := s.keyOn(1, "k")
	s.write(put(key, "old")).wait()
	h := s.newCache(key)
	s.run(s.timeout / 5)
	// Before the pieces come more increments than one of b's jobs executes.
	s.b.hang(storeJobs)
	other := s.newClient(0)
	for range 80 {
		other.write(increment(s.keyOn(1, "n"), 1)).wait()
	}
	withheld := s.net.cut(from(s.port.node), lastPiece)
	k := s.write(put(key, "new"), put(s.keyOn(1, "filler"), strings.Repeat("f", 5000)))
	s.run(5 * ms)
	h.cutOff()
	s.leadFrom(s.b)
	withheld.lift()
	sent := s.net.record(to(s.b.id), lastPiece)
	s.await("the last piece", func() bool { return len(sent.kept) > 0 })
	applier, commit := s.b.engine().Applier(), s.b.logStatus(0).Last
	s.b.hung = nil
	s.await("log 0 to execute", func() bool { return applier.Executed(0) >= commit })
	s.b.hang(storeJobs)
	s.run(5 * ms)
	if s.b.hung = nil; !h.holds(key) || k.done || applier.Executed(1) >= s.b.logStatus(1).Commit {
		t.Fatal("the lease should be running, and the pieces waiting")
	}
	h.outlast(k, key, "old")
	s.finish()
}

// The revocations take many answers, and a lease must not come before the last of them.
func TestALeaseDoesNotOvertakeALongQueueOfRevocations(t *testing.T) {
	s := newScene(t, shape{logs: 1})
	var puts []wire.Op
	h := s.newCache("first")
	for i := range 1000 {
		puts = append(puts, put(fmt.Sprint("k", i), "new"))
		h.fetch(fmt.Sprint("k", i))
	}
	s.await("the last grant", func() bool { return h.holds("k999") && h.caller.Pending() == 1 })
	cut := h.cutOff()
	s.write(puts...).wait()
	cut.lift()
	s.never(3*s.lease(), "a stale read comes with a new lease", func() bool { return h.holds("k999") })
	if !h.holds("first") {
		s.failf("a key that was not written should be served again")
	}
	s.finish()
}

func TestARepeatedLastPieceIsRevokedAgain(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	s.write(put("x", "old")).wait()
	h := s.newCache("x")
	// A reader's lock on the filler has the last piece refused, and sent again by itself.
	reader := s.newClient(0)
	reader.read(linearizable, get("a"), get("y")).wait()
	stranded := s.net.cut(afterWrites(reader.port.node, 2))
	reader.read(linearizable, get("a"), get("y"))
	s.await("the lock", func() bool { return s.unsettled(1) > 0 })
	k := s.write(put("x", "new"), put("y", strings.Repeat("f", 5000)))
	s.run(20 * ms)
	if h.load("x"); k.done {
		t.Fatal("the write should be waiting for the lock")
	}
	stranded.lift()
	h.outlast(k, "x", "old")
	s.end()
}

func TestABatchOverShardsRevokesInEach(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	s.write(put("a", "old"), put("x", "old")).wait()
	h := s.newCache("a", "x")
	deaf := s.net.cut(touching(h.port.node), inShard(1))
	k := s.write(put("a", "new"), put("x", "new"))
	s.await("the first prepare", func() bool { return s.unsettled(0) > 0 })
	h.fetch("a")
	h.outlast(k, "a", "old")
	h.outlast(k, "x", "old")
	deaf.lift()
	s.run(s.lease())
	h.outlast(k, "x", "old")
	s.end()
}

func TestACacheObeysWhileItsMissesWaitForALock(t *testing.T) {
	s := newShardScene(t, 1, shape{logs: 8}, "m")
	live, other := s.newCache("b"), s.newClient(0)
	other.write(put("c", "v")).wait()
	// A dead cache holds up the batch in one shard, which keeps its key locked in the other.
	dead := s.newCache("x").cutOff()
	batch := s.write(put("a", "new"), put("x", "new"))
	s.await("the first prepare", func() bool { return s.unsettled(0) > 0 })
	for range 40 {
		live.fetch("a")
		s.run(ms / 2)
	}
	k := other.write(put("b", "new"))
	if k.wait(); k.took() > 5*ms || batch.done {
		s.failf("the write took %v, and the batch is done: %v", k.took(), batch.done)
	}
	dead.lift()
	batch.wait()
	s.end()
}

func TestARangeChangesShardsOnlyOnceNoCacheHoldsIt(t *testing.T) {
	s := newShardScene(t, 1, shape{timeout: 500 * ms}, "m")
	s.hasten()
	for i, step := range []steward.Command{splitAt("t"), mergeAt("t"), mergeAt("m")} {
		old := fmt.Sprint("before step ", i)
		s.write(put("x", old)).wait()
		h := s.newCache("x")
		h.cutOff()
		giver := s.ownerOf("x")
		s.submit(step, func(err error) { s.must(err) })
		s.await("the heir", func() bool { owner := s.ownerOf("x"); return owner >= 0 && owner != giver })
		h.outlast(s.newClient(0).write(put("x", "new")), "x", old)
		s.rest()
	}
	s.end()
}

// ownerOf returns the shard whose leader serves a key, or -1.
func (s *shardScene) ownerOf(key string) int {
	for _, r := range s.runs() {
		for _, t := range r.all() {
			if e := r.engineOf(t.folder.shard); e != nil && e.Serving() && new(e.Applier().Shard()).Owns([]byte(key)) {
				return int(t.folder.shard)
			}
		}
	}
	return -1
}

func TestLeasesGoOutOfUse(t *testing.T) {
	s := newScene(t, shape{})
	h := s.newCache("k")
	h.resign()
	s.run(ms)
	if k := s.write(put("k", "new")); k.wait() != nil && k.took() > 5*ms || h.holds("k") {
		s.failf("a cache that has resigned should neither serve nor be waited for")
	}
	s.newCache("k").close()
	s.eventually("the log to say that no lease is in use", func() bool { return s.b.engine().Applier().Settings().CacheLease() == 0 })
	s.leadFrom(s.b)
	if k := s.newClient(0).write(put("k", "newer")); k.wait() != nil && k.took() > s.lease()/4 {
		s.failf("a new leader waited %v with no lease in use", k.took())
	}
	h = s.newCache("k")
	h.cutOff()
	s.leadFrom(s.c)
	h.outlast(s.write(put("k", "newest")), "k", "newer")
	s.finish()
}

func TestAnIdleCacheKeepsItsKeysThoughDatagramsAreLost(t *testing.T) {
	s := newScene(t, shape{timeout: 500 * ms})
	h := s.newCache("k")
	s.net.add(rule{match: touching(h.port.node), loss: 0.2, copies: 0.2})
	s.never(20*s.lease(), "an idle cache loses a key", func() bool { return !h.holds("k") })
	s.finish()
}

func TestNothingIsGrantedAtLevel1(t *testing.T) {
	s := newScene(t, shape{firstLevel: wire.Level1})
	s.write(put("k", "v")).wait()
	h, last := s.newCache(), s.a.logStatus(0).Commit
	for range 5 {
		if got := h.fetch("k").wait()[0]; string(got.Data) != "v" || len(h.entries) > 0 {
			s.failf("a cache should read through, and got %+v", got)
		}
		s.run(s.timeout)
	}
	if s.a.logStatus(0).Commit > last+1 {
		s.failf("a cache's reads were logged")
	}
	s.finish()
}

func TestWhatWaitsForACacheIsBounded(t *testing.T) {
	s := newScene(t, shape{logs: 1, timeout: 500 * ms})
	s.newCache("n").cutOff()
	var calls []*call
	for range 6 * grants.MaxWaiting / 5 / 16 {
		c := s.newClient(0)
		for range 16 {
			calls = append(calls, c.write(increment("n", 1), put("filler", strings.Repeat("f", 1200))))
			s.run(50 * us)
		}
	}
	s.run(s.timeout / 5)
	if status := s.a.engine().Status(); status.Caches.Waiting != grants.MaxWaiting || status.Counters.Busy == 0 {
		s.failf("the turnstile should be full, and turn the rest away: %+v", status.Caches)
	}
	for _, k := range calls {
		k.wait()
	}
	s.expect("n", fmt.Sprint(len(calls)))
	s.finish()
}

func TestCachesPastTheLimitReadThrough(t *testing.T) {
	s := newScene(t, shape{timeout: 500 * ms})
	s.write(put("k", "old")).wait()
	var caches []*cache
	for range grants.MaxHolders {
		caches = append(caches, s.newCache("k"))
	}
	extra := s.newCache()
	if got := extra.fetch("k").wait()[0]; string(got.Data) != "old" || len(extra.entries) > 0 {
		s.failf("a cache past the limit should read through, and got %+v", got)
	}
	caches[0].resign()
	extra.load("k")
	k := s.write(put("k", "new"))
	for _, h := range append(caches, extra) {
		h.outlast(k, "k", "old")
	}
	s.finish()
}
