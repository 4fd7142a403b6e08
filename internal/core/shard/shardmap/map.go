// Package shardmap is the map: which hosts there are, which shards, where their replicas are, and
// what is being done to them. Shard 0 stores it, the steward changes it, and hosts follow it.
//
// These always hold:
//
//   - The shards that are not Empty cover every key, each once.
//   - A shard's Members were committed in that shard, or are what it is born with. They may be old.
//   - Ids of hosts, shards and members are never used twice. So what any version of the map shows
//     to be gone is gone for good, and a host may act on an old one.
//
// A Map that has been shared is never modified. Change a Clone.
package shardmap

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// MaxHosts fits an address book, and MaxShards keeps the map within one value.
const (
	MaxHosts  = 250
	MaxShards = 5000
)

// Map is one version of the map.
type Map struct {
	// Version starts at 1, and rises by one with each change.
	Version uint64 `json:"version"`
	// HighestHost and HighestShard are the highest ids ever used.
	HighestHost  uint16 `json:"highest_host"`
	HighestShard uint16 `json:"highest_shard"`
	// Voters is how many the cluster had when it got a map, and Witnesses how many of those were. Settings override both.
	Voters    int `json:"voters"`
	Witnesses int `json:"witnesses,omitempty"`
	// Grown says that a host has been added, which turns on splitting by size.
	Grown bool `json:"grown,omitempty"`
	// Settings is a copy of shard 0's, for the hosts that do not hold it.
	Settings []wire.Setting `json:"settings,omitempty"`
	// Hosts and Shards are in the order of their ids.
	Hosts  []Host  `json:"hosts"`
	Shards []Shard `json:"shards"`
	// Inherited has, in order, the boundaries that a restored cluster has yet to split at.
	Inherited []Boundary `json:"inherited,omitempty"`
}

// Boundary is a key that begins a shard. Pinned is as in a Shard.
type Boundary struct {
	Key    []byte `json:"key"`
	Pinned bool   `json:"pinned,omitempty"`
}

// Boundary returns the boundary at a key, which is pinned if the map has it so.
func (m *Map) Boundary(key []byte) Boundary {
	s := m.Owner(key)
	return Boundary{Key: key, Pinned: s.Pinned && s.Job.Kind != Draining && bytes.Equal(s.From, key)}
}

// CheckBoundaries refuses a list that a cluster could not split at.
func CheckBoundaries(list []Boundary) error {
	var last []byte
	for _, b := range list {
		if len(b.Key) > wire.MaxBoundary || bytes.Compare(b.Key, last) <= 0 || len(list) >= MaxShards {
			return fmt.Errorf("the boundary %.64q is out of place", b.Key)
		}
		last = b.Key
	}
	return nil
}

// Host is one serve process.
type Host struct {
	// Member has the host's id, addresses and role.
	wire.Member
	// Zone names what may fail together with it. A host with none is a zone of its own.
	Zone string `json:"zone,omitempty"`
	// Leaving says that its replicas move away, and that it is then forgotten.
	Leaving bool `json:"leaving,omitempty"`
	// Incarnation is what it last reported, or 0 if it has never been heard.
	Incarnation uint64 `json:"incarnation,omitempty"`
}

// As returns the member that the host is under an id in some shard.
func (h *Host) As(id uint16) wire.Member {
	m := address.Logged(h.Member).In(h.Role)
	if m.ID = id; id != h.ID {
		m.Host = h.ID
	}
	return m
}

// Shard is one shard, as the steward last knew it.
type Shard struct {
	ID uint16 `json:"id"`
	// It owns the keys and stream names from From up to To. An empty To is no bound.
	From       []byte `json:"from,omitempty"`
	To         []byte `json:"to,omitempty"`
	Generation uint32 `json:"generation,omitempty"`
	// Empty says that it owns nothing: its parent has yet to yield, or it has been merged away.
	Empty bool `json:"empty,omitempty"`
	// Pinned says that a command made the boundary at From, so only a command removes it.
	Pinned  bool         `json:"pinned,omitempty"`
	Members wire.Members `json:"membership"`
	// Incarnations has, by member id, an incarnation that the member's host had before any map listed
	// that member. A host that still has it remembers whether it ever made the replica.
	Incarnations map[uint16]uint64 `json:"incarnations,omitempty"`
	Job          Job               `json:"job,omitzero"`
}

// Job is a shard's part in a split or a merge. One that has been recorded is always finished.
type Job struct {
	Kind JobKind `json:"kind"`
	// With is the other shard. For Splitting it is 0 until the child has an id.
	With uint16 `json:"with,omitempty"`
	// Key is the boundary that a split makes, or at which a merge began. Pinned is for a split's child.
	Key    []byte `json:"key,omitempty"`
	Pinned bool   `json:"pinned,omitempty"`
}

// JobKind says what a shard is doing. The spellings are stored.
type JobKind string

// The kinds of job.
const (
	Idle JobKind = ""
	// Splitting is the parent in a split, and Forming its child until the parent has shed its copy.
	Splitting JobKind = "splitting"
	Forming   JobKind = "forming"
	// Absorbing is the left shard in a merge, and Draining the right one.
	Absorbing JobKind = "absorbing"
	Draining  JobKind = "draining"
	// Lingering is what a merge leaves. It stays for the retries and decisions that still need it.
	Lingering JobKind = "lingering"
)

// First returns version 0 of the map of a cluster that has had only shard 0.
func First(members wire.Members) *Map {
	m := &Map{HighestHost: members.Highest, Voters: members.Voters(), Witnesses: members.Count(wire.Witness), Shards: []Shard{{Members: members}}}
	for _, member := range members.List {
		m.PutHost(HostOf(member))
	}
	return m
}

// HostOf returns the host of a member.
func HostOf(m wire.Member) Host {
	m.ID, m.Host, m.Learner, m.Replaces = m.HostID(), 0, false, 0
	return Host{Member: m}
}

// Clone returns a copy that may be changed. Keys and lists of members are shared, so replace them
// whole.
func (m *Map) Clone() *Map {
	c := *m
	c.Hosts, c.Shards = slices.Clone(m.Hosts), slices.Clone(m.Shards)
	for i := range c.Shards {
		c.Shards[i].Incarnations = maps.Clone(c.Shards[i].Incarnations)
	}
	return &c
}

func (m *Map) findHost(id uint16) (int, bool) {
	return slices.BinarySearchFunc(m.Hosts, id, func(h Host, id uint16) int { return int(h.ID) - int(id) })
}

// Host returns the host with an id, or nil.
func (m *Map) Host(id uint16) *Host {
	if i, ok := m.findHost(id); ok {
		return &m.Hosts[i]
	}
	return nil
}

// PutHost adds a host, or replaces the one with its id.
func (m *Map) PutHost(h Host) {
	m.HighestHost = max(m.HighestHost, h.ID)
	if i, ok := m.findHost(h.ID); ok {
		m.Hosts[i] = h
	} else {
		m.Hosts = slices.Insert(m.Hosts, i, h)
	}
}

// Shard returns the shard with an id, or nil.
func (m *Map) Shard(id uint16) *Shard {
	if i, ok := slices.BinarySearchFunc(m.Shards, id, func(s Shard, id uint16) int { return int(s.ID) - int(id) }); ok {
		return &m.Shards[i]
	}
	return nil
}

// Deleted reports whether a shard has been, and is no more. One that is newer than the map has not.
func (m *Map) Deleted(shard uint16) bool { return shard <= m.HighestShard && m.Shard(shard) == nil }

// InKeyOrder returns the shards that own keys, from the first key to the last.
func (m *Map) InKeyOrder() []*Shard {
	var owners []*Shard
	for i := range m.Shards {
		if !m.Shards[i].Empty {
			owners = append(owners, &m.Shards[i])
		}
	}
	slices.SortFunc(owners, func(a, b *Shard) int { return bytes.Compare(a.From, b.From) })
	return owners
}

// Owner returns the shard that owns a key or a stream name.
func (m *Map) Owner(key []byte) *Shard {
	return &m.Shards[slices.IndexFunc(m.Shards, func(s Shard) bool { return s.Owns(key) })]
}

// Owns reports whether a key or a stream name is in the shard's range.
func (s *Shard) Owns(key []byte) bool {
	return !s.Empty && bytes.Compare(s.From, key) <= 0 && (len(s.To) == 0 || bytes.Compare(key, s.To) < 0)
}

// Place gives a shard a newer membership, and stamps each new member with its host's incarnation.
func (m *Map) Place(s *Shard, members wire.Members) {
	stamps := make(map[uint16]uint64, len(members.List))
	for _, member := range members.List {
		stamp := s.Incarnations[member.ID]
		if h := m.Host(member.HostID()); h != nil && member.ID > s.Members.Highest {
			stamp = h.Incarnation
		}
		stamps[member.ID] = stamp
	}
	s.Members, s.Incarnations = members, stamps
}
