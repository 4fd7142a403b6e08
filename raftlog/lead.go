package raftlog

import (
	"encoding/binary"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/wire"
)

func (l *raftLog) Leader() uint16 { return l.lead }

func (l *raftLog) Leads() bool { return l.role == raft.StateLeader }

func (l *raftLog) Established() bool { return l.Leads() && l.store.term(l.commit) == l.state.Term }

func (l *raftLog) setRole(role raft.StateType, lead uint16) {
	if role != l.role {
		for _, p := range l.peers {
			p.match, p.behind, p.inStep = 0, false, false
			p.notice, p.stalled, p.reader, p.thrift = nil, nil, reader{}, thrift{}
		}
	}
	l.role, l.lead = role, lead
}

func (l *raftLog) SetShy(shy bool) { l.shy = shy }

func (l *raftLog) fitToLead() bool {
	return !l.shy && !l.forgetful() && l.wants() == 0 && !l.woundedTail() && !l.unreadChange()
}

func (l *raftLog) Claim() {
	if !l.fitToLead() || l.Leads() || l.role == raft.StateCandidate {
		return
	}
	if p := l.peer(l.lead); p != nil && l.now.Sub(p.heardAt) < l.cfg.ElectionTimeout*3/4 {
		l.raft.TransferLeader(uint64(l.cfg.Self))
	} else {
		l.step(&pb.Message{Type: pb.MsgForgetLeader.Enum()})
		_ = l.raft.Campaign() // a hup has no error
	}
	l.drive()
}

func (l *raftLog) Transfer(to uint16) {
	if l.Leads() && l.members.Votes(to) {
		l.raft.TransferLeader(uint64(to))
		l.drive()
	}
}

func (l *raftLog) Confirm() (ticket uint64) {
	l.asked++
	if l.Established() {
		l.raft.ReadIndex(binary.LittleEndian.AppendUint64(nil, l.asked))
		l.drive()
	}
	return l.asked
}

func (l *raftLog) Confirmed() uint64 { return l.confirmed }

func (l *raftLog) alive(p *peer) bool { return l.now.Sub(p.heardAt) < l.cfg.ElectionTimeout }

// slowest returns the lowest index acknowledged by a follower that replay can still serve.
func (l *raftLog) slowest() uint64 {
	slowest := l.store.last
	for _, p := range l.peers {
		if p.match != 0 && !p.behind && l.alive(p) {
			slowest = min(slowest, p.match)
		}
	}
	return slowest
}

// watchFollowers runs each tick on the leader.
func (l *raftLog) watchFollowers() {
	base := l.store.base()
	l.raft.WithProgress(func(id uint64, _ raft.ProgressType, progress tracker.Progress) {
		p := l.peer(uint16(id))
		if p == nil {
			return
		}
		p.inStep = progress.State == tracker.StateReplicate && progress.Match+inflightEntries >= l.commit
		if p.behind = progress.Next <= base; !p.behind {
			return
		}
		// An empty append at the base: once the follower has a checkpoint, its
		// acknowledgement of this is what restarts replication.
		p.stalled, p.inStep = nil, false
		if l.ticks%heartbeatTicks == 0 {
			l.send(p, wire.KindRaft, wire.Peer{
				Type: uint8(pb.MsgApp), Flags: wire.PeerTrimmed, Term: l.state.Term,
				Index: base, LogTerm: l.store.term(base), Commit: l.commit, Heard: p.held,
			}, nil)
		}
	})
}

func (l *raftLog) Status(followers []consensus.Follower) consensus.Status {
	s := consensus.Status{
		Term: l.state.Term, First: l.store.base() + 1, Last: l.store.last, Commit: l.commit,
		Held: l.stable, Needed: l.store.last, Wants: l.wants(), Leader: l.lead,
		Forgetful: l.forgetful(), Amnesia: l.amnesia(),
		Undrained: len(l.journal.entries),
		Damaged:   len(l.mending.wounds), Mended: l.mending.mended, Fetched: l.mending.fetched,
		Followers: followers[:0],
	}
	if !l.Leads() {
		return s
	}
	s.Needed = l.slowest()
	for _, m := range l.members.List {
		if p := l.peer(m.ID); p != nil {
			ready := p.inStep && l.alive(p) && !p.catchingUp
			s.Followers = append(s.Followers, consensus.Follower{ID: p.id, Match: p.match, Silent: l.now.Sub(p.heardAt), Ready: ready})
		}
	}
	return s
}
