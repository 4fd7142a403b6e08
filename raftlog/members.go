package raftlog

import (
	"slices"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// A change of membership is an ordinary entry to Raft, and takes effect here as
// soon as it commits. The two rules that make single changes safe are kept here
// too: a leader proposes one only when its term and the last change have
// committed, and every entry is stored with the commit index, so a restarted
// replica that holds a change knows that the one before it took effect.

func changeOf(index uint64, payload []byte) consensus.Change {
	for {
		kind, fields, rest, err := wire.CutItem(payload)
		if err != nil {
			return consensus.Change{Index: index}
		}
		if kind == wire.ItemMembers {
			members, _ := wire.ParseMembers(fields) // the checksum has vouched for it
			return consensus.Change{Index: index, Members: members}
		}
		payload = rest
	}
}

func (l *raftLog) Members() wire.Members { return l.members }

func (l *raftLog) SetSaved(version uint32) { l.saved = version }

func (l *raftLog) MembersSaved() bool {
	saved := 0
	for _, p := range l.peers {
		if l.members.Votes(p.id) && p.saved >= l.members.Version {
			saved++
		}
	}
	return saved > l.members.Voters()/2
}

func (l *raftLog) CanChange() bool { return l.Established() && len(l.changes) == 0 }

func (l *raftLog) ProposeMembers(spans []nvm.Span) (index uint64, ok bool) {
	if !l.CanChange() {
		return 0, false
	}
	return l.propose(spans, flagMembers)
}

func (l *raftLog) commitChanges() {
	for len(l.changes) > 0 && l.changes[0].Index <= l.commit && l.changes[0].Members.Version != 0 {
		next := l.changes[0].Members
		l.changes = l.changes[1:]
		l.adopt(next)
	}
}

// hearMembers takes a committed membership from another replica. A leader or a
// candidate must not: it would count old answers under new rules.
func (l *raftLog) hearMembers(members wire.Members) {
	if (l.role == raft.StateFollower || l.role == raft.StatePreCandidate) && members.Voters() > 0 {
		l.adopt(members)
	}
}

func (l *raftLog) adopt(next wire.Members) {
	if next.Version <= l.members.Version {
		return
	}
	apply := func(kind pb.ConfChangeType, id uint16) {
		l.raft.ApplyConfChange(&pb.ConfChange{Type: &kind, NodeId: new(uint64(id))})
	}
	// Voters are added first, as Raft cannot be left with none.
	for _, m := range next.List {
		if !m.Learner && !l.members.Votes(m.ID) {
			apply(pb.ConfChangeAddNode, m.ID)
		}
	}
	for _, m := range next.List {
		if m.Learner {
			apply(pb.ConfChangeAddLearnerNode, m.ID)
		}
	}
	for _, m := range l.members.List {
		if _, stays := next.Find(m.ID); !stays {
			apply(pb.ConfChangeRemoveNode, m.ID)
		}
	}
	l.setMembers(next)
	// Raft confirms only on a peer's answer, and the last peer is gone.
	if l.Established() && next.Voters() == 1 && next.Votes(l.cfg.Self) {
		l.confirmed = l.asked
	}
}

func (l *raftLog) setMembers(members wire.Members) {
	l.members = members
	for _, m := range members.List {
		if m.ID == l.cfg.Self {
			continue
		}
		if p, addr := l.peer(m.ID), m.LogAddr(l.cfg.Log); p != nil {
			p.addr = addr
		} else {
			l.addPeer(m.ID, addr)
		}
	}
}

// unreadChange reports whether a committed change is damaged, so that the
// membership known here may be out of date.
func (l *raftLog) unreadChange() bool {
	return slices.ContainsFunc(l.changes, func(c consensus.Change) bool { return c.Members.Version == 0 })
}
