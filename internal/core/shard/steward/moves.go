package steward

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/shard/placement"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A move is one change of a shard's members: a learner that replaces a voter. The shard's own leader
// promotes it once it keeps up, and only then removes the other. So a move never lowers the number of
// live copies, and needs no record in the map.

// The most copies that a host takes, and that a leader's host gives, at once.
const (
	maxTaking = 2
	maxGiving = 4
)

// move begins the moves that placement wants, as far as there is room.
func (r *round) move() {
	taking, giving := map[uint16]int{}, map[uint16]int{}
	var shards []placement.Shard
	for i := range r.latest.Shards {
		s := &r.latest.Shards[i]
		members := r.members(s)
		if learner, ok := learnerOf(members); !ok {
			delete(r.copies, s.ID)
		} else {
			taking[learner.HostID()]++
			giving[r.leaders[s.ID].host]++
			r.note(s.ID, r.callOff(s, learner))
		}
		moving := members.Changing() || members.Version != s.Members.Version
		if moving {
			r.watch()
		}
		shards = append(shards, placement.Shard{
			ID: s.ID, Hosts: finalHosts(s.Members), Leader: r.leaders[s.ID].host,
			// A child is cloned on its parent's hosts, so neither may move, unless the split waits for that.
			Busy: moving || s.Job.Kind == shardmap.Splitting && (s.Job.With != 0 || !r.lacksStore(s)) || s.Job.Kind == shardmap.Forming,
			// Clients' cluster files list shard 0's hosts. And a shard that is short of a replica may soon
			// need the host that balance would give it.
			Anchored: s.ID == 0 || s.Empty || s.Job.Kind == shardmap.Draining || slices.ContainsFunc(s.Members.List, r.isUnheard),
		})
	}
	for _, m := range r.plan(shards) {
		r.planned[m.Shard] = true
		giver := r.leaders[m.Shard].host
		if m.To != 0 && (taking[m.To] >= maxTaking || giving[giver] >= maxGiving) {
			continue
		}
		err := r.begin(r.latest.Shard(m.Shard), m)
		if r.note(m.Shard, err); err == nil {
			if m.recast {
				r.cfg.Logger.Info("giving a replica its host's role", "shard", m.Shard, "host", m.From)
			} else {
				r.cfg.Logger.Info("moving a replica", "shard", m.Shard, "from", m.From, "to", m.To)
			}
			taking[m.To]++
			giving[giver]++
			r.departing[m.Shard] = m.From
			r.hurry()
		}
	}
}

func (r *round) isUnheard(m wire.Member) bool {
	return m.Role != wire.Reader && r.reports[m.HostID()] == nil
}

func (r *round) note(shard uint16, problem error) {
	if problem != nil {
		r.problems[shard] = problem.Error()
	}
}

// members returns the newest membership that is known.
func (r *round) members(s *shardmap.Shard) wire.Members {
	if l, led := r.leaders[s.ID]; led && l.Members.Version > s.Members.Version {
		return l.Members
	}
	return s.Members
}

func learnerOf(members wire.Members) (wire.Member, bool) {
	if i := slices.IndexFunc(members.List, wire.Member.Joining); i >= 0 {
		return members.List[i], true
	}
	return wire.Member{}, false
}

// finalHosts returns the hosts that a shard will be on when its move ends.
func finalHosts(members wire.Members) (hosts []uint16) {
	for _, m := range members.Final().List {
		hosts = append(hosts, m.HostID())
	}
	return hosts
}

func (r *round) ring(role wire.MemberRole) (hosts []placement.Host) {
	for _, h := range r.latest.Hosts {
		if h.Role != role {
			continue
		}
		state := placement.Up
		if r.mustGo(h.ID) {
			state = placement.Gone
		} else if r.reports[h.ID] == nil {
			state = placement.Silent
		}
		hosts = append(hosts, placement.Host{ID: h.ID, Zone: h.Zone, State: state})
	}
	return hosts
}

// isLost reports whether a host has been silent for replace-after, while most others answered. One
// that still replicates has lost only its control port.
func (r *round) isLost(host uint16) bool {
	after := r.settings.ReplaceAfter()
	return after > 0 && r.silence[host] >= after && !r.inStep[host]
}

func (r *round) begin(s *shardmap.Shard, m step) error {
	if err := r.needLeaders(s.ID); err != nil {
		return err
	}
	l := r.leaders[s.ID]
	from, _ := s.Members.OnHost(m.From)
	change := Change{From: s.Members.Version}
	switch silent := slices.Contains(l.Silent, from.ID); {
	case m.recast:
		change.Recast = &wire.Recast{ID: from.ID, Role: r.latest.Host(m.From).Role}
	case r.isLost(m.From) && !r.latest.Host(m.From).Leaving && !silent:
		return fmt.Errorf("host %d does not answer on its control port, but the shard's leader hears it, so it is not replaced", m.From)
	case m.To == 0 && !silent && !from.Learner && slices.ContainsFunc(s.Members.List, func(o wire.Member) bool { return o.ID != from.ID && !o.Learner && !slices.Contains(l.InStep, o.ID) }):
		r.watch()
		return fmt.Errorf("keeping the replica on host %d until the others are in step", m.From)
	case m.To == 0:
		change.Remove = from.ID
	case s.Members.Highest == math.MaxUint16:
		return errors.New("every member id has been used")
	default:
		change.Add = new(r.latest.Host(m.To).As(s.Members.Highest + 1))
		change.Add.Replaces = from.ID
	}
	r.watch()
	return r.cfg.Hosts.ChangeMembers(*r.latest.Host(l.host), s.ID, change)
}

// callOff removes a learner whose host has fallen silent, is leaving or gets nowhere, so that another can be tried.
func (r *round) callOff(s *shardmap.Shard, learner wire.Member) error {
	l, led := r.leaders[s.ID]
	h := r.latest.Host(learner.HostID())
	if !led || h == nil {
		return nil
	}
	silent := r.silence[h.ID] >= learnerRests*r.cfg.Timing.Rest && slices.Contains(l.Silent, learner.ID)
	// A witness is not promoted while a store is away, and would keep that one from being replaced.
	blocked := !learner.Stores() && r.lostStore(l.Members.Final()) != 0
	if !h.Leaving && !silent && !blocked && !r.stalled(s.ID, learner) {
		return nil
	}
	r.cfg.Logger.Info("calling off a move", "shard", s.ID, "to", h.ID)
	return r.cfg.Hosts.ChangeMembers(*r.latest.Host(l.host), s.ID, Change{Remove: learner.ID, From: r.members(s).Version})
}

// copying is how far a shard's learner has ever come with a checkpoint, and since when.
type copying struct {
	member uint16
	copied int64
	since  time.Time
}

// stalled reports whether a learner has long come no further, as on a disk that is full. Its shard
// can replace no lost replica meanwhile.
func (r *round) stalled(shard uint16, learner wire.Member) bool {
	now := copying{member: learner.ID, since: r.cfg.Now()}
	if report := r.reports[learner.HostID()]; report != nil && report.Replica(shard) != nil {
		now.copied = report.Replica(shard).Copied
	}
	if best := r.copies[shard]; best.member != now.member || best.copied < now.copied {
		r.copies[shard] = now
	}
	return now.since.Sub(r.copies[shard].since) >= stalledRests*r.cfg.Timing.Rest
}

// maxHandovers bounds those of one round, since each stalls its shard for a moment.
const maxHandovers = 4

// spreadLeaders evens out the leaders. Shard 0's counts but stays: the operator chooses that one. So does
// the leader of a shard that the preferred leader could lead.
func (r *round) spreadLeaders() {
	var leads []placement.Lead
	now := r.cfg.Now()
	for i := range r.latest.Shards {
		s := &r.latest.Shards[i]
		l, led := r.leaders[s.ID]
		at, handed := r.handedOver[s.ID]
		if handed && now.Sub(at) < r.cfg.Timing.Rest/2 {
			return // the counts are not yet to be trusted
		}
		if !led || s.Empty {
			continue
		}
		lead := placement.Lead{Shard: s.ID, Leader: l.host}
		preferred, _ := l.Members.OnHost(r.settings.PreferredLeader)
		if s.ID != 0 && !l.Members.Eligible(preferred.ID) && s.Job.Kind == shardmap.Idle && !l.Members.Changing() && (!handed || now.Sub(at) >= handoverRests*r.cfg.Timing.Rest) {
			lead.Successors = slices.DeleteFunc(r.successors(l), func(host uint16) bool { return host == r.departing[s.ID] })
		}
		leads = append(leads, lead)
	}
	handovers := placement.Leaders(leads)
	for _, m := range handovers[:min(len(handovers), maxHandovers)] {
		to, _ := r.leaders[m.Shard].Members.OnHost(m.To)
		r.handedOver[m.Shard] = now
		r.note(m.Shard, r.cfg.Hosts.Transfer(*r.latest.Host(m.From), m.Shard, to.ID))
	}
}

func (r *round) successors(l leader) (hosts []uint16) {
	for _, m := range l.Members.List {
		h := r.latest.Host(m.HostID())
		if h != nil && m.Eligible() && h.Role == wire.Voter && h.ID != l.host && !h.Leaving && r.reports[h.ID] != nil && slices.Contains(l.InStep, m.ID) {
			hosts = append(hosts, h.ID)
		}
	}
	return hosts
}
