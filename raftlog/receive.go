package raftlog

import (
	"net/netip"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
	"github.com/eyewall-io/eyewall/raftlog/internal/peers"
	"github.com/eyewall-io/eyewall/raftlog/internal/transport"
)

// longLog is the length above which a new member starts from a checkpoint,
// which it copies far faster than it could replay the log.
const longLog = 256

func (l *raftLog) Receive(now time.Time, from netip.AddrPort, h wire.Header, body nvm.Span) error {
	l.now = now
	if h.From == 0 || h.From == l.cfg.Self {
		return wire.ErrMalformed
	}
	if h.Kind == wire.KindPulse {
		pulse, err := wire.ParsePulse(body.Data)
		if err == nil {
			l.onPulse(l.peers.HeardFrom(now, h.From, from), &pulse)
		}
		return err
	}
	w, chunk, err := wire.ParsePeer(body.Data)
	if err != nil {
		return err
	}
	p := l.peers.HeardFrom(now, h.From, from)
	switch h.Kind {
	case wire.KindRaft:
		return l.onRaft(p, w, nvm.Span{Buffer: body.Buffer, Data: chunk}, false)
	case wire.KindFetch:
		l.onFetch(p, w)
	case wire.KindCopy:
		l.onCopy(p, w, chunk)
	default:
		return wire.ErrMalformed
	}
	return nil
}

func (l *raftLog) ReceiveBundled(now time.Time, from uint16, m *wire.Bundled, buffer nvm.Buffer) error {
	// A bundle comes from another log's port, so it cannot give the address of an unknown peer.
	p := l.peers.Get(from)
	if p == nil {
		return nil
	}
	l.now = now
	return l.onRaft(p, m.Peer, nvm.Span{Buffer: buffer, Data: m.Data}, true)
}

// onRaft passes a message to the library, unless it is one that the library would wrongly trust.
func (l *raftLog) onRaft(p *peers.Peer, w wire.Peer, chunk nvm.Span, bundled bool) error {
	if w.Term == 0 {
		return wire.ErrMalformed // Raft would take it for a local message
	}
	p.SetRejoining(w.Flags&wire.PeerCatchUp != 0)
	if l.checkHeld(p, w.Heard); l.rejoin.Asking() {
		if pb.MessageType(w.Type) == pb.MsgHeartbeat {
			l.rejoin.HeardLeader(l.now)
		}
		return nil
	}
	switch pb.MessageType(w.Type) {
	case pb.MsgApp:
		l.onAppend(p, w, chunk)
		return nil
	case wire.TypeRelay, wire.TypeMark:
		l.onRelay(p, w, chunk, bundled)
		return nil
	case wire.TypeMarkSeen:
		l.onMarkSeen(p, w)
		return nil
	case pb.MsgAppResp:
		l.onAck(p, w)
		return nil
	case pb.MsgHeartbeat:
		// Raft takes the leader's word that this log matches up to the commit index. After a
		// rollback the log may be shorter, or hold replaced entries, which would be executed.
		if w.LogTerm == 0 {
			w.Commit = 0 // the leader has trimmed that entry, so there is no telling
		} else if w.Term >= l.state.Term && w.Commit > l.commit {
			if l.drive(); l.store.TermAt(w.Commit) != w.LogTerm {
				l.onLostState(p, w.Commit)
				return nil
			}
		}
	case pb.MsgPreVoteResp:
		// Raft would count a grant from an earlier campaign, when this replica was still fit to lead.
		if l.drive(); w.Flags&wire.PeerReject == 0 && (w.Term != l.state.Term+1 || !l.mayCampaign()) {
			return nil
		}
	case pb.MsgTimeoutNow:
		if l.drive(); !l.mayCampaign() {
			return nil
		}
	case pb.MsgTransferLeader:
		// A follower would pass it on, and Raft panics at sending one that has a term.
		if l.drive(); l.Leads() && w.Term == l.state.Term {
			l.Transfer(p.ID)
		}
		return nil
	case pb.MsgHeartbeatResp:
		p.OnHeartbeatAnswer(l.now)
	case pb.MsgVote, pb.MsgPreVote, pb.MsgVoteResp:
	default:
		return wire.ErrMalformed
	}
	l.step(transport.Decode(p.ID, l.cfg.Self, w))
	return nil
}

func (l *raftLog) onAppend(p *peers.Peer, w wire.Peer, chunk nvm.Span) {
	if w.Flags&wire.PeerTrimmed != 0 {
		if l.drive(); w.Term >= l.state.Term && l.store.TermAt(w.Index) != w.LogTerm {
			l.leaderTrimmed = w.Index
		}
	}
	if w.Chunks == 0 { // it carries no entry
		l.step(transport.Decode(p.ID, l.cfg.Self, w))
		return
	}
	if l.store.Last() == 0 && w.Commit > longLog && !l.members.Votes(l.cfg.Self) {
		l.leaderTrimmed = 1 // so the replica asks for a checkpoint, and any will do
		return
	}
	if !l.roomToFollow() {
		return // the leader sends it again after a heartbeat
	}
	spans, whole := l.assembler.Add(&w, chunk, l.store.Last()+1)
	if !whole {
		return
	}
	var flags uint8
	if w.Flags&wire.PeerMembers != 0 {
		flags = payload.FlagMembers
	}
	e := l.store.Stage(w.Index+1, w.Aux, spans, w.Sum, flags)
	m := transport.Decode(p.ID, l.cfg.Self, w)
	m.Entries = []*pb.Entry{{Index: &e.Index, Term: &e.Term, Data: payload.Descriptor(len(spans))}}
	l.step(m)
}

func (l *raftLog) onAck(p *peers.Peer, w wire.Peer) {
	if l.chain != nil && l.chainTakes(p, w) {
		return
	}
	deposed := l.Leads() && w.Term > l.state.Term
	if l.Leads() && w.Term == l.state.Term && w.Flags&wire.PeerReject == 0 {
		p.OnAck(l.now, w.Index, l.commit, l.store.StoredSize)
	}
	l.step(transport.Decode(p.ID, l.cfg.Self, w))
	if deposed && p.Rejoining() {
		// The peer needed a new term, not a new leader, so campaign without the usual wait.
		if l.drive(); !l.Leads() && l.mayCampaign() {
			l.step(&pb.Message{Type: pb.MsgTimeoutNow.Enum()})
		}
	}
}
