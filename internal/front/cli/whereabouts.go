package cli

import (
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// An operator may reach the replicas through mapped ports, which only its cluster.toml knows. So it
// keeps its own address for a member, unless the cluster says that the member has moved.

// adopt takes a membership unless it is older, but keeps the addresses of the members that are known. Even
// cluster.toml's own version is news, since that file has no roles.
func (o *operator) adopt(members wire.Members) {
	if members.Version < o.members.Version || members.Version == 0 {
		return
	}
	list := make([]wire.Member, len(members.List))
	for i, m := range members.List {
		if known, ok := o.members.Find(m.ID); ok && address.Of(known).Valid() {
			m = at(m, known)
		}
		list[i] = m
	}
	o.members, o.members.List = members, list
}

// loadable reports whether a cluster.toml could hold the members. It could not while an address is
// unknown, or only half of a swap has been heard of.
func (o *operator) loadable() bool {
	entries := address.OfAll(o.members.List)
	for i, e := range entries {
		if !e.Valid() || address.CheckPorts(entries[:i], e, o.cluster.Logs) != nil {
			return false
		}
	}
	return true
}

// at returns m with the addresses of another record of it.
func at(m, place wire.Member) wire.Member {
	m.Addr, m.Control, m.Name, m.ControlName, m.Generation = place.Addr, place.Control, place.Name, place.ControlName, place.Generation
	return m
}

func samePlace(a, b wire.Member) bool { return address.Of(a).SamePlace(address.Of(b)) }

// translated reports whether a replica answered at an address that it does not have for itself.
func (r report) translated() bool {
	own, ok := r.Members.Find(r.member.ID)
	return r.err == nil && ok && !samePlace(own, r.member)
}

// choose returns the report of the address to go by, among those at which a member was asked: one
// that answers, and then the latest. Behind mapped ports a silent member keeps its first.
func choose(reports []report, translated bool) report {
	best := reports[0]
	for _, r := range reports[1:] {
		later := r.member.Generation > best.member.Generation
		switch {
		case (r.err == nil) != (best.err == nil):
			if r.err == nil {
				best = r
			}
		case r.err != nil && translated:
			if r.member.Generation < best.member.Generation {
				best = r
			}
		case later || !address.Of(best.member).Valid():
			best = r
		}
	}
	return best
}

// listed is a member as "member list --json" shows it, with names as they were given.
type listed struct {
	ID       uint16          `json:"id"`
	Address  string          `json:"address"`
	Control  string          `json:"control"`
	Learner  bool            `json:"learner,omitempty"`
	Role     wire.MemberRole `json:"role,omitempty"`
	Replaces uint16          `json:"replaces,omitempty"`
	Host     uint16          `json:"host,omitempty"`
}

type listing struct {
	Version uint32   `json:"version"`
	Highest uint16   `json:"highest_id"`
	List    []listed `json:"members"`
}

func listingOf(members wire.Members) listing {
	l := listing{Version: members.Version, Highest: members.Highest}
	for _, m := range members.List {
		l.List = append(l.List, listed{m.ID, m.Address(), m.ControlAddress(), m.Learner, m.Role, m.Replaces, m.Host})
	}
	return l
}
