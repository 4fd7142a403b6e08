package raftlog

import (
	"encoding/binary"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"github.com/eyewall-io/eyewall/internal/wire"
)

// Leader returns the replica believed to lead the log, or 0.
func (l *Log) Leader() uint16 { return l.lead }

// Leads reports whether this replica leads the log.
func (l *Log) Leads() bool { return l.role == raft.StateLeader }

// Established reports whether it leads and has committed an entry of its term.
func (l *Log) Established() bool { return l.Leads() && l.store.term(l.commit) == l.state.Term }

func (l *Log) setRole(role raft.StateType, lead uint16) {
	if role != l.role {
		for _, p := range l.peers {
			p.match, p.behind, p.inStep = 0, false, false
			p.notice, p.stalled, p.reader = nil, nil, reader{}
		}
	}
	l.role, l.lead = role, lead
}

// SetShy keeps the replica from standing for election. It still votes.
func (l *Log) SetShy(shy bool) { l.shy = shy }

func (l *Log) fitToLead() bool {
	return !l.shy && !l.Forgetful() && l.Wants() == 0 && !l.woundedTail() && !l.unreadChange()
}

// Claim tries to bring the log's leadership here: from a live leader by asking
// for it, and otherwise by an early election.
func (l *Log) Claim() {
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

// Transfer hands leadership to a voter, once that has caught up. Proposals fail
// meanwhile, for an election timeout at most.
func (l *Log) Transfer(to uint16) {
	if l.Leads() && l.members.Votes(to) {
		l.raft.TransferLeader(uint64(to))
		l.drive()
	}
}

// Confirm starts a quorum round. Once Confirmed reaches the ticket, this replica
// has led the log at some moment after the call.
func (l *Log) Confirm() (ticket uint64) {
	l.asked++
	if l.Established() {
		l.raft.ReadIndex(binary.LittleEndian.AppendUint64(nil, l.asked))
		l.drive()
	}
	return l.asked
}

// Confirmed returns the last ticket that a quorum has confirmed.
func (l *Log) Confirmed() uint64 { return l.confirmed }

func (l *Log) alive(p *peer) bool { return l.now.Sub(p.heardAt) < l.cfg.ElectionTimeout }

// slowest returns the lowest index acknowledged by a follower that replay can still serve.
func (l *Log) slowest() uint64 {
	slowest := l.store.last
	for _, p := range l.peers {
		if p.match != 0 && !p.behind && l.alive(p) {
			slowest = min(slowest, p.match)
		}
	}
	return slowest
}

// watchFollowers runs each tick on the leader.
func (l *Log) watchFollowers() {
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

// Follower is the leader's view of another member.
type Follower struct {
	ID    uint16
	Match uint64
	// Silent is the time since it was last heard.
	Silent time.Duration
	// Ready says that it is alive, can vote and keeps up.
	Ready bool
}

// Status is a log's state at one moment.
type Status struct {
	Term, First, Last, Commit uint64
	// Held is the last entry that is committed, and durable here.
	Held uint64
	// Needed is the last entry that no live follower still needs.
	Needed uint64
	// Wants is the result of Wants.
	Wants  uint64
	Leader uint16
	// Forgetful says that the replica is rejoining; Amnesia, that it cannot.
	Forgetful, Amnesia bool
	Buffers, Undrained int
	// Damaged counts the entries being mended, Mended those that were, and Fetched their bytes.
	Damaged         int
	Mended, Fetched uint64
	// Followers is set on the leader.
	Followers []Follower
}

// Status describes the log. It reuses the memory of followers.
func (l *Log) Status(followers []Follower) Status {
	s := Status{
		Term: l.state.Term, First: l.store.base() + 1, Last: l.store.last, Commit: l.commit,
		Held: l.stable, Needed: l.store.last, Wants: l.Wants(), Leader: l.lead,
		Forgetful: l.Forgetful(), Amnesia: l.state.Asking && l.rejoin.stuck,
		Buffers: l.store.held, Undrained: len(l.journal.entries),
		Damaged: len(l.mending.wounds), Mended: l.mending.mended, Fetched: l.mending.fetched,
		Followers: followers[:0],
	}
	if !l.Leads() {
		return s
	}
	s.Needed = l.slowest()
	for _, m := range l.members.List {
		if p := l.peer(m.ID); p != nil {
			ready := p.inStep && l.alive(p) && !p.catchingUp
			s.Followers = append(s.Followers, Follower{ID: p.id, Match: p.match, Silent: l.now.Sub(p.heardAt), Ready: ready})
		}
	}
	return s
}
