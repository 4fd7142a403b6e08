package chaos_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// A hostFault strikes a host that holds many shards, and so leads some and follows in others.
type hostFault struct {
	name  string
	begin func(c *cluster, victim int, others []int) (end func())
}

var hostFaults = []hostFault{
	{"kill a host", func(c *cluster, victim int, _ []int) func() { return c.kill(victim) }},
	{"kill all", func(c *cluster, victim int, others []int) func() { return c.kill(append(others, victim)...) }},
	{"pause a host", func(c *cluster, victim int, _ []int) func() {
		c.Pause(victim)
		return func() { c.Resume(victim) }
	}},
	{"cut a host off from its peers but not its clients", func(c *cluster, victim int, others []int) func() {
		return c.drop(c.link([]int{victim}, others), c.link(others, []int{victim}))
	}},
	{"lose a host's replies, then kill it", func(c *cluster, victim int, _ []int) func() {
		heal := c.drop(c.link([]int{victim}, []int{clientHost}))
		return func() { c.kill(victim)(); heal() }
	}},
	{"lose some of all datagrams", func(c *cluster, _ int, _ []int) func() {
		return c.drop(fmt.Sprintf("ip protocol udp numgen random mod 100 < %d", 5+rand.N(25)))
	}},
	{"fail a host's writes", func(c *cluster, victim int, _ []int) func() { return c.failWrites(victim) }},
}

// ring is a cluster whose hosts come and go.
type ring struct {
	*cluster
	w *workload
	// boundaries are those that the commands so far should leave.
	boundaries []string
}

func (r *ring) live() []int { return slices.Sorted(maps.Keys(r.hosts)) }

// disturb has a fault meet whatever the cluster has just been asked to do.
func (r *ring) disturb() {
	time.Sleep(rand.N(electionTimeout)) // so that it meets any of the steps
	live := r.live()
	victim, f := live[rand.N(len(live))], hostFaults[rand.N(len(hostFaults))]
	r.note("%s (victim %d)", f.name, victim)
	end := f.begin(r.cluster, victim, slices.DeleteFunc(live, func(id int) bool { return id == victim }))
	time.Sleep(rand.N(rig.Scale(3*electionTimeout, 8*electionTimeout)))
	end()
}

// settle waits until the shards are as asked, each on three hosts that live, and serve.
func (r *ring) settle() {
	r.t.Helper()
	rig.Eventually(r.t, fmt.Sprintf("the boundaries to be %q", r.boundaries), func() bool {
		r.checkRunning()
		shards := r.WaitShards("on three live hosts", func(s rig.Shard) bool {
			return len(s.Replicas) == 3 && !slices.ContainsFunc(s.Replicas, func(id int) bool { return r.hosts[id] == clientHost })
		})
		return slices.EqualFunc(shards[1:], r.boundaries, func(s rig.Shard, key string) bool { return s.From == key })
	})
	r.waitServing(r.w)
}

// reshape splits at a key, or merges if a shard begins there.
func (r *ring) reshape(key string) {
	verb := "split"
	if i, found := slices.BinarySearch(r.boundaries, key); found {
		verb, r.boundaries = "merge", slices.Delete(r.boundaries, i, i+1)
	} else {
		r.boundaries = slices.Insert(r.boundaries, i, key)
	}
	r.note("%s at %q", verb, key)
	r.Must("shard", verb, key, "--no-wait")
	r.disturb()
	r.settle()
}

func (r *ring) addHost() {
	id, member := r.place()
	r.note("add host %d", id)
	r.Must("host", "add", member, "--no-wait", "--durability", r.durability)
	r.Start(id)
}

// loseHost destroys a host that holds something, and leaves the cluster to notice.
func (r *ring) loseHost() {
	shards := r.WaitShards("at rest", func(rig.Shard) bool { return true })
	victim := shards[rand.N(len(shards))].Leader
	r.note("lose host %d for good", victim)
	r.Kill(victim)
	if r.durability == "memory" {
		r.remove(victim, "nvm")
	}
	must(r.t, os.RemoveAll(r.ReplicaDir(victim)))
	delete(r.hosts, victim)
	if rig.Scale(false, true) {
		r.disturb()
	}
	r.settle()
	r.Must("host", "remove", strconv.Itoa(victim))
}

// Three hosts grow to five, and lose two for good in turn, while nearly every batch spans shards. A soak
// goes on like that for a quarter of $EYEWALL_CHAOS.
func TestShardsOutliveTheirHosts(t *testing.T) {
	total, err := time.ParseDuration(chaosTime())
	if err != nil {
		t.Fatalf("EYEWALL_CHAOS: %v", err)
	}
	cases := [][2]string{{"dpdk", "memory"}, {"udp", "disk"}}[:rig.Scale(1, 2)] // test/shards runs on kernel UDP
	for _, test := range cases {
		t.Run(test[0]+"/"+test[1], func(t *testing.T) {
			r := &ring{cluster: start(t, test[0], test[1], 2)}
			r.w = startWorkload(r.cluster)
			r.w.advance()
			r.Must("set", "replace-after", "2s")
			r.reshape("1")
			r.reshape("2")
			for again := true; again; again = time.Since(r.began) < total/time.Duration(4*len(cases)) {
				r.addHost()
				r.addHost()
				r.disturb()
				r.settle()
				for lost := range 2 {
					r.loseHost()
					for range rig.Scale(lost, 4) {
						r.reshape([]string{"0/5", "1", "1/2", "2", "2/1"}[rand.N(5)])
					}
				}
			}
			r.w.stop()
			r.w.checkHistories()
			r.w.checkStreams()
			r.Run("verify", "--timeout", rig.Patience.String()).Want(t, 0, "equal")
		})
	}
}
