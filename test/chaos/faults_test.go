package chaos_test

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/internal/rig"
	"github.com/eyewall-io/eyewall/internal/testnet"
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
		return c.drop(link([]int{leader}, peers), link(peers, []int{leader}))
	}},
	{"let the leader send but not hear its peers", func(c *cluster, leader, _ int) func() {
		return c.drop(link(c.Followers(leader), []int{leader}))
	}},
	{"cut one link one way", func(c *cluster, leader, follower int) func() {
		return c.drop(link([]int{leader}, []int{follower}))
	}},
	{"cut one log's port of the leader", func(c *cluster, leader, _ int) func() {
		return c.drop(fmt.Sprintf("ip daddr %v udp dport %d", testnet.DataIP(leader), port+rand.N(logs)))
	}},
	{"lose the leader's replies, then kill it", func(c *cluster, leader, _ int) func() {
		heal := c.drop(link([]int{leader}, []int{clientHost}))
		return func() { c.kill(leader)(); heal() }
	}},
	{"lose some of all datagrams, and move the leadership", func(c *cluster, _, follower int) func() {
		heal := c.drop(fmt.Sprintf("ip protocol udp numgen random mod 100 < %d", 5+rand.N(25)))
		// Under loss the transfer may well fail.
		c.Run("leader", "transfer", "--timeout", "500ms", strconv.Itoa(follower))
		return heal
	}},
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

// link matches what some hosts send to others, on both networks.
func link(from, to []int) string {
	set := func(hosts []int) string {
		var addrs []string
		for _, host := range hosts {
			addrs = append(addrs, testnet.DataIP(host).String(), testnet.ControlIP(host).String())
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
	leader := w.leader()
	followers := c.Followers(leader)
	var ends []func()
	for _, f := range together {
		follower := followers[rand.N(len(followers))]
		c.diary = append(c.diary, fmt.Sprintf("%v: %s (leader %d, follower %d)", time.Since(w.began), f.name, leader, follower))
		ends = append(ends, f.begin(c, leader, follower))
		// A long run also has faults too short for an election.
		time.Sleep(rig.Scale(2*electionTimeout, 0) + rand.N(rig.Scale(electionTimeout, 8*electionTimeout)))
	}
	for _, end := range ends {
		end()
	}
	w.advance()
	for _, id := range c.IDs() {
		if !c.Running(id) {
			c.t.Fatalf("replica %d has exited", id)
		}
	}
}
