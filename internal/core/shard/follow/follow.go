// Package follow decides what a host does about a map: which replicas it makes, and which it drops.
// It is a pure function, so that the server and the simulator decide alike.
//
// The danger is a replica that is made a second time, and so forgets its votes. A host keeps a
// durable ledger against that. To make a replica it puts the finished folder in place, then notes the
// member in the ledger, and only then starts it.
package follow

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Host is what a host knows of itself.
type Host struct {
	ID uint16
	// Incarnation and Made are its ledger. Made has, by shard, the highest member id ever started here.
	Incarnation uint64
	Made        map[uint16]uint16
	// Held lists the replicas that have a folder, open or not. There is at most one for a shard.
	Held []Held
	// Found lists those that have run here and are whole, but that the ledger has lost.
	Found []Held
}

// Held is a replica that a host has.
type Held struct{ Shard, Member uint16 }

// Verb says what to do.
type Verb uint8

// The verbs.
const (
	// Drop stops the replica and deletes its folder.
	Drop Verb = 1 + iota
	// Clone makes the replica from a checkpoint of the parent's. If that has no handoff to this shard
	// yet, nothing is made: try again when the parent is reshaped, and with every later map.
	Clone
	// Join makes an empty replica that has promised nothing, and will copy a checkpoint.
	Join
	// Rejoin makes an empty replica that has lost its state, and so does not vote until it has caught up.
	// One that was Found is opened as it is.
	Rejoin
)

func (v Verb) String() string { return [...]string{"nothing", "drop", "clone", "join", "rejoin"}[v] }

// Action is one thing for a host to do.
type Action struct {
	Verb          Verb
	Shard, Member uint16
	// Members is the shard's membership as the map has it, unless the verb is Drop.
	Members wire.Members
	// Parent is the shard to Clone.
	Parent uint16
}

// Decide returns what a host must do, in order, to agree with a map. It is safe on an old map.
func Decide(m *shardmap.Map, h Host) (actions []Action) {
	kept := make(map[uint16]bool, len(h.Held))
	for _, r := range h.Held {
		if isGone(m, r) {
			actions = append(actions, Action{Verb: Drop, Shard: r.Shard, Member: r.Member})
		} else {
			kept[r.Shard] = true
		}
	}
	for i := range m.Shards {
		s := &m.Shards[i]
		member, placed := s.Members.OnHost(h.ID)
		if !placed || kept[s.ID] || member.ID < h.Made[s.ID] {
			continue
		}
		stamp := s.Incarnations[member.ID]
		if stamp == shardmap.Unheard {
			continue
		}
		fresh := stamp != 0 && stamp == h.Incarnation && member.ID > h.Made[s.ID]
		a := Action{Shard: s.ID, Member: member.ID, Members: s.Members}
		switch forming := s.Job.Kind == shardmap.Forming; {
		case slices.Contains(h.Found, Held{s.ID, member.ID}):
			a.Verb = Rejoin
		case forming && fresh && !member.Stores() && !s.Empty:
			// A witness has nothing to clone. It may be needed for the first quorum, and cannot make one with other empty replicas.
			a.Verb = Join
		case forming && fresh && member.Stores() && kept[s.Job.With]:
			a.Verb, a.Parent = Clone, s.Job.With
		case forming:
			// Empty replicas could elect each other, and serve the range without its data. So none is
			// made until the clones have a leader.
			continue
		case fresh:
			a.Verb = Join
		default:
			a.Verb = Rejoin
		}
		actions = append(actions, a)
	}
	return actions
}

// Cloning returns the shards that some actions clone.
func Cloning(actions []Action) (shards []uint16) {
	for _, a := range actions {
		if a.Verb == Clone {
			shards = append(shards, a.Shard)
		}
	}
	return shards
}

// isGone reports whether the map proves that a replica was removed. A shard or a member that is
// newer than the map is not.
func isGone(m *shardmap.Map, r Held) bool {
	s := m.Shard(r.Shard)
	if s == nil {
		return m.Deleted(r.Shard)
	}
	_, listed := s.Members.Find(r.Member)
	return !listed && r.Member <= s.Members.Highest
}
