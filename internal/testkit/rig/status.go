package rig

import (
	"encoding/json"
	"fmt"
	"slices"
)

// Status is the part of "status --json" that is promised. It is declared apart
// from the product's types so that tests notice a renamed field.
type Status struct {
	Leader   int             `json:"leader"`
	Replicas []ReplicaStatus `json:"replicas"`
}

// ReplicaStatus is one replica in a Status.
type ReplicaStatus struct {
	ID         int    `json:"id"`
	Up         bool   `json:"up"`
	Durability string `json:"durability"`
	Dataplane  string `json:"dataplane"`
	Role       string `json:"role"`
	Leader     int    `json:"leader"`
	Problem    string `json:"problem"`
	Lanes      int    `json:"lanes"`
	Repairs    struct {
		Blocks       int   `json:"blocks"`
		Entries      int   `json:"entries"`
		Metadata     int   `json:"metadata"`
		Rebuilds     int   `json:"rebuilds"`
		BytesFetched int64 `json:"bytes_fetched"`
	} `json:"repairs"`
}

// Replica returns one replica's status, which is zero if it is not listed.
func (s Status) Replica(id int) ReplicaStatus {
	if i := slices.IndexFunc(s.Replicas, func(r ReplicaStatus) bool { return r.ID == id }); i >= 0 {
		return s.Replicas[i]
	}
	return ReplicaStatus{}
}

// Status returns the cluster's status, which is zero if no replica answers.
func (c *Cluster) Status() (s Status) {
	c.t.Helper()
	for _, id := range c.started() {
		if !c.Running(id) && crash.MatchString(c.Log(id)) {
			c.t.Fatalf("replica %d has crashed, so there is no use in waiting", id)
		}
	}
	result := c.Run("status", "--json", "--timeout", "2s")
	if result.Code == 3 {
		return s
	}
	if err := json.Unmarshal([]byte(result.Want(c.t, 0)), &s); err != nil {
		c.t.Fatalf("status --json: %v", err)
	}
	return s
}

// StatusOf waits until a replica answers. A single Status shows a late one as down, with all counts zero.
func (c *Cluster) StatusOf(id int) ReplicaStatus {
	c.t.Helper()
	return c.statusWith(id).Replica(id)
}

// WaitLeader waits until a replica that is not in except serves, and returns it.
func (c *Cluster) WaitLeader(except ...int) (leader int) {
	c.t.Helper()
	Eventually(c.t, "a leader", func() bool {
		leader = c.Status().Leader
		return leader != 0 && !slices.Contains(except, leader)
	})
	return leader
}

// WaitUp waits until the replicas answer. It fails at once if one has exited.
func (c *Cluster) WaitUp(ids ...int) {
	c.t.Helper()
	c.statusWith(ids...)
}

func (c *Cluster) statusWith(ids ...int) (s Status) {
	c.t.Helper()
	Eventually(c.t, fmt.Sprintf("replicas %v to be up", ids), func() bool {
		s = c.Status()
		return !slices.ContainsFunc(ids, func(id int) bool {
			if p := c.Process(id); p != nil && p.Exited() {
				c.t.Fatalf("replica %d has exited", id)
			}
			return !s.Replica(id).Up
		})
	})
	return s
}

// Followers returns the members other than leader.
func (c *Cluster) Followers(leader int) []int {
	c.t.Helper()
	return slices.DeleteFunc(c.IDs(), func(id int) bool { return id == leader })
}
