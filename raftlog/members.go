package raftlog

import (
	"slices"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// A change of membership is an ordinary entry to Raft, and takes effect here as
// soon as it commits. The two rules that make single changes safe are kept here
// too: a leader proposes one only when its term and the last change have
// committed, and every entry is stored with the commit index, so a restarted
// replica that holds a change knows that the one before it took effect.

// change is a membership entry that has not taken effect. Its version is 0
// while the entry is damaged.
type change struct {
	index   uint64
	members wire.Members
}

func changeOf(index uint64, payload []byte) change {
	for {
		kind, fields, rest, err := wire.CutItem(payload)
		if err != nil {
			return change{index: index}
		}
		if kind == wire.ItemMembers {
			members, _ := wire.ParseMembers(fields) // the checksum has vouched for it
			return change{index, members}
		}
		payload = rest
	}
}

// Members returns the newest membership known to have committed in this log.
func (l *Log) Members() wire.Members { return l.members }

// SetSaved reports the version of the membership that would outlive a restart.
func (l *Log) SetSaved(version uint32) { l.saved = version }

// MembersSaved reports whether a quorum of other replicas has saved the
// membership. Until then a restart could leave them all counting on this one.
func (l *Log) MembersSaved() bool {
	saved := 0
	for _, p := range l.peers {
		if l.members.Votes(p.id) && p.saved >= l.members.Version {
			saved++
		}
	}
	return saved > l.members.Voters()/2
}

// CanChange reports whether ProposeMembers may be called.
func (l *Log) CanChange() bool { return l.Established() && len(l.changes) == 0 }

// ProposeMembers is Propose for an entry that holds the next version of the membership.
func (l *Log) ProposeMembers(spans []nvm.Span) (index uint64, ok bool) {
	if !l.CanChange() {
		return 0, false
	}
	return l.propose(spans, flagMembers)
}

func (l *Log) commitChanges() {
	for len(l.changes) > 0 && l.changes[0].index <= l.commit && l.changes[0].members.Version != 0 {
		next := l.changes[0].members
		l.changes = l.changes[1:]
		l.adopt(next)
	}
}

// hearMembers takes a committed membership from another replica. A leader or a
// candidate must not: it would count old answers under new rules.
func (l *Log) hearMembers(members wire.Members) {
	if (l.role == raft.StateFollower || l.role == raft.StatePreCandidate) && members.Voters() > 0 {
		l.adopt(members)
	}
}

func (l *Log) adopt(next wire.Members) {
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
}

func (l *Log) setMembers(members wire.Members) {
	l.members = members
	for _, m := range members.List {
		if m.ID == l.cfg.Self {
			continue
		}
		if l.peer(m.ID) == nil {
			l.peers = append(l.peers, &peer{id: m.ID})
		}
		l.peer(m.ID).addr = m.LogAddr(l.cfg.Log)
	}
}

// unreadChange reports whether a committed change is damaged, so that the
// membership known here may be out of date.
func (l *Log) unreadChange() bool {
	return slices.ContainsFunc(l.changes, func(c change) bool { return c.members.Version == 0 })
}
