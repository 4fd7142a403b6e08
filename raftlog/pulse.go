package raftlog

import (
	"go.etcd.io/raft/v3"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/raftlog/internal/peers"
)

// In Raft, a follower talks only to its leader. Pulses pass between all members, whoever
// leads, so that a replica learns of lost state or a newer membership even with no leader.
// They also carry a rejoining replica's question about terms, and the answers.

func (l *raftLog) tickPulses() {
	if l.rejoin.Asking() {
		l.weighAnswers()
	}
	if l.ticks%pulseTicks == 1 {
		l.lagging, l.stableAtPulse = l.cfg.Host.Executed() < l.stableAtPulse, l.stable
	}
	if l.rejoin.Asking() || l.ticks%pulseTicks == 1 {
		for _, p := range l.peers.All() {
			if l.members.Has(p.ID) {
				l.sendPulse(p, l.rejoin.Asking())
			}
		}
	}
}

func (l *raftLog) sendPulse(p *peers.Peer, asking bool) {
	pulse := wire.Pulse{
		AskingTerms: asking, Rejoining: l.rejoin.Rejoining(), Nonce: l.rejoin.Nonce(), Echo: p.Nonce(),
		Term: l.state.Term, Held: l.stable, Heard: p.Held(), Members: l.members.Current(), Saved: l.members.Saved(),
		Lanes: uint8(l.cfg.Lanes), MaxLevel: l.cfg.MaxLevel,
	}
	l.describeStore(&pulse)
	l.sender.SendPulse(&p.Route, &pulse)
}

func (l *raftLog) onPulse(p *peers.Peer, pulse *wire.Pulse) {
	l.drive()
	p.OnPulse(pulse)
	l.checkHeld(p, pulse.Heard)
	// A leader or a candidate must not take a membership from outside its log.
	// It would count the votes and acknowledgements that it has under new rules.
	if (l.role == raft.StateFollower || l.role == raft.StatePreCandidate) && pulse.Members.Voters() > 0 {
		l.adopt(pulse.Members)
	}
	// A removed replica gets no regular pulses, and does not stop until it has had an answer.
	removed := !l.members.Has(p.ID) && l.members.Votes(l.cfg.Self)
	if pulse.AskingTerms || pulse.Members.Version < l.members.Current().Version || removed {
		l.sendPulse(p, false)
	}
	if l.rejoin.Answer(p.ID, pulse) {
		l.weighAnswers()
	}
}
