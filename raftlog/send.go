package raftlog

import (
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
	"github.com/eyewall-io/eyewall/raftlog/internal/peers"
	"github.com/eyewall-io/eyewall/raftlog/internal/transport"
)

// dispatch sends, queues or drops a message from the library.
func (l *raftLog) dispatch(m *pb.Message) {
	if m.GetTo() == uint64(l.cfg.Self) {
		l.step(m)
		return
	}
	if l.gate.Hold(m) {
		return
	}
	p := l.peers.Get(uint16(m.GetTo()))
	switch kind := m.GetType(); {
	case p == nil || !l.rejoin.MaySend(m.GetTerm()):
	case l.chain != nil && l.chainCarries(m):
	case kind == pb.MsgPreVote && !l.mayCampaign():
		// The campaign is dropped here, and the election timer is left to run. With
		// the timer stopped, the replica would refuse votes in favour of a dead leader.
	case kind == pb.MsgAppResp && !m.GetReject():
		p.QueueAck(m)
	case kind == pb.MsgApp && len(m.Entries) == 0:
		p.QueueNotice(l.now, m)
	case kind == pb.MsgApp:
		if !p.OfferAppend(l.now, m) || !l.sendEntry(p, m) {
			p.QueueAppend(m)
		}
	case kind == pb.MsgHeartbeat:
		if !p.HoldHeartbeat(l.now, m) {
			l.sendHeartbeat(p, m)
		}
	default:
		l.sender.Send(&p.Route, wire.KindRaft, l.encode(p, m))
	}
}

// flush sends a peer the queued messages that are due, at the end of a round.
func (l *raftLog) flush(p *peers.Peer) {
	if !p.StartFlush(l.now) {
		return
	}
	if m := p.TakeHeartbeat(); m != nil {
		l.sendHeartbeat(p, m)
	}
	for m := p.NextAppend(); m != nil && l.sendEntry(p, m); m = p.NextAppend() {
		p.PopAppend()
	}
	if m := p.TakeAck(); m != nil {
		l.sender.BundleRaft(&p.Route, l.encode(p, m), nil)
	}
	if m := p.TakeNotice(l.now); m != nil {
		l.sendAppend(p, l.encode(p, m), nil)
	}
}

func (l *raftLog) encode(p *peers.Peer, m *pb.Message) wire.Peer {
	w := transport.Encode(m)
	if m.GetType() == pb.MsgHeartbeat {
		w.LogTerm = l.store.TermAt(w.Commit)
	}
	return l.sign(p, w)
}

// sign puts in a message for p what replicas need to notice lost state.
func (l *raftLog) sign(p *peers.Peer, w wire.Peer) wire.Peer {
	w.Heard = p.Held()
	if w.Flags &^= wire.PeerCatchUp; l.rejoin.Rejoining() {
		w.Flags |= wire.PeerCatchUp
	}
	return w
}

// sendHeartbeat never uses a bundle, because heartbeats are what tests each log's own link.
func (l *raftLog) sendHeartbeat(p *peers.Peer, m *pb.Message) {
	p.SentHeartbeat(l.now)
	l.sender.Send(&p.Route, wire.KindRaft, l.encode(p, m))
}

// sendEntry sends an append, or reports false if its entry is not in memory yet.
func (l *raftLog) sendEntry(p *peers.Peer, m *pb.Message) (done bool) {
	index, term := m.Entries[0].GetIndex(), m.Entries[0].GetTerm()
	if m.GetTerm() != l.state.Term || index <= l.store.Base() || l.store.TermAt(index) != term {
		return true // while it waited, the term ended or the entry was trimmed or replaced
	}
	e := l.load(&p.Reader, index)
	if e == nil {
		return false
	}
	w := l.encode(p, m)
	w.Aux, w.Sum, w.Chunks = term, e.Sum, 1
	if e.Flags&payload.FlagMembers != 0 {
		w.Flags |= wire.PeerMembers
	}
	p.SentEntry(l.now, index)
	l.sendAppend(p, w, e.Spans)
	return true
}

func (l *raftLog) sendAppend(p *peers.Peer, w wire.Peer, spans []nvm.Span) {
	// A bundle goes to another port and could overtake an earlier append, so it is used only when none is in flight.
	if p.Match() == w.Index {
		l.sender.BundleRaft(&p.Route, w, spans)
	} else {
		l.sender.SendRaft(&p.Route, w, spans)
	}
}
