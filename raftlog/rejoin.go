package raftlog

import (
	"fmt"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/raftlog/internal/peers"
	"github.com/eyewall-io/eyewall/raftlog/internal/rejoin"
)

// This file notices lost state, and acts on the decisions of package rejoin, which explains them.

func (l *raftLog) Rejoin() {
	l.rejoin.Begin(wire.Random(), l.now)
	l.state.Held, l.unsaved = 0, true
	l.chain = nil // what it sends does not pass dispatch, which would now drop it
	for _, p := range l.peers.All() {
		p.TakeAck() // it may be for entries that are gone
	}
	l.drive()
	l.raiseTerm(l.state.Term + 1)
}

// checkHeld compares the log with a committed index that a peer remembers it holding.
// Nothing else exposes a folder that was put back as a whole from an older copy.
func (l *raftLog) checkHeld(p *peers.Peer, index uint64) {
	if l.rejoin.Rejoining() {
		l.rejoin.Owe(index)
	} else if index > l.store.Last() {
		if l.drive(); index > l.store.Last() {
			l.onLostState(p, index)
		}
	}
}

func (l *raftLog) onLostState(reporter *peers.Peer, index uint64) {
	l.cfg.Logger.Warn("this replica has lost entries that it acknowledged; it will not vote until it has caught up",
		"witness", reporter.ID, "acknowledged", index, "last", l.store.Last())
	// This goes first, so that one write of meta/ marks every log. Otherwise a crash
	// could leave the other logs voting, with nothing to show that they must not.
	l.cfg.Host.ReportLostState()
	l.Rejoin()
}

// weighAnswers ends the asking for terms, if the answers allow it.
func (l *raftLog) weighAnswers() {
	switch l.rejoin.Decide(l.cfg.Self, l.state.Term, l.members.Current()) {
	case rejoin.Unanswered:
	case rejoin.NoQuorum:
		// A sole voter has nobody to wait for, unless a change in its log has added peers.
		if l.members.SoleVoter(l.cfg.Self) && !l.members.Changing() {
			l.err = fmt.Errorf("log %d: %w", l.cfg.Log, consensus.ErrCannotRejoin)
		}
	case rejoin.FloorSet:
		l.unsaved = true
		l.raiseTerm(l.rejoin.Floor() + 1)
	}
}

func (l *raftLog) finishRejoining() {
	if l.rejoin.CatchingUp() && l.rejoin.Finish(wire.Position{Index: l.stable, Term: l.store.TermAt(l.stable)}) {
		l.cfg.Logger.Info("caught up; voting again", "index", l.stable)
		l.unsaved = true
	}
}
