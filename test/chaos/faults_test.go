package chaos_test

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

// A fault begins, and returns what ends it.
type fault struct {
	name  string
	begin func(c *cluster, leader, follower int) (end func())
}

var faults = []fault{
	{"kill the leader", func(c *cluster, leader, _ int) func() { return c.kill(leader) }},
	{"kill the leader and a follower", func(c *cluster, leader, follower int) func() { return c.kill(leader, follower) }},
	{"kill all", func(c *cluster, _, _ int) func() { return c.kill(c.IDs()...) }},
	{"pause the leader", func(c *cluster, leader, _ int) func() {
		c.Pause(leader)
		return func() { c.Resume(leader) }
	}},
	{"cut the leader off from its peers but not its clients", func(c *cluster, leader, _ int) func() {
		peers := c.Followers(leader)
		return c.drop(c.link([]int{leader}, peers), c.link(peers, []int{leader}))
	}},
	{"let the leader send but not hear its peers", func(c *cluster, leader, _ int) func() {
		return c.drop(c.link(c.Followers(leader), []int{leader}))
	}},
	{"cut one link one way", func(c *cluster, leader, follower int) func() {
		return c.drop(c.link([]int{leader}, []int{follower}))
	}},
	{"cut one log's port of the leader", func(c *cluster, leader, _ int) func() {
		return c.drop(fmt.Sprintf("ip daddr %v udp dport %d", testnet.DataIP(c.hosts[leader]), port+rand.N(logs)))
	}},
	{"lose the leader's replies, then kill it", func(c *cluster, leader, _ int) func() {
		heal := c.drop(c.link([]int{leader}, []int{clientHost}))
		return func() { c.kill(leader)(); heal() }
	}},
	{"lose some of all datagrams, and move the leadership", func(c *cluster, _, follower int) func() {
		heal := c.drop(fmt.Sprintf("ip protocol udp numgen random mod 100 < %d", 5+rand.N(25)))
		// Under loss the transfer may well fail.
		c.Run("leader", "transfer", "--timeout", "500ms", strconv.Itoa(follower))
		return heal
	}},
	{"fail the writes of the leader, and perhaps of all", func(c *cluster, leader, _ int) func() {
		return c.failWrites([][]int{{leader}, c.IDs()}[rand.N(2)]...)
	}},
}

// An upheaval changes the members or destroys one's state. A cluster is promised to survive
// only one at a time, so it begins when all are whole, and the cluster must then finish it.
type upheaval struct {
	name  string
	begin func(c *cluster, victim int) (finish func())
}

var upheavals = []upheaval{
	{"replace a replica", (*cluster).replace},
	{"add a replica, then remove another", (*cluster).addThenRemove},
	{"lose files", (*cluster).loseFiles},
	{"flip bits", (*cluster).flipBits},
}

// kill leaves alone a replica that another fault has killed.
func (c *cluster) kill(ids ...int) (restart func()) {
	ids = slices.DeleteFunc(ids, func(id int) bool { return !c.Running(id) })
	c.Kill(ids...)
	return func() {
		for _, id := range ids {
			c.Start(id)
		}
	}
}

// link matches what some replicas send to others, on both networks. The id 0 stands for the clients.
func (c *cluster) link(from, to []int) string {
	set := func(ids []int) string {
		var addrs []string
		for _, id := range ids {
			addrs = append(addrs, testnet.DataIP(c.hosts[id]).String(), testnet.ControlIP(c.hosts[id]).String())
		}
		return "{ " + strings.Join(addrs, ", ") + " }"
	}
	return "ip saddr " + set(from) + " ip daddr " + set(to)
}

var counted = regexp.MustCompile(`counter packets [1-9]`)

// drop has the switch drop what matches.
func (c *cluster) drop(matches ...string) (heal func()) {
	c.tables++
	table := fmt.Sprint("table bridge fault", c.tables)
	c.lan.Switch(fmt.Sprintf("%s {\nchain cut {\ntype filter hook forward priority 0\n%s counter drop\n}\n}\n", table, strings.Join(matches, " counter drop\n")), "nft", "-f", "-")
	return func() {
		if counted.MatchString(c.lan.Switch(fmt.Sprintf("list %s\n", table), "nft", "-f", "-")) {
			c.bitten++
		}
		c.lan.Switch(fmt.Sprintf("delete %s\n", table), "nft", "-f", "-")
	}
}

// strike applies some faults at once, ends them, and waits for the cluster to serve.
func (c *cluster) strike(w *workload, together ...fault) {
	c.alone = len(together) == 1
	c.apply(w, together)
	c.waitServing(w)
}

// shake is strike in the middle of an upheaval, which hits the leader half of the time.
func (c *cluster) shake(w *workload, u upheaval, together ...fault) {
	c.waitWhole()
	victim := c.leader(w)
	if followers := c.Followers(victim); rand.N(2) == 0 {
		victim = followers[rand.N(len(followers))]
	}
	c.note("%s (victim %d)", u.name, victim)
	finish := u.begin(c, victim)
	time.Sleep(rand.N(rig.Scale(electionTimeout/2, 4*electionTimeout))) // so that the faults meet any of its steps
	c.alone = false
	c.apply(w, together)
	finish()
	c.waitServing(w)
}

func (c *cluster) apply(w *workload, together []fault) {
	leader := c.leader(w)
	followers := c.Followers(leader)
	var ends []func()
	for _, f := range together {
		follower := followers[rand.N(len(followers))]
		c.note("%s (leader %d, follower %d)", f.name, leader, follower)
		ends = append(ends, f.begin(c, leader, follower))
		// A long run also has faults too short for an election.
		time.Sleep(rig.Scale(2*electionTimeout, 0) + rand.N(rig.Scale(electionTimeout, 8*electionTimeout)))
	}
	for _, end := range ends {
		end()
	}
}

func (c *cluster) waitServing(w *workload) {
	w.advance()
	c.checkRunning()
}

func (c *cluster) checkRunning() {
	for id := range c.hosts {
		if !c.Running(id) {
			c.t.Fatalf("replica %d has exited", id)
		}
	}
}

// leader returns the member that a busy client last heard from.
func (c *cluster) leader(w *workload) (id int) {
	rig.Eventually(c.t, "a client to know the leader", func() bool {
		id = int(w.clients[0].Leader())
		return c.hosts[id] != clientHost
	})
	return id
}
