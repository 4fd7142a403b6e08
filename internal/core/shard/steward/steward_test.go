package steward

import (
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/shard/follow"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func TestAClusterThatUsesNoShardsGetsNoMap(t *testing.T) {
	w := newWorld(t, 3)
	w.set("replace-after", "1m")
	before := w.shards[0].Applied()
	if pause := w.steward.Round(); pause != Dormant || w.steward.View().Map != nil || w.shards[0].Applied() != before {
		t.Fatalf("it pauses for %v with the map %+v", pause, w.steward.View().Map)
	}
}

func TestAClusterAtRestWritesNothing(t *testing.T) {
	w := newWorld(t, 3)
	w.fill(2, 10)
	w.addHosts(4, 5)
	w.split("g", "p")
	w.pass(time.Minute)
	applied := w.shards[0].Applied()
	w.pass(time.Minute)
	if pause := w.steward.Round(); pause != defaultRest || w.shards[0].Applied() != applied {
		t.Fatalf("it pauses for %v, and wrote %d entries", pause, w.shards[0].Applied()-applied)
	}
}

func TestReplicasAndLeadersSpreadOverNewHosts(t *testing.T) {
	w := newWorld(t, 3)
	w.fill(2, 10)
	w.split("c", "e", "g", "i", "k", "m", "o", "q", "s", "u", "w")
	w.addHosts(4, 5, 6)
	w.copying = true
	w.pass(5 * time.Second)
	taking := map[uint16]int{}
	for _, s := range w.steward.View().Shards {
		if s.Move != nil {
			taking[s.Move.To]++
		}
	}
	if want := fmt.Sprint(map[uint16]int{4: maxTaking, 5: maxTaking, 6: maxTaking}); fmt.Sprint(taking) != want {
		t.Fatalf("the copies under way are %v, not %v", taking, want)
	}
	w.copying = false
	w.pass(time.Minute)
	w.check()
	for _, h := range w.steward.View().Hosts {
		if h.Replicas != 6 || len(w.hosts[h.ID].Held) != 6 || h.Leaders < 1 || h.Leaders > 3 {
			t.Fatalf("host %+v holds %v", h, w.hosts[h.ID].Held)
		}
	}
}

// withSpare returns two shards on hosts 1 to 3, and a host that has just been added and is down.
func withSpare(t *testing.T) *world {
	w := newWorld(t, 3)
	w.fill(1, 10)
	w.split("m")
	w.set("replace-after", "30s")
	w.addHosts(4)
	w.hosts[4].down = true
	return w
}

func TestASilentHostIsReplacedAndDropsItsReplicasWhenItReturns(t *testing.T) {
	w := withSpare(t)
	w.hosts[2].down, w.hosts[4].down = true, false
	w.pass(25 * time.Second)
	w.want("[1 2 3] m[1 2 3]")
	w.pass(10 * time.Second)
	w.want("[1 3 4] m[1 3 4]")

	old := slices.Clone(w.hosts[2].Held)
	w.hosts[2].down = false
	w.pass(5 * time.Second)
	if slices.ContainsFunc(w.hosts[2].Held, func(r follow.Held) bool { return slices.Contains(old, r) }) {
		t.Fatalf("host 2 had %v, and has %v", old, w.hosts[2].Held)
	}
}

func TestWhatDoesNotReplaceAHost(t *testing.T) {
	for name, test := range map[string]struct {
		arrange func(*world)
		problem string
	}{
		"no host is free": {func(w *world) { w.hosts[3].down = true }, "none is free"},
		"replace-after is off": {func(w *world) {
			w.set("replace-after", "off")
			w.hosts[3].down, w.hosts[4].down = true, false
		}, ""},
		"the leaders hear it": {func(w *world) { w.hosts[3].deaf, w.hosts[4].down = true, false }, ""},
		"only half of the hosts answer": {func(w *world) {
			w.hosts[2].deaf, w.hosts[3].down, w.hosts[4].down = true, true, false
		}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			w := withSpare(t)
			test.arrange(w)
			w.pass(11 * time.Minute)
			first := w.steward.View().Shards[0]
			if strings.Count(w.layout(), "3") != 2 || !strings.Contains(first.Problem, test.problem) {
				t.Fatalf("%s, and the problem is %q", w.layout(), first.Problem)
			}
		})
	}
}

func TestAHostWithoutItsControlPortDoesNotHoldUpAnothersReplacement(t *testing.T) {
	w := newWorld(t, 3)
	w.set("replace-after", "5s")
	w.addHosts(4, 5)
	w.hosts[2].deaf, w.hosts[3].down = true, true
	w.pass(10 * time.Second)
	if layout := w.layout(); !strings.HasPrefix(layout, "[1 2 ") || strings.Contains(layout, "3") {
		t.Fatal(layout)
	}
}

func TestLossesThatHaveBeenMendedDoNotAddUp(t *testing.T) {
	w := newWorld(t, 3)
	w.set("replace-after", "5s")
	w.addHosts(4, 5, 6, 7, 8)
	w.split("m")
	for id := range uint16(5) {
		w.hosts[id+1].down = true
		w.pass(10 * time.Second)
	}
	w.want("[6 7 8] m[6 7 8]")
}

func TestAMoveToAHostThatDiesIsCalledOff(t *testing.T) {
	w := withSpare(t)
	w.hosts[4].down, w.copying = false, true
	w.until("a learner", func() bool { return w.shards[1].members.Changing() })
	w.hosts[4].down = true
	w.pass(15 * time.Second)
	w.want("[1 2 3] m[1 2 3]")
}

func TestChangingTheNumberOfReplicas(t *testing.T) {
	w := newWorld(t, 3)
	w.fill(1, 10)
	w.addHosts(4, 5)
	w.split("m")
	w.set("replicas", "5")
	w.rest()
	w.want("[1 2 3 4 5] m[1 2 3 4 5]")

	w.hosts[2].down, w.hosts[4].down = true, true
	w.set("replicas", "3")
	w.tick()
	w.rest()
	w.want("[1 3 5] m[1 3 5]")
}

func TestALiveReplicaIsNotRemovedWhileAnotherIsDead(t *testing.T) {
	w := newWorld(t, 5)
	w.set("replicas", "3")
	w.submit(Command{Verb: RemoveHost, Host: hostAt(5)})
	w.hosts[2].down = true
	w.pass(time.Minute)
	if live := w.liveVoters(0, w.shards[0].members); len(live) != 4 {
		t.Fatalf("the live voters are %v", live)
	}
	w.hosts[2].down = false
	w.rest()
	if w.pass(time.Second); w.shards[0].members.Voters() != 3 || w.steward.View().Map.Host(5) != nil || len(w.hosts[5].Held) > 0 {
		t.Fatalf("%s, and host 5 holds %v", w.layout(), w.hosts[5].Held)
	}
}

func TestASplitSurvivesLedgersThatAreLostBeforeTheYield(t *testing.T) {
	w := newWorld(t, 3)
	w.fill(1, 10)
	w.submit(Command{Verb: Split, Key: []byte("m")})
	w.until("the child's name", func() bool { return len(w.steward.View().Map.Shards) == 2 })
	w.hosts[1].Incarnation++
	w.hosts[2].Incarnation++
	w.rest()
	w.want("[1 2 3] m[1 2 3]")
}

func TestAHostThatMissesASplitJoinsTheChild(t *testing.T) {
	w := newWorld(t, 3)
	w.fill(1, 10)
	w.hosts[3].down = true
	w.split("m")
	w.hosts[3].down = false
	if w.pass(3 * time.Second); len(w.liveVoters(1, w.shards[1].members)) != 3 {
		t.Fatalf("host 3 holds %v", w.hosts[3].Held)
	}
}

func TestShardsSplitAndMergeBySize(t *testing.T) {
	w := newWorld(t, 3)
	w.fill(16, 1000)
	w.split("y")
	w.set("split-size", "64KiB")
	w.pass(time.Minute)
	w.check()
	order := w.steward.View().Map.InKeyOrder()
	for _, s := range order {
		if size := w.shards[s.ID].Query(wire.Op{Code: wire.OpMeasure, Key: s.From}).Number; size > 64<<10 || size < 24<<10 {
			t.Fatalf("shard %d has %d bytes: %s", s.ID, size, w.layout())
		}
	}
	for key := range w.written {
		if !strings.HasSuffix(key, "00") {
			w.put(key, "")
		} else {
			w.put(key, "small")
		}
	}
	w.pass(3 * time.Minute)
	w.want("[1 2 3] y[1 2 3]")
	if m := w.steward.View().Map; len(m.Shards) != 2 || len(w.hosts[1].Held) != 2 {
		t.Fatalf("of %d shards the map has %d, and a host %v", len(order), len(m.Shards), w.hosts[1].Held)
	}
}

func TestOneLargeValueIsNotSplitFromItsSmallNeighbours(t *testing.T) {
	w := newWorld(t, 3)
	w.fill(1, 10)
	w.put("mm", strings.Repeat("x", 200<<10))
	w.set("split-size", "64KiB")
	w.pass(time.Minute)
	w.want("[1 2 3]")
}

func TestASliceThatCannotBeDividedTakesSeveralRounds(t *testing.T) {
	w := newWorld(t, 3)
	alike := strings.Repeat("n", wire.MaxBoundary)
	for i := range 3 * pagesPerRound {
		w.put(fmt.Sprint(alike, i), strings.Repeat("x", 1000))
	}
	w.split("m")
	w.submit(Command{Verb: Merge, Key: []byte("m")})
	paused := 0
	w.until("the merge's end", func() bool {
		if w.owner(alike) == nil {
			paused++
		}
		return w.steward.View().Resting
	})
	if w.want("[1 2 3]"); paused < 2 {
		t.Fatalf("the slice was copied in %d rounds", paused+1)
	}
}

func TestCommandsThatAreRefused(t *testing.T) {
	w := newWorld(t, 3)
	w.split("m")
	zoned := hostAt(4)
	zoned.Zone = "rack\x1b[2J"
	taken := hostAt(2)
	taken.ID = 4
	used := hostAt(9)
	used.ID = 3
	for want, c := range map[string]Command{
		"1 to 256 bytes, not 0":        {Verb: Split},
		"1 to 256 bytes, not 257":      {Verb: Split, Key: make([]byte, 257)},
		"inside shard 1":               {Verb: Merge, Key: []byte("n")},
		"only 2 hosts could hold them": {Verb: RemoveHost, Host: hostAt(2)},
		"there is no host 4":           {Verb: RemoveHost, Host: hostAt(4)},
		"there is no host 5":           {Verb: SetZone, Host: hostAt(5)},
		"a zone's name":                {Verb: AddHost, Host: zoned},
		"host 2 has that address":      {Verb: AddHost, Host: taken},
		"never used twice":             {Verb: AddHost, Host: used},
		"there is no command":          {Verb: "dance"},
	} {
		before := w.shards[0].Applied()
		if _, err := w.steward.Submit(c); !errors.Is(err, ErrRefused) || !strings.Contains(err.Error(), want) || w.shards[0].Applied() != before {
			t.Errorf("%+v: got %v; want a refusal with %q", c, err, want)
		}
	}
}

// reshape is a story with every kind of step. Each command is repeated until it is taken, as the
// command line does, and once more.
func (w *world) reshape(run func()) {
	for _, c := range []Command{
		{Verb: Split, Key: []byte("h")}, {Verb: AddHost, Host: hostAt(4)}, {Verb: Split, Key: []byte("p")},
		{Verb: Merge, Key: []byte("h")}, {Verb: RemoveHost, Host: hostAt(1)},
	} {
		for taken, tries := 0, 0; taken < 2; tries++ {
			c.Repeated = tries > 0
			at := w.at
			w.at = func() {}
			_, err := w.steward.Submit(c)
			if w.at = at; err == nil {
				taken++
			} else if errors.Is(err, ErrRefused) || tries > 10000 {
				w.t.Fatalf("%+v: %v", c, err)
			}
			run()
		}
	}
}

// The stewards of several spells take turns between any two calls, and some never return.
func TestStewardsThatDieOrOutstayTheirSpell(t *testing.T) {
	for seed := range uint64(24) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			random, w := rand.New(rand.NewPCG(seed, 1)), newWorld(t, 3)
			w.fill(2, 200)
			w.boot(4)
			stewards := []*spell{w.newSpell(), w.newSpell(), w.newSpell()}
			turn := func() {
				i := random.IntN(1 + random.IntN(len(stewards))) // the last is slow, and so often far out of date
				if random.IntN(12) == 0 {
					stewards[i].end()
					stewards[i] = w.newSpell()
				}
				for range 1 + random.IntN(12) {
					stewards[i].step()
				}
				w.put(fmt.Sprintf("%c%02d", 'a'+random.IntN(26), random.IntN(3)), fmt.Sprint(random.Int()))
				w.now = w.now.Add(20 * time.Millisecond)
				w.tick()
				for id, g := range w.shards {
					if g.members.Voters() < 3 {
						t.Fatalf("shard %d is down to %+v", id, g.members)
					}
				}
			}
			w.reshape(turn)
			for range 100 {
				turn()
			}
			w.at = func() {}
			w.rest()
			for _, s := range stewards {
				for range 60 {
					s.step()
				}
				s.end()
			}
			w.at = func() {}
			w.rest()
			w.want("[2 3 4] p[2 3 4]")
		})
	}
}

// spell is a steward that runs only from one call to the next, when it is told to.
type spell struct{ step, end func() }

func (w *world) newSpell() *spell {
	type ended struct{}
	var pause func()
	next, stop := iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if p := recover(); p != nil && p != (ended{}) {
				panic(p)
			}
		}()
		pause = func() {
			if !yield(struct{}{}) {
				panic(ended{})
			}
		}
		for s := w.newSteward(); ; {
			s.Round()
		}
	})
	enter := func() { w.at = func() { pause() } }
	return &spell{step: func() { enter(); next() }, end: func() { enter(); stop() }}
}
