package placement

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

// cluster carries plans out.
type cluster struct {
	t        *testing.T
	hosts    []Host
	shards   []Shard
	replicas int
}

// newCluster starts as a real one does: every shard has been split from the first, on the first hosts.
func newCluster(t *testing.T, shards, replicas int, zones ...string) *cluster {
	c := &cluster{t: t, replicas: replicas}
	for _, zone := range zones {
		c.add(zone)
	}
	for id := range shards {
		s := Shard{ID: uint16(id), Anchored: id == 0}
		for _, h := range c.hosts[:replicas] {
			s.Hosts = append(s.Hosts, h.ID)
		}
		c.shards = append(c.shards, s)
	}
	return c
}

func (c *cluster) add(zone string) {
	c.hosts = append(c.hosts, Host{ID: uint16(len(c.hosts) + 1), Zone: zone})
}

// settle makes moves until none is planned, at most pace from each plan, and returns them.
func (c *cluster) settle(pace int) (made []Move) {
	c.t.Helper()
	for {
		moves := Plan(c.hosts, c.shards, c.replicas)
		if len(moves) == 0 {
			return made
		}
		for _, m := range moves[:min(pace, len(moves))] {
			s := &c.shards[m.Shard]
			if m.From != 0 && !slices.Contains(s.Hosts, m.From) || m.To != 0 && (slices.Contains(s.Hosts, m.To) || c.hosts[m.To-1].State != Up) {
				c.t.Fatalf("%+v cannot be made on %v", m, s.Hosts)
			}
			s.Hosts = slices.DeleteFunc(append(s.Hosts, m.To), func(h uint16) bool { return h == m.From || h == 0 })
			made = append(made, m)
		}
		if len(made) > 20*len(c.shards) {
			c.t.Fatalf("still moving after %d moves", len(made))
		}
	}
}

func (c *cluster) loads() []int {
	loads := make([]int, len(c.hosts))
	for _, s := range c.shards {
		for _, h := range s.Hosts {
			loads[h-1]++
		}
	}
	return loads
}

// mostInAZone returns the most replicas that any shard has in one zone.
func (c *cluster) mostInAZone() (most int) {
	for _, s := range c.shards {
		count := map[string]int{"": 1}
		for _, h := range s.Hosts {
			if zone := c.hosts[h-1].Zone; zone != "" {
				count[zone]++
			}
		}
		most = max(most, slices.Max(slices.Collect(maps.Values(count))))
	}
	return most
}

const unpaced = 1 << 20

func TestAHundredHostsAndFiveThousandShards(t *testing.T) {
	for _, zones := range []int{0, 5} {
		t.Run(fmt.Sprint(zones, " zones"), func(t *testing.T) {
			t.Parallel()
			names := make([]string, 101)
			for i := range names {
				if zones > 0 {
					names[i] = fmt.Sprint("z", i%zones)
				}
			}
			c := newCluster(t, 5000, 3, names[:100]...)
			even := func(when string, hosts int) {
				fullest, mean := slices.Max(c.loads()), 15000/float64(hosts)
				t.Logf("%s: the fullest host has %.3f of the mean", when, float64(fullest)/mean)
				if float64(fullest) > 1.15*mean || c.mostInAZone() > 1 {
					t.Fatalf("%s: the fullest host has %d, the mean is %.1f, and a zone has %d of a shard", when, fullest, mean, c.mostInAZone())
				}
			}
			c.settle(unpaced)
			even("at first", 100)

			c.add(names[100])
			moved, share := len(c.settle(8)), 15000/101.0
			t.Logf("a join moved %.3f of its share", float64(moved)/share)
			if float64(moved) >= 1.5*share || float64(c.loads()[100]) < 0.85*share {
				t.Fatalf("a join moved %d replicas and got %d; its share is %.1f", moved, c.loads()[100], share)
			}
			even("after a join", 101)

			held := c.loads()[41]
			c.hosts[41].State = Gone
			moves, takers := c.settle(32), map[uint16]bool{}
			for _, m := range moves {
				takers[m.To] = true
			}
			t.Logf("a loss moved %.3f of what the host held, to %d hosts", float64(len(moves))/float64(held), len(takers))
			if c.loads()[41] != 0 || 2*len(moves) >= 3*held || len(takers) < 50 {
				t.Fatalf("losing %d replicas took %d moves to %d hosts, and left %d", held, len(moves), len(takers), c.loads()[41])
			}
			even("after a loss", 100)
		})
	}
}

func TestSmallClusters(t *testing.T) {
	for _, test := range []struct {
		name             string
		shards, replicas int
		zones            []string
		change           func(*cluster)
		moves            int
		loads            []int
	}{
		{"one shard stays where it is", 1, 3, make([]string, 5), func(*cluster) {}, 0, []int{1, 1, 1, 0, 0}},
		{"three hosts become six", 8, 3, make([]string, 6), func(*cluster) {}, 12, []int{4, 4, 4, 4, 4, 4}},
		{"a silent host keeps its replicas", 6, 3, make([]string, 4), func(c *cluster) { c.hosts[2].State = Silent }, 4, []int{4, 4, 6, 4}},
		{"a silent host gets none", 4, 3, make([]string, 4), func(c *cluster) { c.hosts[3].State = Silent }, 0, []int{4, 4, 4, 0}},
		{"a lost host is replaced", 4, 3, make([]string, 4), func(c *cluster) { c.hosts[0].State = Gone }, 4, []int{0, 4, 4, 4}},
		{"but not if no host is free", 4, 3, make([]string, 3), func(c *cluster) { c.hosts[0].State = Gone }, 0, []int{4, 4, 4}},
		{"more replicas", 2, 3, make([]string, 5), func(c *cluster) { c.replicas = 5 }, 4, []int{2, 2, 2, 2, 2}},
		{"more replicas than hosts", 2, 3, make([]string, 4), func(c *cluster) { c.replicas = 5 }, 2, []int{2, 2, 2, 2}},
		{"fewer: the silent go first", 2, 5, make([]string, 5), func(c *cluster) {
			c.replicas, c.hosts[1].State, c.hosts[4].State = 3, Silent, Silent
		}, 4, []int{2, 0, 2, 2, 0}},
		{"fewer: the leader stays", 1, 3, make([]string, 3), func(c *cluster) { c.replicas, c.shards[0].Leader = 1, 2 }, 2, []int{0, 1, 0}},
		{"zones come before balance", 6, 3, []string{"a", "a", "a", "b", "c"}, func(*cluster) {}, 12, []int{2, 2, 2, 6, 6}},
		{"two zones share three replicas", 3, 3, []string{"a", "a", "a", "b"}, func(*cluster) {}, 3, []int{2, 2, 2, 3}},
		{"a crowded zone is better than a lost copy", 1, 3, []string{"a", "b", "c", "c", "a"}, func(c *cluster) {
			c.hosts[2].State, c.hosts[3].State = Gone, Silent
		}, 1, []int{1, 1, 0, 0, 1}},
	} {
		t.Run(test.name, func(t *testing.T) {
			c := newCluster(t, test.shards, test.replicas, test.zones...)
			test.change(c)
			if moves := c.settle(1); len(moves) != test.moves || !slices.Equal(c.loads(), test.loads) {
				t.Fatalf("%d moves %v gave %v; want %d and %v", len(moves), moves, c.loads(), test.moves, test.loads)
			}
		})
	}
}

func TestAnyHistoryComesToRest(t *testing.T) {
	for seed := range uint64(150) {
		random := rand.New(rand.NewPCG(seed, 0))
		zone := func() string { return []string{"", "a", "b", "c"}[random.IntN(1+int(seed%4))] }
		c := newCluster(t, 1+random.IntN(20), 3, zone(), zone(), zone())
		for range 8 {
			switch random.IntN(4) {
			case 0:
				c.replicas = 1 + 2*random.IntN(3)
			case 1:
				c.hosts[random.IntN(len(c.hosts))].State = State(random.IntN(3))
			default:
				c.add(zone())
			}
			c.settle(1 + random.IntN(8))
		}
		for i := range c.hosts {
			c.hosts[i].State = Up
		}
		c.settle(3)
		for _, s := range c.shards {
			if len(s.Hosts) != min(c.replicas, len(c.hosts)) {
				t.Fatalf("seed %d: shard %d is on %v; want %d of %d hosts", seed, s.ID, s.Hosts, c.replicas, len(c.hosts))
			}
		}
		if most, limit := c.mostInAZone(), perZone(c.hosts, c.replicas); most > limit {
			t.Fatalf("seed %d: a zone has %d replicas of a shard, and needs only %d", seed, most, limit)
		}
	}
}

func TestLeadersSpread(t *testing.T) {
	for _, size := range []struct{ hosts, shards, slack int }{{3, 8, 1}, {5, 10, 2}, {100, 5000, 2}} {
		c := newCluster(t, size.shards, 3, make([]string, size.hosts)...)
		c.settle(unpaced)
		for i := range c.shards {
			c.shards[i].Leader = slices.Min(c.shards[i].Hosts)
		}
		for handed := 0; ; {
			var leads []Lead
			for _, s := range c.shards {
				leads = append(leads, Lead{s.ID, s.Leader, slices.DeleteFunc(slices.Clone(s.Hosts), func(h uint16) bool { return h == s.Leader })})
			}
			handovers := Leaders(leads)
			for _, m := range handovers {
				c.shards[m.Shard].Leader = m.To
			}
			if handed += len(handovers); handed > 2*size.shards {
				t.Fatalf("%+v: %d handovers", size, handed)
			} else if len(handovers) == 0 {
				break
			}
		}
		led := make([]int, size.hosts)
		for _, s := range c.shards {
			led[s.Leader-1]++
		}
		if slices.Max(led)-slices.Min(led) > size.slack {
			t.Errorf("%+v: the hosts lead %v", size, led)
		}
	}
}
