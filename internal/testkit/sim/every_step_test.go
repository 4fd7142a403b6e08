package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// party picks the machines that die.
type party struct {
	name string
	pick func(s *shardScene) []*replica
}

func leaderOfShard(name string, shard uint16) party {
	return party{name, func(s *shardScene) []*replica {
		if r := s.leaderOf(shard); r != nil {
			return []*replica{r.replica}
		}
		return nil
	}}
}

func followerOfShard(name string, shard uint16) party {
	return party{name, func(s *shardScene) []*replica {
		for _, r := range s.runs() {
			if e := r.engineOf(shard); e != nil && !e.Serving() {
				return []*replica{r.replica}
			}
		}
		return nil
	}}
}

var (
	theSteward = leaderOfShard("steward", 0)
	everyHost  = party{"all", func(s *shardScene) []*replica { return s.machines() }}
	newestHost = party{"newcomer", func(s *shardScene) []*replica { return s.replicas[len(s.replicas)-1:] }}
)

// strike cuts a party's power within the time that a step takes, and brings it back later.
func (s *shardScene) strike(p party) {
	s.after(pick(s.rand, 0, s.between(0, 600*us)), func() {
		for _, r := range p.pick(s) {
			r.powerCut()
			s.after(pick(s.rand, ms, s.timeout, 8*s.timeout), r.start)
		}
	})
}

// atEveryStep runs a trial for each step and party, until one ends before its step. A short run
// takes the parties in turn, one for each step.
func atEveryStep(t *testing.T, parties []party, trial func(t *testing.T, seed uint64, step int, p party) (reached bool)) {
	stride, step := scaled(len(parties), 1), 0
	for reached := true; reached && !t.Failed(); step++ {
		reached = false
		for i := step % stride; i < len(parties); i += stride {
			t.Run(fmt.Sprintf("%d/%s", step, parties[i].name), func(t *testing.T) {
				reached = trial(t, *firstSeed+uint64(step*len(parties)+i), step, parties[i]) || reached
			})
		}
	}
	if step < 4 && !t.Failed() {
		t.Errorf("there were only %d steps", step-1)
	}
}

// transfers keeps one client moving money between keys, and knows what each must hold.
type transfers struct {
	s          *shardScene
	keys       []string
	balances   map[string]int64
	stop, idle bool
}

func (s *shardScene) startTransfers(keys ...string) *transfers {
	x := &transfers{s: s, keys: keys, balances: map[string]int64{}}
	for _, key := range keys {
		s.write(increment(key, 0), appendTo(key, "a record")).wait()
	}
	x.next()
	return x
}

func (x *transfers) next() {
	s := x.s
	if x.idle = x.stop; x.idle {
		return
	}
	from, to := pick(s.rand, x.keys...), pick(s.rand, x.keys...)
	s.write(increment(from, -1), increment(to, 1)).then = func(k *call) {
		s.must(k.err)
		x.balances[from]--
		x.balances[to]++
		s.after(s.between(0, pick(s.rand, ms, s.timeout/2)), x.next)
	}
}

func (x *transfers) check() {
	s := x.s
	x.stop = true
	s.await("the last transfer", func() bool { return x.idle })
	for i, key := range x.keys {
		s.expect(key, fmt.Sprint(x.balances[key]))
		if got := s.append(key, "another").wait()[0]; got.Number != 1 {
			s.failf("stream %d had %d records (%v), not 1", i, got.Number, got.Outcome)
		}
	}
}

// reshaping is a trial of a job under transfers among keys on both sides of every boundary.
func reshaping(boundaries []string, begin func(*shardScene), done func(*shardScene) bool) func(*testing.T, uint64, int, party) bool {
	return func(t *testing.T, seed uint64, step int, p party) bool {
		s := newShardScene(t, seed, shape{mode: pick(newRand(seed, 4), disk, pmem)}, boundaries...)
		x := s.startTransfers("a", "h", "n", "x")
		s.onStep = func() {
			if step--; step == -1 {
				s.strike(p)
			}
		}
		begin(s)
		s.eventually("the job to end", func() bool { return done(s) && s.unrested() == "" })
		s.onStep = nil
		x.check()
		s.end()
		return step < 0
	}
}

func owners(n int) func(*shardScene) bool {
	return func(s *shardScene) bool { return len(s.newest().InKeyOrder()) == n }
}

func TestEveryPartyDiesAtEveryStepOfASplit(t *testing.T) {
	atEveryStep(t, []party{theSteward, leaderOfShard("parent", 1), everyHost, followerOfShard("follower", 1), leaderOfShard("child", 2)},
		reshaping([]string{"g"}, func(s *shardScene) { s.command(splitAt("m")) }, owners(3)))
}

func TestEveryPartyDiesAtEveryStepOfAMerge(t *testing.T) {
	atEveryStep(t, []party{theSteward, leaderOfShard("heir", 1), leaderOfShard("giver", 2), everyHost},
		reshaping([]string{"g", "m"}, func(s *shardScene) { s.command(mergeAt("m")) }, owners(2)))
}

func TestEveryPartyDiesAtEveryStepOfAMove(t *testing.T) {
	leaver := party{"leaver", func(s *shardScene) []*replica { return s.replicas[:1] }}
	atEveryStep(t, []party{theSteward, leaderOfShard("leader", 1), newestHost, leaver, everyHost},
		reshaping([]string{"m"}, func(s *shardScene) {
			s.command(s.newHost())
			s.command(removeHost(s.replica(1)))
		}, func(s *shardScene) bool { return s.newest().Host(1) == nil }))
}

// A step is a write that the client sends. If the client dies, the batch happens in all shards or in none.
func TestEveryPartyDiesAtEveryStepOfABatch(t *testing.T) {
	hosts := []party{leaderOfShard("participant", 0), leaderOfShard("home", 2), everyHost}
	nobody := party{"nobody", func(*shardScene) []*replica { return nil }}
	t.Run("client survives", func(t *testing.T) { atEveryStep(t, hosts, batch(false)) })
	t.Run("client dies", func(t *testing.T) { atEveryStep(t, append(hosts, nobody), batch(true)) })
}

func batch(clientDies bool) func(*testing.T, uint64, int, party) bool {
	return func(t *testing.T, seed uint64, step int, p party) bool {
		s := newShardScene(t, seed, shape{mode: pick(newRand(seed, 4), disk, pmem)}, "g", "m")
		c, reached, sent := s.newClient(0), false, afterWrites(s.port.node+1, step)
		s.net.cut(func(d *datagram) bool {
			due := sent(d)
			if due && !reached {
				reached = true
				s.strike(p)
			}
			return due && clientDies
		})
		k := c.write(increment("a", -3), increment("h", 1), increment("x", 2))
		if s.within(time.Second, func() bool { return k.done }); !clientDies {
			k.wait()
		}
		acknowledged := k.done && k.err == nil
		s.run(s.timeout / 10)
		c.close()

		got := s.read(linearizable, get("a"), get("h"), get("x")).wait()
		switch balances := [3]int64{s.number(got[0]), s.number(got[1]), s.number(got[2])}; {
		case balances == [3]int64{-3, 1, 2}:
		case acknowledged || got[0].Outcome != wire.Missing || balances != [3]int64{}:
			s.failf("half of a transfer shows, or none of one that was acknowledged: %v", balances)
		}
		s.end()
		return reached
	}
}
