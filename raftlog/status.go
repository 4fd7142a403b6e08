package raftlog

import (
	"time"

	"go.etcd.io/raft/v3"

	"github.com/eyewall-io/eyewall/internal/consensus"
)

func (l *raftLog) Term() uint64         { return l.state.Term }
func (l *raftLog) Commit() uint64       { return l.commit }
func (l *raftLog) Leader() uint16       { return l.lead }
func (l *raftLog) Leads() bool          { return l.role == raft.StateLeader }
func (l *raftLog) Established() bool    { return l.Leads() && l.store.TermAt(l.commit) == l.state.Term }
func (l *raftLog) Stuck() time.Duration { return l.store.Stuck(l.now) }
func (l *raftLog) Err() error           { return l.err }

func (l *raftLog) Undrained() (entries int, urgent bool) {
	const comfortable = 512
	entries = l.store.Undrained()
	awaited := l.store.Durable() < l.store.Appended() || l.mender.Writing()
	return entries, awaited || entries > comfortable || entries > 0 && l.store.Buffers() > l.cfg.Share/4
}

func (l *raftLog) Status(followers []consensus.Follower) consensus.Status {
	s := consensus.Status{
		Term: l.state.Term, First: l.store.Base() + 1, Last: l.store.Last(), Commit: l.commit,
		Held: l.stable, Needed: l.store.Last(), Wants: l.checkpointWanted(), Leader: l.lead,
		Rejoining: l.rejoin.Rejoining(), CannotRejoin: l.rejoin.Stuck(l.now, l.cfg.ElectionTimeout),
		Undrained: l.store.Undrained(), Forwarded: l.forwarded,
		Followers: followers[:0],
	}
	s.Damaged, s.Mended, s.Fetched = l.mender.Counts()
	if l.storeless() {
		s.Stored, s.Offer = l.marks()
	}
	if l.Leads() {
		s.Needed = l.peers.Slowest(l.now, s.Last)
		s.Followers = l.peers.AppendFollowers(s.Followers, l.now)
	}
	if l.chain != nil {
		s.Chain = l.chain.Status()
	}
	return s
}

// checkpointWanted returns an index that this replica cannot reach by replaying the
// log, so that it needs a checkpoint at or past it; or 0.
func (l *raftLog) checkpointWanted() uint64 {
	want := l.mender.Unmendable()
	if l.leaderTrimmed > l.commit {
		want = max(want, l.leaderTrimmed)
	}
	if l.store.Base() > l.delivered {
		want = max(want, l.store.Base())
	}
	return want
}
