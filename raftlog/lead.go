package raftlog

import (
	"encoding/binary"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func (l *raftLog) SuppressCampaigns(suppress bool) { l.campaignsSuppressed = suppress }

// mayCampaign reports whether this replica could do a leader's work.
func (l *raftLog) mayCampaign() bool {
	return !l.campaignsSuppressed &&
		!l.rejoin.Rejoining() && // it would vote for itself
		l.checkpointWanted() == 0 && // it could not execute what it commits
		!l.mender.HasAfter(l.commit) && // it could neither send that entry nor drop it
		!l.members.Damaged() // it might count votes by an old membership
}

func (l *raftLog) Claim() {
	if !l.mayCampaign() || l.Leads() || l.role == raft.StateCandidate {
		return
	}
	if p := l.peers.Get(l.lead); p != nil && p.Silent(l.now) < l.cfg.ElectionTimeout*3/4 {
		l.raft.TransferLeader(uint64(l.cfg.Self))
	} else {
		l.step(&pb.Message{Type: pb.MsgForgetLeader.Enum()})
		_ = l.raft.Campaign() // the library never fails this
	}
	l.drive()
}

func (l *raftLog) Transfer(to uint16) {
	if l.Leads() && l.members.Votes(to) {
		l.raft.TransferLeader(uint64(to))
		l.drive()
	}
}

// raiseTerm moves to a higher term as a follower of nobody, so a leader steps down.
func (l *raftLog) raiseTerm(term uint64) {
	l.step(&pb.Message{Type: pb.MsgForgetLeader.Enum(), Term: &term})
	l.drive()
}

func (l *raftLog) Confirm() (ticket uint64) {
	l.readsAsked++
	if l.Established() {
		l.raft.ReadIndex(binary.LittleEndian.AppendUint64(nil, l.readsAsked))
		l.drive()
	}
	return l.readsAsked
}

func (l *raftLog) Confirmed() uint64 { return l.readsConfirmed }

// tickFollowers updates the leader's view of its followers, and tells those that need a checkpoint.
func (l *raftLog) tickFollowers() {
	base := l.store.Base()
	l.raft.WithProgress(func(id uint64, _ raft.ProgressType, progress tracker.Progress) {
		p := l.peers.Get(uint16(id))
		if p != nil && p.Observe(&progress, base, l.commit) && l.ticks%heartbeatTicks == 0 {
			// This is an empty append at the base. Once the follower has a checkpoint it
			// acknowledges one of these, and that restarts replication.
			l.sender.Send(&p.Route, wire.KindRaft, wire.Peer{
				Type: uint8(pb.MsgApp), Flags: wire.PeerTrimmed, Term: l.state.Term,
				Index: base, LogTerm: l.store.TermAt(base), Commit: l.commit, Heard: p.Held(),
			})
		}
	})
}
