package steward

import (
	"cmp"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// View is the cluster as one round saw it. It is never modified.
type View struct {
	// Map is nil, and the lists are empty, in a cluster that has never needed one.
	Map *shardmap.Map `json:"map"`
	// Hosts and Shards are in the map's order.
	Hosts  []HostView  `json:"hosts"`
	Shards []ShardView `json:"shards"`
	// Replicas is how many each shard should have, not counting readers, and Witnesses how many of those.
	Replicas  int `json:"replicas"`
	Witnesses int `json:"witnesses,omitempty"`
	// Planned counts the moves that have yet to begin.
	Planned int `json:"planned_moves"`
	// Resting says that no split, merge or move is under way or planned.
	Resting bool `json:"resting"`
}

// HostState says how a host is doing.
type HostState string

// The states of a host.
const (
	// Expected has been added, and has never answered.
	Expected HostState = "expected"
	Up       HostState = "up"
	Silent   HostState = "silent"
	// Lost has been silent for replace-after.
	Lost    HostState = "lost"
	Leaving HostState = "leaving"
)

// HostView is one host.
type HostView struct {
	ID            uint16    `json:"id"`
	State         HostState `json:"state"`
	SilentSeconds float64   `json:"silent_seconds,omitempty"`
	Replicas      int       `json:"replicas"`
	Leaders       int       `json:"leaders"`
}

// ShardView is one shard. It names hosts, not members.
type ShardView struct {
	ID uint16 `json:"id"`
	// Voters lists the hosts that vote. Leader is 0 if none was heard to lead.
	Voters []uint16 `json:"voters"`
	Leader uint16   `json:"leader"`
	// Bytes is the leader's estimate of its size.
	Bytes int64     `json:"bytes"`
	Move  *MoveView `json:"move,omitempty"`
	// Planned says that a move has yet to begin.
	Planned bool `json:"planned,omitempty"`
	// Problem says what holds up its job or its move, or why it lacks a live replica.
	Problem string `json:"problem,omitempty"`
}

// MoveView is a move under way. From is 0 if it adds a replica.
type MoveView struct {
	From   uint16 `json:"from"`
	To     uint16 `json:"to"`
	Copied int64  `json:"copied_bytes"`
	ToCopy int64  `json:"total_bytes"`
}

// View returns what the last round saw, or nil before the first.
func (s *Steward) View() *View { return s.view.Load() }

func (r *round) describe() *View {
	m := r.latest.Map
	v := &View{Map: m, Replicas: r.settings.Replicas(m.Voters), Planned: len(r.planned), Resting: len(r.planned) == 0 && jobs(m)+len(m.Inherited) == 0}
	v.Witnesses = r.wanted()[wire.Witness]
	held, led := holdings(m), map[uint16]int{}
	for i := range m.Shards {
		s := &m.Shards[i]
		shard := r.describeShard(s, v.Replicas)
		v.Shards = append(v.Shards, shard)
		v.Resting = v.Resting && shard.Move == nil && r.members(s).Version == s.Members.Version
		if !s.Empty {
			led[shard.Leader]++
		}
	}
	for _, h := range m.Hosts {
		v.Hosts = append(v.Hosts, HostView{ID: h.ID, State: r.stateOf(h, held[h.ID]), SilentSeconds: r.silence[h.ID].Seconds(), Replicas: held[h.ID], Leaders: led[h.ID]})
	}
	return v
}

func (r *round) stateOf(h shardmap.Host, held int) HostState {
	switch {
	case h.Leaving:
		return Leaving
	case r.reports[h.ID] != nil:
		return Up
	case h.Incarnation == 0 && held == 0:
		return Expected
	case r.isLost(h.ID):
		return Lost
	}
	return Silent
}

func (r *round) describeShard(s *shardmap.Shard, replicas int) ShardView {
	v, members := ShardView{ID: s.ID, Planned: r.planned[s.ID], Problem: r.problems[s.ID]}, r.members(s)
	if l, led := r.leaders[s.ID]; led {
		v.Leader, v.Bytes = l.host, l.Bytes
	} else if s.Job.Kind != shardmap.Forming {
		v.Problem = cmp.Or(v.Problem, "no host that answers leads it")
	}
	for _, member := range members.List {
		if !member.Learner {
			v.Voters = append(v.Voters, member.HostID())
		}
		if replaced, replacing := members.Find(member.Replaces); member.Joining() || replacing {
			v.Move = &MoveView{From: replaced.HostID(), To: member.HostID()}
			if report := r.reports[member.HostID()]; report != nil && report.Replica(s.ID) != nil {
				v.Move.Copied, v.Move.ToCopy = report.Replica(s.ID).Copied, report.Replica(s.ID).ToCopy
			}
		}
	}
	slices.Sort(v.Voters)
	if v.Move == nil && !v.Planned && s.Job.Kind == shardmap.Idle && (len(v.Voters) < replicas || slices.ContainsFunc(v.Voters, r.mustGo)) {
		v.Problem = cmp.Or(v.Problem, "it needs another host, and none is free")
	}
	return v
}

func (r *round) mustGo(host uint16) bool {
	h := r.latest.Host(host)
	return h != nil && h.Leaving || r.isLost(host)
}
