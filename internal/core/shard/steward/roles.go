package steward

import (
	"cmp"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/shard/placement"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Roles belong to hosts, and each role's hosts are a ring of their own. A shard has its stores on the
// voters' ring, its witnesses on theirs, and a replica on every reader.

// quota is how many replicas of each role a shard should have.
type quota [wire.Reader + 1]int

// quotaOf returns the quota, given which hosts can be counted on. A store takes the place of a witness that has no host.
func quotaOf(m *shardmap.Map, values settings.Values, usable func(shardmap.Host) bool) (want, hosts quota) {
	for _, h := range m.Hosts {
		if usable(h) {
			hosts[h.Role]++
		}
	}
	voters := values.Replicas(m.Voters)
	witnesses := min(values.Witnesses(m.Witnesses), (voters-1)/2, hosts[wire.Witness])
	return quota{wire.Voter: voters - witnesses, wire.Witness: witnesses, wire.Reader: hosts[wire.Reader]}, hosts
}

// wanted counts on a reader that is silent, since nothing is gained by taking its replicas away.
func (r *round) wanted() quota {
	want, _ := quotaOf(r.latest.Map, r.settings, func(h shardmap.Host) bool { return !h.Leaving && (h.Role == wire.Reader || !r.isLost(h.ID)) })
	return want
}

// CheckHosts refuses a map whose hosts cannot give each shard the replicas that the settings ask for.
func CheckHosts(m *shardmap.Map, values settings.Values) error {
	want, hosts := quotaOf(m, values, func(h shardmap.Host) bool { return !h.Leaving })
	switch {
	case hosts[wire.Reader] > wire.MaxReaders:
		return refuse("a cluster has at most %d readers", wire.MaxReaders)
	case hosts[wire.Voter] < want[wire.Voter]:
		return refuse("each shard needs %d voters with a store, and only %d hosts could hold them: add a host first, or set replicas lower or witnesses higher",
			want[wire.Voter], hosts[wire.Voter])
	}
	return nil
}

func setRole(m *shardmap.Map, given shardmap.Host, values settings.Values) error {
	h := m.Host(given.ID)
	if h == nil {
		return refuse("there is no host %d", given.ID)
	}
	h.Role = given.Role
	return CheckHosts(m, values)
}

// step is a move, or with recast, a member's taking the role of its host, From.
type step struct {
	placement.Move
	recast bool
}

// urgency orders the steps that the rings want of one shard. A shard gains voters before it loses
// any, and its readers come last.
func (r *round) urgency(s step) int {
	switch reader := !s.recast && r.latest.Host(cmp.Or(s.To, s.From)).Role == wire.Reader; {
	case reader:
		return 4
	case s.recast:
		return 1
	case s.To == 0:
		return 2
	case s.From == 0 || r.mustGo(s.From):
		return 0
	}
	return 3
}

// plan returns at most one step for each shard. shards has them in the map's order, with all their hosts.
func (r *round) plan(shards []placement.Shard) (steps []step) {
	for role, replicas := range r.wanted() {
		hosts := r.ring(wire.MemberRole(role))
		if len(hosts) == 0 {
			continue
		}
		for _, m := range placement.Plan(hosts, r.narrow(shards, wire.MemberRole(role)), replicas) {
			members := r.latest.Shard(m.Shard).Members
			if m.From == 0 && wire.MemberRole(role) == wire.Witness {
				m.From = r.lostStore(members) // a witness cannot join beside it
			} else if from, _ := members.OnHost(m.From); from.Role == wire.Reader {
				m.To = 0 // only a voter can be replaced in one change
			}
			steps = append(steps, step{Move: m})
		}
	}
	for i, s := range shards {
		members := r.latest.Shards[i].Members
		for _, m := range members.List {
			h := r.latest.Host(m.HostID())
			// A new witness is refused beside a lost store, and would keep that from being removed.
			if !s.Busy && h.Role != m.Role && r.reports[h.ID] != nil && (h.Role != wire.Witness || r.lostStore(members) == 0) {
				recast := step{placement.Move{Shard: s.ID, From: h.ID}, true}
				// A reader that would be a witness too many is removed. Its host can then replace another.
				recast.recast = m.Role != wire.Reader || r.leavesEnough(recast)
				steps = append(steps, recast)
			}
		}
	}
	slices.SortStableFunc(steps, func(a, b step) int { return cmp.Compare(r.urgency(a), r.urgency(b)) })
	taken := map[uint16]bool{}
	return slices.DeleteFunc(steps, func(s step) bool {
		if taken[s.Shard] || !r.leavesEnough(s) {
			return true
		}
		taken[s.Shard] = true
		return false
	})
}

// lostStore returns the host of a voter with a store that is silent and must go, or 0.
func (r *round) lostStore(members wire.Members) uint16 {
	for _, m := range members.List {
		if m.Eligible() && r.isUnheard(m) && r.mustGo(m.HostID()) {
			return m.HostID()
		}
	}
	return 0
}

// narrow leaves each shard with the hosts of one role.
func (r *round) narrow(shards []placement.Shard, role wire.MemberRole) []placement.Shard {
	narrowed := slices.Clone(shards)
	for i, s := range shards {
		n := &narrowed[i]
		n.Hosts = nil
		for _, id := range s.Hosts {
			if h := r.latest.Host(id); h.Role == role {
				n.Hosts = append(n.Hosts, id)
			} else if role != wire.Reader && h.Role != wire.Reader && !r.mustGo(id) {
				n.Zones = append(n.Zones, h.Zone)
			}
		}
	}
	return narrowed
}

// leavesEnough reports whether a step leaves its shard with most voters storing, and takes away no
// voter that it needs. One ring may have a replica too many while another cannot make up for it.
func (r *round) leavesEnough(s step) bool {
	members := r.latest.Shard(s.Shard).Members
	from, _ := members.OnHost(s.From)
	next := members.Without(from.ID)
	switch {
	case s.recast:
		next = next.With(from.In(r.latest.Host(s.From).Role))
	case s.To != 0:
		next = next.With(r.latest.Host(s.To).As(members.Highest + 1))
	}
	return next.CheckRoles() == nil && next.Voters() >= min(members.Voters(), r.settings.Replicas(r.latest.Voters))
}
