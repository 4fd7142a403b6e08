// Package membership tracks who belongs to one log's Raft group.
//
// A Tracker owns the newest membership that is known to have committed, and the changes
// that are in the log but have not. It runs on the log's lane.
//
// To the Raft library a change is an ordinary entry, so the library's own checks do not
// apply. A change takes effect as soon as it commits, and adds or removes one voter at
// most, so a quorum before it overlaps every quorum after it. Quorums that are two
// changes apart need not overlap, and could elect two leaders. Three rules prevent that:
//   - A leader proposes a change only once the previous change, and an entry of its own
//     term, have committed.
//   - Every entry is stored with the commit index, so a restarted replica that holds a
//     change knows that the one before it took effect.
//   - Changes take effect in order. One whose entry is damaged holds up the rest, and the
//     replica does not campaign until it is mended.
package membership

import (
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Tracker is one log's view of the membership.
type Tracker struct {
	current wire.Members
	// pending is ordered by index.
	pending []consensus.Change
	// saved is the version that meta/ holds.
	saved uint32
}

// New starts from a committed membership, and the changes that follow it in the log.
func New(current wire.Members, pending []consensus.Change) Tracker {
	return Tracker{current: current, pending: pending}
}

// Parse finds the change in the payload of an entry, which must have passed its checksum.
func Parse(index uint64, payload []byte) consensus.Change {
	for {
		kind, fields, rest, err := wire.CutItem(payload)
		if err != nil {
			return consensus.Change{Index: index}
		}
		if kind == wire.ItemMembers {
			members, _ := wire.ParseMembers(fields)
			return consensus.Change{Index: index, Members: members}
		}
		payload = rest
	}
}

// Current returns the newest membership that is known to have committed.
func (t *Tracker) Current() wire.Members { return t.current }

// Has reports whether a replica is a voter or a learner.
func (t *Tracker) Has(id uint16) bool {
	_, ok := t.current.Find(id)
	return ok
}

// Votes reports whether a replica is a voter.
func (t *Tracker) Votes(id uint16) bool { return t.current.Votes(id) }

// SoleVoter reports whether a replica is the only voter.
func (t *Tracker) SoleVoter(id uint16) bool { return t.current.Voters() == 1 && t.Votes(id) }

// Changing reports whether the log holds a change that has not taken effect.
func (t *Tracker) Changing() bool { return len(t.pending) > 0 }

// Damaged reports whether such a change is unreadable, so that Current may be out of date.
func (t *Tracker) Damaged() bool { return slices.ContainsFunc(t.pending, damaged) }

func damaged(c consensus.Change) bool { return c.Members.Version == 0 }

// SetSaved records the version that would outlive a restart.
func (t *Tracker) SetSaved(version uint32) { t.saved = version }

// Saved reports whether Current would outlive a restart.
func (t *Tracker) Saved() bool { return t.saved >= t.current.Version }

// Append records a change that has just been added to the log.
func (t *Tracker) Append(index uint64, payload []byte) {
	invariant.Assert(len(t.pending) == 0 || t.pending[len(t.pending)-1].Index < index, "changes of membership are in log order")
	t.pending = append(t.pending, Parse(index, payload))
}

// Truncate forgets the changes from index on, which a new leader has replaced.
func (t *Tracker) Truncate(index uint64) {
	t.pending = slices.DeleteFunc(t.pending, func(c consensus.Change) bool { return c.Index >= index })
}

// Mended reads an entry again, if it is a pending change.
func (t *Tracker) Mended(index uint64, payload []byte) {
	for i, c := range t.pending {
		if c.Index == index {
			t.pending[i] = Parse(index, payload)
		}
	}
}

// NextCommitted removes and returns the oldest pending change, if it is committed and readable.
func (t *Tracker) NextCommitted(commit uint64) (next wire.Members, ok bool) {
	if len(t.pending) == 0 || t.pending[0].Index > commit || damaged(t.pending[0]) {
		return wire.Members{}, false
	}
	next, t.pending = t.pending[0].Members, t.pending[1:]
	return next, true
}

// Adopt makes a committed membership the current one, unless that is as new already.
// It returns the steps that bring the Raft library there.
func (t *Tracker) Adopt(next wire.Members) (steps []*pb.ConfChange, newer bool) {
	if next.Version <= t.current.Version {
		return nil, false
	}
	step := func(kind pb.ConfChangeType, id uint16) {
		steps = append(steps, &pb.ConfChange{Type: &kind, NodeId: new(uint64(id))})
	}
	// Voters are added first, because the library panics if a step leaves it with none.
	for _, m := range next.List {
		if !m.Learner && !t.Votes(m.ID) {
			step(pb.ConfChangeAddNode, m.ID)
		}
	}
	for _, m := range next.List {
		if m.Learner {
			step(pb.ConfChangeAddLearnerNode, m.ID)
		}
	}
	for _, m := range t.current.List {
		if _, stays := next.Find(m.ID); !stays {
			step(pb.ConfChangeRemoveNode, m.ID)
		}
	}
	t.current = next
	return steps, true
}

// ConfState returns the current membership in the Raft library's form.
func (t *Tracker) ConfState() *pb.ConfState {
	conf := &pb.ConfState{AutoLeave: new(false)}
	for _, m := range t.current.List {
		if m.Learner {
			conf.Learners = append(conf.Learners, uint64(m.ID))
		} else {
			conf.Voters = append(conf.Voters, uint64(m.ID))
		}
	}
	return conf
}
