package steward

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// split takes the next of a split's steps. Each ends with a new map.
//
//  1. The child gets an id and the parent's hosts, which can then get ready.
//  2. The parent yields. Its hosts clone it and start the child by themselves, so the pause does not
//     depend on the steward.
//  3. The child has a leader, and so a quorum of clones. The parent sheds its copy.
func (r *round) split(parent *shardmap.Shard) error {
	if err := r.needLeaders(parent.ID); err != nil {
		return err
	}
	if parent.Job.With == 0 {
		return r.nameChild(parent)
	}
	child := r.latest.Shard(parent.Job.With)
	if child.Empty {
		return r.yieldToChild(parent, child)
	}
	return r.finishSplit(parent, child)
}

func (r *round) nameChild(parent *shardmap.Shard) error {
	if l := r.leaders[parent.ID]; l.Members.Version != parent.Members.Version || parent.Members.Changing() {
		return errors.New("waiting for its move to end")
	}
	if r.lacksStore(parent) {
		return errors.New("waiting for its hosts with a store to answer, or be replaced")
	}
	members := wire.Members{Version: 1}
	for _, h := range r.latest.Hosts {
		if m, holds := parent.Members.OnHost(h.ID); holds {
			members.List, members.Highest = append(members.List, h.As(h.ID).In(m.Role)), h.ID
		}
	}
	return r.edit(func(m *shardmap.Map) {
		m.HighestShard++
		child := shardmap.Shard{
			ID: m.HighestShard, From: parent.Job.Key, To: parent.To, Empty: true,
			Job: shardmap.Job{Kind: shardmap.Forming, With: parent.ID},
		}
		m.Place(&child, members)
		m.Shards = append(m.Shards, child)
		m.Shard(parent.ID).Job.With = child.ID
	})
}

// lacksStore reports whether a shard has a witness, and a voter with a store that does not answer. The witness keeps
// what that voter lacks of the shard's log, but would have nothing of a child's data.
func (r *round) lacksStore(s *shardmap.Shard) bool {
	return s.Members.Count(wire.Witness) > 0 && slices.ContainsFunc(s.Members.List, func(m wire.Member) bool { return m.Eligible() && r.isUnheard(m) })
}

// replaceable reports whether a child's member was lost after the child was named, and a free host waits for the
// split to end to take its place.
func (r *round) replaceable(child *shardmap.Shard, m wire.Member) bool {
	return r.isUnheard(m) && r.mustGo(m.HostID()) && slices.ContainsFunc(r.latest.Hosts, func(h shardmap.Host) bool {
		_, holds := child.Members.OnHost(h.ID)
		return !holds && h.Role == wire.Voter && !h.Leaving && r.reports[h.ID] != nil
	})
}

func (r *round) yieldToChild(parent, child *shardmap.Shard) error {
	state, err := r.keeper.shard(parent.ID)
	if err != nil {
		return err
	}
	generation := parent.Generation + 1
	if state.Generation == parent.Generation {
		if members := r.members(parent); !members.Changing() && !r.enoughOf(child, inheritors(members, child)) {
			return r.forgetChild(parent, child)
		}
		if ready, err := r.readyToClone(parent, child); !ready {
			return err
		}
		h := wire.Handoff{Heir: child.ID, Generation: generation, Range: wire.Range{From: child.From, To: child.To}, Members: child.Members}
		if state, err = r.yield(parent.ID, h); err != nil {
			return err
		}
	}
	if state.Handoff == nil || state.Handoff.Heir != child.ID {
		return fmt.Errorf("it is at generation %d, and has not yielded to shard %d", state.Generation, child.ID)
	}
	r.cfg.Logger.Info("a shard has split", "shard", parent.ID, "child", child.ID)
	return r.edit(func(m *shardmap.Map) {
		p, c := m.Shard(parent.ID), m.Shard(child.ID)
		p.To, p.Generation = c.From, generation
		c.Empty, c.Generation, c.Pinned = false, generation, p.Job.Pinned
	})
}

// inheritors returns the child's members whose hosts still have, in the parent, what they are to be born with.
// A move that was asked for before the child was named can begin afterwards.
func inheritors(parent wire.Members, child *shardmap.Shard) map[uint16]bool {
	some := map[uint16]bool{}
	for _, m := range child.Members.List {
		source, holds := parent.OnHost(m.HostID())
		some[m.ID] = holds && (source.Stores() || !m.Stores())
	}
	return some
}

// forgetChild has the split start again, with a new id: hosts with different maps must not clone one child with different members.
func (r *round) forgetChild(parent, child *shardmap.Shard) error {
	delete(r.waiting, child.ID)
	return r.edit(func(m *shardmap.Map) {
		m.Shard(parent.ID).Job.With = 0
		m.Shards = slices.DeleteFunc(m.Shards, func(s shardmap.Shard) bool { return s.ID == child.ID })
	})
}

// readyToClone reports whether a quorum of the child's hosts would clone it at once. The caller has
// just seen that the parent has not yielded. So a host that lost its ledger before the last visit
// never made the child, and may be trusted to again.
func (r *round) readyToClone(parent, child *shardmap.Shard) (bool, error) {
	stamps, ready, preparing := make(map[uint16]uint64), map[uint16]bool{}, false
	inherits := inheritors(r.members(parent), child)
	for _, member := range child.Members.List {
		stamps[member.ID] = cmp.Or(r.latest.Host(member.HostID()).Incarnation, shardmap.Unheard)
		if report := r.reports[member.HostID()]; report != nil && report.MapVersion >= r.visited && report.Replica(parent.ID) != nil {
			if slices.Contains(report.Preparing, child.ID) {
				preparing = true
			} else {
				ready[member.ID] = inherits[member.ID]
			}
		}
	}
	switch {
	case !maps.Equal(stamps, child.Incarnations):
		return false, r.edit(func(m *shardmap.Map) { m.Shard(child.ID).Incarnations = stamps })
	case preparing && !r.waited(child.ID, cloneRests):
		r.hurry()
		return false, nil
	case !r.enoughOf(child, ready): // a yield cannot be undone
		return false, errors.New("waiting for most of its hosts to answer, and to clone it")
	case r.members(parent).Changing(): // a deposed steward began it
		return false, errors.New("waiting for its move to end")
	}
	delete(r.waiting, child.ID)
	return true, nil
}

// enoughOf reports whether some of a child's members are enough to be born with. They must be a quorum, and
// one of stores, since a witness is born with nothing. Only a store that is about to be replaced is not waited for.
func (r *round) enoughOf(child *shardmap.Shard, some map[uint16]bool) bool {
	voters, stores, awaited := 0, 0, false
	for _, m := range child.Members.List {
		if !m.Learner && some[m.ID] {
			if voters++; m.Stores() {
				stores++
			}
		} else if m.Eligible() && !r.replaceable(child, m) {
			awaited = true
		}
	}
	quorum := child.Members.Voters()/2 + 1
	return voters >= quorum && (stores >= quorum || !awaited)
}

// stampLatecomers lets a host that was first heard after a split make its replica of the child, and
// vote there. Otherwise it would count as one that has lost state, and one real loss could stop the child for good.
func (r *round) stampLatecomers() error {
	var next *shardmap.Map
	for _, s := range r.latest.Shards {
		for _, member := range s.Members.List {
			if h := r.latest.Host(member.HostID()); s.Incarnations[member.ID] == shardmap.Unheard && h != nil && h.Incarnation != 0 {
				if next == nil {
					next = r.latest.Clone()
				}
				next.Shard(s.ID).Incarnations[member.ID] = h.Incarnation
			}
		}
	}
	if next == nil {
		return nil
	}
	return r.store(next)
}

// awaitsClone reports whether a child with a witness lacks a clone that may yet be made. A leader no longer shows that a
// quorum has the data, and once the parent sheds, the loss of one host could take the only copy.
func (r *round) awaitsClone(child *shardmap.Shard) bool {
	return child.Members.Count(wire.Witness) > 0 && slices.ContainsFunc(child.Members.List, func(m wire.Member) bool {
		report := r.reports[m.HostID()]
		return m.Eligible() && !r.replaceable(child, m) && (report == nil || slices.Contains(report.Cloning, child.ID))
	})
}

func (r *round) finishSplit(parent, child *shardmap.Shard) error {
	cloned := true
	for _, member := range child.Members.List {
		if report := r.reports[member.HostID()]; report != nil && report.Replica(child.ID) == nil {
			cloned = false
		}
	}
	overdue := r.waited(child.ID, cloneRests)
	if _, led := r.leaders[child.ID]; !overdue && (!led || !cloned) {
		r.hurry()
		return nil
	}
	if leaderless := r.needLeaders(child.ID); leaderless != nil {
		// A steward that has shed saw a leader. The hosts that missed the split can no longer clone, and may
		// be needed for a quorum, but they join only once the job has ended.
		if state, err := r.keeper.shard(parent.ID); err != nil || state.Handoff != nil {
			return leaderless
		}
	}
	if r.awaitsClone(child) {
		return errors.New("waiting for its hosts with a store to clone it")
	}
	if err := r.shed(parent.ID, parent.Generation); err != nil {
		return err
	}
	delete(r.waiting, child.ID)
	return r.edit(func(m *shardmap.Map) {
		m.Shard(parent.ID).Job, m.Shard(child.ID).Job = shardmap.Job{}, shardmap.Job{}
	})
}
