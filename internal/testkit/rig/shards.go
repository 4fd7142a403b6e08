package rig

import (
	"encoding/json"
	"fmt"
	"slices"
)

// Shard is the part of "shard list --json" that is promised.
type Shard struct {
	ID       int    `json:"id"`
	From     string `json:"from"`
	To       string `json:"to"`
	Replicas []int  `json:"replicas"`
	Leader   int    `json:"leader"`
	Moving   bool   `json:"moving"`
}

// Shards lists the shards in the order of their keys. It returns nil if shard 0 does not answer.
func (c *Cluster) Shards() (shards []Shard) {
	c.t.Helper()
	result := c.Run("shard", "list", "--json", "--timeout", "2s")
	if result.Code == 3 {
		return nil
	}
	if err := json.Unmarshal([]byte(result.Want(c.t, 0)), &shards); err != nil {
		c.t.Fatalf("shard list --json: %v", err)
	}
	return shards
}

// WaitShards waits until every shard has a leader, is at rest, and is as wanted.
func (c *Cluster) WaitShards(what string, wanted func(Shard) bool) (shards []Shard) {
	c.t.Helper()
	defer func() {
		if c.t.Failed() {
			c.t.Logf("the shards were %+v", shards)
		}
	}()
	Eventually(c.t, "every shard to be "+what, func() bool {
		shards = c.Shards()
		return len(shards) > 0 && !slices.ContainsFunc(shards, func(s Shard) bool { return s.Leader == 0 || s.Moving || !wanted(s) })
	})
	return shards
}

// AddHost adds a host on loopback and starts it. It does not wait for shards to move.
func (c *Cluster) AddHost(id int, args ...string) {
	c.t.Helper()
	c.Must(append([]string{"host", "add", fmt.Sprintf("%d=%s", id, c.Addr(id)), "--no-wait"}, args...)...)
	c.Start(id)
}
