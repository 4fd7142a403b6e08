package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/expiry"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// slowSweeps leaves expired keys in the store for long.
var slowSweeps = shape{limits: apply.Limits{State: state.Limits{SweepKeys: 1}}}

// rowsAbout counts the keys in a range, and all the rows about deadlines.
func (w *world) rowsAbout(s store.Reader, keys wire.Range) (n int) {
	for _, r := range []store.Range{{Family: store.Keys, From: keys.From, To: keys.To}, expiry.Deadlines(wire.Range{}), expiry.Queue()} {
		w.must(s.Scan(r.Family, r.From, r.To, func(_, _ []byte) bool { n++; return true }))
	}
	return n
}

func (c *client) putMany(prefix string, n int, ttl time.Duration) {
	var ops []wire.Op
	for i := range n {
		ops = append(ops, putFor(fmt.Sprintf("%s%04d", prefix, i), "v", ttl))
	}
	c.write(ops...).wait()
}

func (c *client) expectGone(key string) {
	c.world.t.Helper()
	if r := c.read(linearizable, get(key)).wait()[0]; r.Outcome != wire.Missing {
		c.world.failf("an expired key is seen again, or late: %s is %v", key, r.Outcome)
	}
}

func (c *client) expectAlive(key string) {
	c.world.t.Helper()
	if r := c.read(linearizable, get(key)).wait()[0]; r.Outcome != wire.Found {
		c.world.failf("a key went early: %s is %v", key, r.Outcome)
	}
}

// setAllClocks restarts some machines with their clocks set.
func setAllClocks(machines []*replica, ahead time.Duration) {
	for _, r := range machines {
		r.kill()
		r.misset = ahead
		r.start()
	}
}

func TestAnIdleClusterLogsAnExpiryAndFreesItsSpace(t *testing.T) {
	s := newScene(t, shape{})
	s.putMany("k", 3000, time.Second)
	s.run(990 * ms)
	s.expectAlive("k0000")
	swept := func() bool { return s.rowsAbout(s.b.store, wire.Range{From: []byte("k")}) == 0 }
	if s.run(200 * ms); !swept() {
		s.failf("expired keys are still stored")
	}
	last := s.a.logStatus(0).Last
	if s.run(3 * time.Second); s.a.logStatus(0).Last != last {
		s.failf("the leader goes on logging with no deadline left")
	}
	s.finish()
}

func TestAKeyThatExpiredDuringAnOutageIsNeverServed(t *testing.T) {
	s := newScene(t, shape{})
	s.write(putFor("k", "1", time.Second), putFor("n", "41", time.Second)).wait()
	s.everyone((*replica).kill)
	s.run(2 * time.Second)
	read, causal, sum := s.read(linearizable, get("k")), s.read(causalFrom(s.b), get("k")), s.write(increment("n", 1))
	s.everyone((*replica).start)
	if read.wait()[0].Outcome != wire.Missing || causal.wait()[0].Outcome != wire.Missing || sum.wait()[0].Number != 1 {
		s.failf("an expired key is seen late: %v, %v, %v", read.results, causal.results, sum.results)
	}
	s.finish()
}

// The leader's clock passes the deadline, but no entry with that time commits.
func TestAKeyIsNotHiddenByAClockAlone(t *testing.T) {
	s := newScene(t, shape{})
	s.write(putFor("k", "1", time.Second)).wait()
	s.settle()
	lost := s.net.cut(from(s.a.id), withEntry)
	s.run(time.Second + ms)
	k := s.read(linearizable, get("k"))
	if s.run(s.timeout / 2); k.done && k.results[0].Outcome == wire.Found {
		s.failf("an expired key is seen late")
	}
	hidden := k.done
	s.a.kill()
	lost.lift()
	setAllClocks([]*replica{s.b, s.c}, -30*time.Second)
	if s.read(linearizable, get("k")).wait()[0].Outcome == wire.Found && hidden {
		s.failf("an expired key is seen again")
	}
	s.finish()
}

func TestASlowerLeaderShowsNoKeyThatAwaitsItsSweep(t *testing.T) {
	for _, behind := range []time.Duration{30 * time.Second, time.Hour} {
		s := newScene(t, slowSweeps)
		s.putMany("k", 2000, 100*ms)
		s.run(101 * ms)
		s.expectGone("k1999")
		setAllClocks(s.current(), -behind)
		s.expectGone("k1999")
		if s.rowsAbout(s.leader().store, wire.Only([]byte("k1999"))) < 100 {
			t.Fatal("the sweeps should have had a backlog")
		}
		if r := s.write(expire("k1999", 0)).wait()[0]; r.Outcome != wire.Missing {
			s.failf("an expired key is seen again by a write")
		}
		s.eventually("the sweeps to end", func() bool { return s.rowsAbout(s.leader().store, wire.Range{From: []byte("k")}) == 0 })
		s.finish()
	}
}

func TestAClockThatIsAYearOffSetsNoTime(t *testing.T) {
	ways := map[string]func(s *scene, off time.Duration){
		"it is set while it leads": func(s *scene, off time.Duration) { s.a.misset = off },
		"it starts wrong, and then leads": func(s *scene, off time.Duration) {
			setAllClocks([]*replica{s.b}, off)
			s.leadFrom(s.b)
		},
		"it leads a bare majority after an outage": func(s *scene, off time.Duration) {
			s.everyone((*replica).kill)
			s.a.misset = off
			s.a.start()
			s.b.start()
			s.leadFrom(s.a)
		},
		"it follows in a bare majority": func(s *scene, off time.Duration) {
			s.c.kill()
			s.b.misset = off
			s.run(10 * s.timeout)
		},
	}
	for name, goWrong := range ways {
		for _, off := range []time.Duration{year, -year} {
			t.Run(fmt.Sprint(name, " ", off), func(t *testing.T) {
				s := newScene(t, shape{})
				keep := wire.Op{Code: wire.OpRetain, Key: []byte("s"), Millis: uint64(time.Hour.Milliseconds())}
				s.write(putFor("old", "1", time.Hour), appendTo("s", "old"), keep).wait()
				goWrong(s, off)
				s.write(putFor("new", "1", time.Hour), putFor("brief", "1", s.timeout), appendTo("s", "new")).wait()
				s.run(2 * s.timeout)
				s.expectAlive("old")
				s.expectGone("brief")
				taken := s.write(wire.Op{Code: wire.OpSnapshot, Millis: 200})
				taken.wait()
				s.read(taken.snapshot(), get("old")).wait()
				for _, r := range s.current() {
					if r.up() && (r.engine().ClockAhead()-r.misset).Abs() > ms {
						s.failf("replica %d is %v ahead, and reports %v", r.id, r.misset, r.engine().ClockAhead())
					}
					r.misset = 0
				}
				s.heal()
				s.run(15 * s.timeout)
				s.expectAlive("new")
				if info, _, _ := wire.ParseStream(s.read(linearizable, wire.Op{Code: wire.OpStreamInfo, Key: keep.Key}).wait()[0].Data); info.First != 0 {
					s.failf("a record went early")
				}
				s.finish()
			})
		}
	}
}

func TestAClockThatIsAYearAheadDragsNoToken(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	s.leading(1).misset = year
	s.write(put("a", "1"), put("x", "1")).wait()
	s.write(put("x", "2")).wait()
	if ahead := time.Unix(0, int64(s.caller.Token().Time)).Sub(s.clock()); ahead.Abs() > time.Second {
		s.failf("the token's time is %v ahead", ahead)
	}
	s.end()
}

// An answer that was held up makes its sender's clock look slow.
func TestLateReadingsOfClocksSetNoTimeBack(t *testing.T) {
	s := newScene(t, shape{})
	late := s.net.hold(ofKind(wire.KindClock))
	s.run(20 * s.timeout)
	s.net.deliver(late.kept...)
	s.run(ms)
	s.write(putFor("k", "1", 5*s.timeout)).wait()
	late.lift()
	s.run(4 * s.timeout)
	s.expectAlive("k")
	s.finish()
}

func TestALoneReplicaExpiresKeysAgainOnceItsClockIsPutRight(t *testing.T) {
	s := newScene(t, shape{replicas: 1})
	s.a.misset = year
	s.run(s.timeout)
	s.write(putFor("far", "1", time.Hour)).wait()
	s.a.misset = 0
	s.run(s.timeout)
	s.write(putFor("k", "1", s.timeout)).wait()
	s.run(s.timeout + ms)
	s.expectGone("k")
	s.expectAlive("far")
	s.finish()
}

// The batch has found the key present, so its deadline must not take it away under the lock.
func TestAPreparedBatchOutlivesItsKeysDeadline(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	s.write(putFor("a", "1", 300*ms), putFor("b", "1", 300*ms), put("x", "1")).wait()
	slow := s.net.hold(from(s.port.node), inShard(1), ofKind(wire.KindWrite))
	k := s.write(expire("a", 0), increment("b", 1), put("x", "2"))
	s.await("the prepare", func() bool { return s.unsettled(0) == 1 })
	s.run(350 * ms)
	slow.lift()
	s.net.deliver(slow.kept...)
	if k.wait()[0].Outcome != wire.Found {
		t.Fatal("the batch should have kept its first prepare")
	}
	s.expect("a", "1")
	s.expectGone("b") // an increment keeps the deadline
	s.end()
}

// One client has read a in its shard, and has yet to read x. Another must not see a go and then write x.
func TestAKeyDoesNotExpireUnderAReadersLock(t *testing.T) {
	for name, look := range map[string]func(*client) *call{
		"a get":             func(c *client) *call { return c.read(linearizable, get("a")) },
		"another such read": func(c *client) *call { return c.read(linearizable, get("a"), get("y")) },
		"a snapshot": func(c *client) *call {
			k := &call{world: c.world}
			c.write(wire.Op{Code: wire.OpSnapshot, Millis: 500}).then = func(taken *call) {
				c.read(taken.snapshot(), get("a")).then = func(read *call) { read.then, *k = k.then, *read; read.then(k) }
			}
			return k
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShardScene(t, 1, shape{}, "m")
			other := s.newClient(0)
			other.write(putFor("a", "1", 200*ms), put("x", "before")).wait()
			s.write(put("b", "1"), put("y", "1")).wait()
			s.run(s.timeout / 2)
			slow := s.net.hold(from(s.port.node), inShard(1), ofKind(wire.KindWrite))
			k := s.read(linearizable, get("a"), get("x"))
			s.run(200 * ms)
			var wrote *call
			look(other).then = func(seen *call) {
				if seen.results[0].Outcome != wire.Missing {
					s.failf("an expired key is seen late")
				}
				wrote = other.write(put("x", "after"))
			}
			s.run(150 * ms)
			slow.lift()
			s.net.deliver(slow.kept...)
			if r := k.wait(); r[0].Outcome == wire.Found && string(r[1].Data) == "after" {
				s.failf("an expired key is seen again, beside a write that followed its expiry")
			}
			s.await("the other's write", func() bool { return wrote != nil && wrote.done })
			s.end()
		})
	}
}

func TestDeadlinesFollowASplitAndAMergeUnderASlowerClock(t *testing.T) {
	for name, boundaries := range map[string][]string{"split": nil, "merge": {"m"}} {
		t.Run(name, func(t *testing.T) {
			s := newShardScene(t, 1, slowSweeps, boundaries...)
			s.write(putFor("y", "1", time.Hour), putFor("z", "1", 2*time.Second)).wait()
			s.putMany("x", 3000, 100*ms)
			s.run(101 * ms)
			s.expectGone("x2999")
			setAllClocks(s.machines(), -3*time.Second)
			heir := uint16(0)
			if boundaries == nil {
				s.command(splitAt("m"))
				heir = 1
			} else {
				s.command(mergeAt("m"))
			}
			stored := func(keys wire.Range) int { return s.rowsAbout(s.leading(heir).host.folders[heir].store, keys) }
			s.eventually("the range to change hands", func() bool {
				shard := s.leading(heir).engineOf(heir).Applier().Shard()
				return shard.Owns([]byte("z"))
			})
			if s.expectGone("x2999"); stored(wire.Range{}) < 100 {
				t.Fatal("the sweeps should have had a backlog")
			}
			s.expectAlive("z")
			s.eventually("all but y to be swept", func() bool { return stored(wire.Range{}) == 3 })
			s.expectAlive("y")
			s.rest()
			s.end()
		})
	}
}

// servesNoMore runs until the cluster says that a key is gone, and requires that a cache then not serve it.
func (h *cache) servesNoMore(c *client, key string) {
	h.world.t.Helper()
	for c.read(linearizable, get(key)).wait()[0].Outcome != wire.Missing {
		h.world.run(ms)
	}
	if r, ok := h.hit(key); ok && r.Outcome == wire.Found {
		h.world.failf("an expired key is seen again in a cache")
	}
}

func TestACacheServesAKeyNoLongerThanItLives(t *testing.T) {
	for name, event := range map[string]func(*scene){
		"time passes":       func(*scene) {},
		"every clock jumps": func(s *scene) { s.everyone(func(r *replica) { r.misset = time.Minute }) },
		"a leader with a later time takes over": func(s *scene) {
			s.net.cut(to(s.a.id), ofKind(wire.KindClock))
			s.b.misset, s.c.misset = time.Minute, time.Minute
			s.leadFrom(s.b)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, shape{timeout: time.Second})
			h := s.newCache("other")
			s.write(putFor("k", "1", 4*time.Second)).wait()
			if name == "time passes" {
				s.run(3 * time.Second)
			}
			h.load("k")
			event(s)
			h.servesNoMore(s.client, "k")
			s.finish()
		})
	}
}
