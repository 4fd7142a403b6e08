package raftlog

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// To Raft a witness is an ordinary voter. This file tells package witness how far it may trim, and where it may skip to.

func (l *raftLog) Pass() uint64 {
	if l.delivered >= l.store.Base() {
		l.delivered = l.stable
	}
	return l.delivered
}

// storeless reports whether the replica is a witness, or is to become one.
func (l *raftLog) storeless() bool {
	self, _ := l.members.Current().Find(l.cfg.Self)
	return l.cfg.Witness || self.Role == wire.Witness
}

// describeStore adds to a pulse what witnesses and leaders need to know of this replica's store.
func (l *raftLog) describeStore(pulse *wire.Pulse) {
	pulse.NoStore, pulse.Lagging = l.storeless(), l.lagging
	pulse.Full = l.cfg.Witness && l.cfg.Flash.Size() >= l.cfg.MaxFlash
	if l.checkpointWanted() == 0 && !l.members.Damaged() {
		pulse.HeldTerm = l.store.TermAt(l.stable)
		if !pulse.NoStore && pulse.Members.Count(wire.Witness) > 0 {
			pulse.Stored = l.peers.Stored(l.stable)
		}
	}
}

// marks returns a Status's Stored and Offer.
func (l *raftLog) marks() (stored, offer *consensus.Mark) {
	members, index, wanted := l.members.Current(), max(l.peers.Stored(0), l.peers.Relayed(l.now)), l.checkpointWanted()
	at := wire.Position{Index: min(index, l.stable)}
	if at.Term = l.store.TermAt(at.Index); at.Term != 0 && wanted == 0 && !l.members.Damaged() {
		stored = &consensus.Mark{Position: at, Members: members}
	}
	if wanted == 0 {
		return stored, nil
	}
	// Skipping discards the log. The entry that is wanted committed without this replica, so with no other
	// witness a quorum of stores has it, and all before it. With another, both could skip the same entries.
	if offer = l.peers.Offer(wanted); offer != nil && index < min(l.store.Last(), wanted) && l.oneOfTwoWitnesses(offer.Members) {
		offer = nil
	}
	return stored, offer
}

func (l *raftLog) oneOfTwoWitnesses(members wire.Members) bool {
	return members.Votes(l.cfg.Self) && slices.ContainsFunc(members.List, func(m wire.Member) bool {
		return m.ID != l.cfg.Self && !m.Learner && !m.Stores()
	})
}

// tickWitness runs on a leader. It is rare, or two witnesses that both lack what a store needs would trade the log without pause.
func (l *raftLog) tickWitness() {
	if l.cfg.Witness && l.ticks%electionTicks == 0 {
		if other := l.peers.OtherWitness(l.now); other != 0 {
			l.raft.TransferLeader(uint64(other))
		}
	}
}
