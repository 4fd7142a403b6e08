// Package peers keeps what one log knows of the other replicas, and decides when to send to each.
//
// The Raft library decides what a follower is sent. This package adds the timing: it merges
// messages (queue.go), delays those for followers that a quorum does not need (thrifty.go),
// and slows the leader down for a follower that is catching up (pace.go).
//
// A Set owns its peers and their queued messages, and runs on the log's lane. It sends
// nothing itself. It may delay or drop a message but never alters one, so Raft's safety does
// not depend on it. Every other member always has a Peer, and the number of peers is bounded.
package peers

import (
	"net/netip"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/raftlog/internal/transport"
)

// A follower is sent at most this much that it has not acknowledged. The fewest
// datagrams fit a default socket buffer. The most are twice a client's window, so
// that the slower follower can take entries faster than the log grows, and keeps up.
const (
	InflightEntries = 128
	MinDatagrams    = 128
	MaxDatagrams    = 512
)

// maxPeers leaves room for as many replicas that are not members as there can be members.
const maxPeers = 2 * wire.MaxMembers

// Set is the other replicas of one log.
type Set struct {
	queue           int
	self            uint16
	electionTimeout time.Duration

	members wire.Members
	list    []*Peer
}

// New returns the peers that the replica self has in a log, which a queue serves.
func New(queue int, self uint16, electionTimeout time.Duration, members wire.Members) Set {
	s := Set{queue: queue, self: self, electionTimeout: electionTimeout}
	s.SetMembers(members)
	return s
}

// All returns the peers, in the order in which they became known. Not all need be members.
func (s *Set) All() []*Peer { return s.list }

// Get returns a peer, or nil.
func (s *Set) Get(id uint16) *Peer {
	for _, p := range s.list {
		if p.ID == id {
			return p
		}
	}
	return nil
}

// HeardFrom returns the sender of a datagram, and adds it if it is unknown. It may have
// joined after the membership known here, or have been removed without knowing it.
func (s *Set) HeardFrom(now time.Time, id uint16, addr netip.AddrPort) *Peer {
	p := s.Get(id)
	if p == nil {
		p = s.add(id, addr)
	}
	p.heardAt = now
	return p
}

func (s *Set) add(id uint16, addr netip.AddrPort) *Peer {
	invariant.Assert(id != s.self, "a replica is not its own peer")
	if len(s.list) >= maxPeers {
		s.list = slices.DeleteFunc(s.list, func(p *Peer) bool {
			_, member := s.members.Find(p.ID)
			return !member
		})
	}
	p := &Peer{Route: transport.Route{ID: id, Addr: addr}}
	p.takeRole(s.members)
	s.list = append(s.list, p)
	return p
}

// SetMembers adds the new members. Those that have left stay until their room is needed.
func (s *Set) SetMembers(members wire.Members) {
	s.members = members
	for _, p := range s.list {
		p.takeRole(members)
	}
	for _, m := range members.List {
		if p := s.Get(m.ID); p != nil {
			p.Addr = m.LogAddr(s.queue)
		} else if m.ID != s.self {
			s.add(m.ID, m.LogAddr(s.queue))
		}
	}
}

func (p *Peer) takeRole(members wire.Members) {
	m, _ := members.Find(p.ID)
	p.votes, p.reader = members.Votes(p.ID), m.Role == wire.Reader
}

// MembersSaved reports whether enough peers to make a quorum have saved the membership.
func (s *Set) MembersSaved() bool {
	saved := 0
	for _, p := range s.list {
		if p.votes && p.savedMembers >= s.members.Version {
			saved++
		}
	}
	return saved > s.members.Voters()/2
}

func (s *Set) alive(now time.Time, p *Peer) bool { return p.Silent(now) < s.electionTimeout }

// Slowest returns the lowest index that a live follower has acknowledged, and at most last.
// It leaves out a follower that needs a checkpoint, for which keeping entries is no use.
func (s *Set) Slowest(now time.Time, last uint64) uint64 {
	for _, p := range s.list {
		if p.match != 0 && !p.needsCheckpoint && s.alive(now, p) {
			last = min(last, p.match)
		}
	}
	return last
}

// AppendFollowers appends a leader's view of each other member.
func (s *Set) AppendFollowers(to []consensus.Follower, now time.Time) []consensus.Follower {
	for _, m := range s.members.List {
		if p := s.Get(m.ID); p != nil {
			to = append(to, consensus.Follower{
				ID: p.ID, Match: p.match, Silent: p.Silent(now), Full: p.report.full, Lagging: p.report.lagging,
				Ready: p.keepsUp && s.alive(now, p) && !p.rejoining && (!m.Stores() || !p.report.noStore),
			})
		}
	}
	return to
}

// Check walks the whole set, and panics if it contradicts itself.
func (s *Set) Check() {
	for _, m := range s.members.List {
		invariant.Assert(m.ID == s.self || s.Get(m.ID) != nil, "every other member has a peer")
	}
	for _, p := range s.list {
		invariant.Assert(s.Get(p.ID) == p && p.votes == s.members.Votes(p.ID), "a replica has one peer, which knows whether it votes")
		for i := 1; i < len(p.appends); i++ {
			invariant.Assert(p.appends[i-1].GetIndex() < p.appends[i].GetIndex(), "queued appends are in log order")
		}
	}
}
