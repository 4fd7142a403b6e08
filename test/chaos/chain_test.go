package chaos_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// chainFaults strike the chain of a leader, which takes the other members in the order of their ids from its own.
var chainFaults = []fault{
	{"cut a link of the chain", func(c *cluster, leader, _ int) func() {
		line := c.line(leader)
		i := rand.N(len(line) - 1)
		return c.drop(c.link(line[i:i+1], line[i+1:i+2]))
	}},
	{"lose some of what the followers send each other", func(c *cluster, leader, _ int) func() {
		line := c.line(leader)
		return c.drop(fmt.Sprintf("%s numgen random mod 100 < %d", c.link(line, line), 2+rand.N(20)))
	}},
	{"pause the head of the chain", func(c *cluster, leader, _ int) func() {
		head := c.line(leader)[0]
		c.Pause(head)
		return func() { c.Resume(head) }
	}},
	{"let entries reach only a quorum, then kill the leader and the head", func(c *cluster, leader, _ int) func() {
		line := c.line(leader)
		heal := c.drop(c.link(append([]int{leader}, line[:2]...), line[2:]))
		return func() {
			restart := c.kill(leader, line[0])
			heal()
			c.WaitLeader(leader)
			restart()
		}
	}},
}

func (c *cluster) line(leader int) []int {
	followers := slices.Sorted(slices.Values(c.Followers(leader)))
	i, _ := slices.BinarySearch(followers, leader)
	return slices.Concat(followers[i:], followers[:i])
}

// waitChained waits until entries are passed on, so that a fault meets a chain and not a star.
func (c *cluster) waitChained() {
	forwarded := map[int]int{}
	rig.Eventually(c.t, "followers to forward", func() bool {
		var s struct {
			Replicas []struct {
				ID       int
				Counters struct {
					Forwarded int `json:"forwarded_datagrams"`
				}
			}
		}
		must(c.t, json.Unmarshal([]byte(c.Must("status", "--json")), &s))
		forwarders := 0
		for _, r := range s.Replicas {
			if before := forwarded[r.ID]; before > 0 && r.Counters.Forwarded > before {
				forwarders++
			}
			forwarded[r.ID] = r.Counters.Forwarded
		}
		return forwarders >= 2
	})
}

func TestAChainKeepsHistoriesLinearizable(t *testing.T) {
	t.Parallel()
	cases := [][2]string{{"udp", "disk"}, {"dpdk", "memory"}}
	for _, test := range rig.Scale(cases[rand.N(2):][:1], cases) {
		t.Run(test[0]+"/"+test[1], func(t *testing.T) {
			c := startSized(t, test[0], test[1], 5, 1)
			c.Must("set", "fan-out", "chain")
			w := startWorkload(c)
			w.advance()
			for _, f := range rig.Scale(chainFaults, slices.Repeat(slices.Concat(chainFaults, faults), 3)) {
				c.waitChained()
				c.strike(w, f)
			}
			if rig.Scale(false, true) {
				c.waitChained()
				c.shake(w, upheavals[rand.N(len(upheavals))], chainFaults[0])
			}
			w.stop()
			c.StartAll()
			w.checkHistories()
			w.checkStreams()
			c.Run("verify", "--timeout", rig.Patience.String()).Want(t, 0, "equal")
		})
	}
}
