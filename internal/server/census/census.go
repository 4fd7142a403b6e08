// Package census puts the reports of a sharded cluster's hosts together, shard by shard. It needs no
// leader, so it works while shard 0 is down. It only computes, on the caller's goroutine.
//
// Operators know hosts, and not the id that a host has as a member of some shard. So every id that
// leaves this package is a host's.
package census

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/margin"
)

// Host is a host, where it was asked, and its report or why there is none.
type Host struct {
	shardmap.Host
	Report *status.Host
	Err    error
}

// Shard is a shard as the map has it, and as its replicas do.
type Shard struct {
	*shardmap.Shard
	Live margin.Cluster
}

// Census is one survey of all hosts. Its lists are in the map's order.
type Census struct {
	Map    *shardmap.Map
	Hosts  []Host
	Shards []Shard
}

// holding is a replica, and the host that reported it.
type holding struct {
	host *status.Host
	*status.Held
}

// New takes a Host for each of the map's, in its order.
func New(m *shardmap.Map, hosts []Host) *Census {
	c, held := &Census{Map: m, Hosts: hosts}, map[uint16][]holding{}
	for _, h := range hosts {
		for i := 0; h.Report != nil && i < len(h.Report.Replicas); i++ {
			r := &h.Report.Replicas[i]
			held[r.Shard] = append(held[r.Shard], holding{h.Report, r})
		}
	}
	for i := range m.Shards {
		s := &m.Shards[i]
		c.Shards = append(c.Shards, Shard{s, c.describe(s.Members, held[s.ID])})
	}
	return c
}

// Host returns the host with an id, or nil.
func (c *Census) Host(id uint16) *Host {
	if i, ok := slices.BinarySearchFunc(c.Hosts, id, func(h Host, id uint16) int { return int(h.ID) - int(id) }); ok {
		return &c.Hosts[i]
	}
	return nil
}

func (c *Census) describe(members wire.Members, held []holding) margin.Cluster {
	for _, r := range held {
		if r.Members.Version > members.Version {
			members = r.Members
		}
	}
	hostOf := func(id uint16) uint16 {
		m, _ := members.Find(id)
		return m.HostID()
	}
	live := margin.Cluster{Members: wire.Members{Version: members.Version}, Reports: map[uint16]*status.Replica{}}
	for _, m := range members.List {
		named := shardmap.HostOf(m).Member
		if h := c.Host(named.ID); h != nil {
			named = h.Member
		}
		named.Learner, named.Role, named.Replaces = m.Learner, m.Role, hostOf(m.Replaces)
		live.Members.List = append(live.Members.List, named)
	}
	slices.SortFunc(live.Members.List, func(a, b wire.Member) int { return int(a.ID) - int(b.ID) })

	var term uint64
	for _, h := range held {
		if hostOf(h.ID) != h.host.ID {
			continue // it has been removed, and is yet to be dropped
		}
		r := h.Replica
		r.ID, r.Leader, r.Members, r.Network, r.Logs = h.host.ID, hostOf(r.Leader), live.Members, h.host.Network, slices.Clone(r.Logs)
		for i := range r.Logs {
			r.Logs[i].Leader, r.Logs[i].Followers = hostOf(r.Logs[i].Leader), nil
		}
		// One that was deposed may not know yet.
		if live.Reports[r.ID] = &r; r.Serving && len(r.Logs) > 0 && r.Logs[0].Term >= term {
			live.Leader, term = r.ID, r.Logs[0].Term
		}
	}
	return live
}

// Members returns the hosts as one list, in which all vote.
func (c *Census) Members() wire.Members {
	all := wire.Members{Highest: c.Map.HighestHost}
	for _, h := range c.Hosts {
		all.List = append(all.List, h.Member)
	}
	return all
}

// Faults returns each fault of the network between any hosts, once.
func (c *Census) Faults() []status.Fault {
	all := margin.Cluster{Members: c.Members(), Reports: map[uint16]*status.Replica{}}
	for _, h := range c.Hosts {
		if h.Report != nil {
			all.Reports[h.ID] = &status.Replica{Network: h.Report.Network}
		}
	}
	return all.Faults()
}

// Leaderless returns the shards that own keys and that no host serves.
func (c *Census) Leaderless() (ids []uint16) {
	for _, s := range c.Shards {
		if !s.Empty && s.Live.Leader == 0 {
			ids = append(ids, s.ID)
		}
	}
	return ids
}

// Lag returns how many committed entries a host's replica has yet to apply.
func (s *Shard) Lag(host uint16) (lag uint64) {
	leader, r := s.Live.Reports[s.Live.Leader], s.Live.Reports[host]
	if leader == nil || r == nil {
		return 0
	}
	for log := range min(len(r.Logs), len(leader.Logs)) {
		lag += leader.Logs[log].Commit - min(leader.Logs[log].Commit, r.Logs[log].Applied)
	}
	return lag
}

// Shard returns the shard with an id, or nil.
func (c *Census) Shard(id uint16) *Shard {
	if i, ok := slices.BinarySearchFunc(c.Shards, id, func(s Shard, id uint16) int { return int(s.ID) - int(id) }); ok {
		return &c.Shards[i]
	}
	return nil
}
