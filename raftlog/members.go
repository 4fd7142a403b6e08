package raftlog

import (
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
)

// Package membership explains why these rules make a change safe.

func (l *raftLog) Members() wire.Members   { return l.members.Current() }
func (l *raftLog) SetSaved(version uint32) { l.members.SetSaved(version) }
func (l *raftLog) MembersSaved() bool      { return l.peers.MembersSaved() }
func (l *raftLog) CanChange() bool         { return l.Established() && !l.members.Changing() }

func (l *raftLog) ProposeMembers(spans []nvm.Span) (index uint64, ok bool) {
	if !l.CanChange() {
		return 0, false
	}
	return l.propose(spans, payload.FlagMembers)
}

// adoptCommitted puts the changes into effect that have committed in this log.
func (l *raftLog) adoptCommitted() {
	for next, ok := l.members.NextCommitted(l.commit); ok; next, ok = l.members.NextCommitted(l.commit) {
		l.adopt(next)
	}
}

func (l *raftLog) adopt(next wire.Members) {
	steps, newer := l.members.Adopt(next)
	if !newer {
		return
	}
	for _, step := range steps {
		l.raft.ApplyConfChange(step)
	}
	l.peers.SetMembers(next)
	if l.chain != nil {
		l.chain.SetMembers(next)
	}
	// The library confirms waiting reads only when a peer answers, and the last peer is gone.
	if l.Established() && l.members.SoleVoter(l.cfg.Self) {
		l.readsConfirmed = l.readsAsked
	}
}
