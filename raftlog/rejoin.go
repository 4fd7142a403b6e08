package raftlog

import (
	"fmt"
	"slices"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// A replica that may have forgotten a vote or an acknowledgement rejoins in two
// steps, both recorded in meta/:
//
//  1. Asking. It takes no part in Raft until every other voter has told it its
//     term. Its floor is a leap above the highest: it can have promised nothing there.
//  2. Catching up. It moves past the floor, which deposes the leader and so voids
//     its old acknowledgements and the leader's idea of its log. It follows, but
//     does not vote until it holds a committed entry from above the floor. That
//     entry's leader was elected without it, and so had all that was committed.
//
// Anything said to it or by it before the loss may still be delivered, so what
// keeps it out of elections is a check on every message: see admits and retracts.

// termLeap covers a vote in a term that no answer shows: the candidate may have lost
// state too, at any time, or not be a voter in the membership known here. A candidate
// gains one term an election timeout, so none can have run this far ahead unheard.
const termLeap = 1 << 32

type rejoin struct {
	// nonce tells fresh answers from those to an earlier life.
	nonce   uint64
	answers []answer
	// stuck says that too few voters remember, and ledAt when a leader was last heard.
	stuck bool
	ledAt time.Time
	// owed is the highest committed index that a peer remembers this replica holding.
	owed uint64
}

type answer struct {
	from      uint16
	term      uint64
	forgetful bool
}

// forgetful reports whether the replica is yet to make up for lost state.
func (l *raftLog) forgetful() bool { return l.state.Asking || l.state.Floor != 0 }

// amnesia reports whether waiting is hopeless. Under a leader, the others may yet catch up.
func (l *raftLog) amnesia() bool {
	return l.state.Asking && l.rejoin.stuck && l.now.Sub(l.rejoin.ledAt) > 2*l.cfg.ElectionTimeout
}

// Forget starts over even while catching up: that floor may itself have been rolled back.
func (l *raftLog) Forget() {
	l.state.Asking, l.state.Held, l.unsaved = true, 0, true
	l.rejoin = rejoin{nonce: wire.Random(), ledAt: l.now}
	for _, p := range l.peers {
		p.ack = nil
	}
	l.drive()
	l.raise(l.state.Term + 1)
}

// admits reports whether Raft may see a message, a peer's or its own. Raft keeps
// a forgetful replica's election timer running, so that it stops defending a dead
// leader, and would take any grant, however old, as leave to stand and vote for itself.
func (l *raftLog) admits(m *pb.Message) bool {
	switch m.GetType() {
	case pb.MsgVote, pb.MsgPreVote, pb.MsgVoteResp, pb.MsgPreVoteResp, pb.MsgTimeoutNow:
		return !l.forgetful()
	default:
		return true
	}
}

// retracts reports whether a message that waited for the disk dates from before the loss was noticed.
func (l *raftLog) retracts(m *pb.Message) bool {
	return l.state.Asking || m.GetTerm() <= l.state.Floor
}

// raise moves Raft to a higher term, as a follower of nobody.
func (l *raftLog) raise(term uint64) {
	l.step(&pb.Message{Type: pb.MsgForgetLeader.Enum(), Term: &term})
	l.drive()
}

// lacks reports whether index is beyond the log, counting what Raft has just accepted.
func (l *raftLog) lacks(index uint64) bool {
	if index > l.store.last {
		l.drive()
	}
	return index > l.store.last
}

// holds reports whether the log has an entry, counting what Raft has just accepted.
func (l *raftLog) holds(index, term uint64) bool {
	l.drive()
	return l.store.term(index) == term
}

// checkHeard notices a folder that was rolled back as a whole, which looks sound from inside.
func (l *raftLog) checkHeard(p *peer, heard uint64) {
	if l.forgetful() {
		l.rejoin.owed = max(l.rejoin.owed, heard)
	} else if l.lacks(heard) {
		l.forget(p, heard)
	}
}

func (l *raftLog) forget(witness *peer, index uint64) {
	l.cfg.Logger.Warn("this replica has lost entries that it acknowledged; it will not vote until it has caught up",
		"witness", witness.id, "acknowledged", index, "last", l.store.last)
	l.cfg.Host.Forgot() // first, so that one write of meta/ marks every log
	l.Forget()
}

// pulse runs each tick.
func (l *raftLog) pulse() {
	if l.state.Asking {
		l.weighAnswers()
	}
	if l.state.Asking || l.ticks%(electionTicks/2) == 1 {
		for _, p := range l.peers {
			if _, member := l.members.Find(p.id); member {
				l.sendPulse(p, l.state.Asking)
			}
		}
	}
}

func (l *raftLog) sendPulse(p *peer, asking bool) {
	pulse := wire.Pulse{
		Asking: asking, Forgetful: l.forgetful(), Nonce: l.rejoin.nonce, Echo: p.nonce,
		Term: l.state.Term, Held: l.stable, Heard: p.held, Members: l.members, Saved: l.saved >= l.members.Version,
		Lanes: uint8(l.cfg.Lanes), MaxLevel: l.cfg.MaxLevel,
	}
	l.head = pulse.Append(wire.Begin(l.head))
	l.transmit(p, wire.KindPulse, nil)
}

func (l *raftLog) onPulse(p *peer, pulse wire.Pulse) {
	l.drive()
	p.nonce, p.held = pulse.Nonce, max(p.held, pulse.Held)
	p.lanes = int(pulse.Lanes)
	p.catchingUp = p.catchingUp || pulse.Forgetful
	l.checkHeard(p, pulse.Heard)
	l.hearMembers(pulse.Members)
	if pulse.Saved {
		p.saved = pulse.Members.Version
	}
	// A removed replica is sent no pulses unasked, and waits for one before it goes.
	_, member := l.members.Find(p.id)
	if pulse.Asking || pulse.Members.Version < l.members.Version || !member && l.members.Votes(l.cfg.Self) {
		l.sendPulse(p, false)
	}
	if r := &l.rejoin; l.state.Asking && pulse.Echo == r.nonce {
		r.answers = slices.DeleteFunc(r.answers, func(a answer) bool { return a.from == p.id })
		r.answers = append(r.answers, answer{p.id, pulse.Term, pulse.Forgetful})
		l.weighAnswers()
	}
}

func (l *raftLog) weighAnswers() {
	r := &l.rejoin
	floor, sound := l.state.Term, 0
	for _, m := range l.members.List {
		if m.Learner || m.ID == l.cfg.Self {
			continue
		}
		// Not just a quorum: any voter might be a candidate that holds a forgotten vote.
		i := slices.IndexFunc(r.answers, func(a answer) bool { return a.from == m.ID })
		if i < 0 {
			return
		}
		floor = max(floor, r.answers[i].term)
		if !r.answers[i].forgetful {
			sound++
		}
	}
	// Those that remember must be a quorum: moving on deposes the leader, and only they can elect the next.
	voters := l.members.Voters()
	if r.stuck = sound <= voters/2; r.stuck {
		// A change that is in the log may have added peers, whose pulses will say so.
		if voters == 1 && l.members.Votes(l.cfg.Self) && len(l.changes) == 0 {
			l.err = fmt.Errorf("log %d: %w", l.cfg.Log, consensus.ErrAmnesia)
		}
		return
	}
	l.state.Asking, l.state.Floor, l.unsaved = false, floor+termLeap, true
	l.raise(l.state.Floor + 1)
}

func (l *raftLog) checkCaughtUp() {
	if l.state.Floor != 0 && !l.state.Asking && l.store.term(l.stable) > l.state.Floor && l.stable >= l.rejoin.owed {
		l.cfg.Logger.Info("caught up; voting again", "index", l.stable)
		l.state.Floor, l.unsaved = 0, true
	}
}
