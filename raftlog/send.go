package raftlog

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// noticeDelay is how long a bare commit notice waits for an append to ride on.
const noticeDelay = time.Millisecond

// transferContext is how the Raft library marks a vote that the leader ordered.
const transferContext = "CampaignTransfer"

// peer is another replica, as one log sees it.
type peer struct {
	id      uint16
	addr    netip.AddrPort
	heardAt time.Time
	// held is a committed index that the peer is known to have had.
	held       uint64
	catchingUp bool
	lanes      int
	nonce      uint64
	// saved is the version of the membership that it has saved.
	saved uint32

	// The leader's view, as of the last acknowledgement or tick.
	match          uint64
	behind, inStep bool
	// credit is the bytes that the leader may take on while pacing itself; movedAt is when match last grew.
	credit  int
	movedAt time.Time

	ack       *pb.Message
	notice    *pb.Message
	noticeDue time.Time
	// stalled is appends that wait for their entries to be read back, or are held for a spare follower.
	stalled []*pb.Message
	thrift  thrift
	reader  reader
}

func (l *raftLog) peer(id uint16) *peer {
	for _, p := range l.peers {
		if p.id == id {
			return p
		}
	}
	return nil
}

// meet returns the peer that sent a datagram. It may be one that joined after
// the membership known here, or one that was removed and does not know.
func (l *raftLog) meet(id uint16, addr netip.AddrPort) *peer {
	p := l.peer(id)
	if p == nil {
		p = l.addPeer(id, addr)
	}
	p.heardAt = l.now
	return p
}

// maxPeers leaves room for as many strangers as members.
const maxPeers = 2 * wire.MaxMembers

func (l *raftLog) addPeer(id uint16, addr netip.AddrPort) *peer {
	if len(l.peers) >= maxPeers {
		l.peers = slices.DeleteFunc(l.peers, func(p *peer) bool {
			_, member := l.members.Find(p.id)
			return !member
		})
	}
	p := &peer{id: id, addr: addr}
	l.peers = append(l.peers, p)
	return p
}

func (l *raftLog) step(m *pb.Message) {
	if l.admits(m) {
		// Raft refuses only messages that it is right to lose, such as a stranger's response.
		_ = l.raft.Step(m)
	}
}

// dispatch routes a message from Raft.
func (l *raftLog) dispatch(m *pb.Message) {
	if m.GetTo() == uint64(l.cfg.Self) {
		l.step(m)
		return
	}
	if j := &l.journal; j.saving != 0 {
		if len(j.muted) < maxMuted {
			j.muted = append(j.muted, m)
		}
		return
	}
	p := l.peer(uint16(m.GetTo()))
	switch kind := m.GetType(); {
	case p == nil || l.retracts(m):
	case kind == pb.MsgPreVote && !l.fitToLead():
		// Its timer must run, so that it stops defending a dead leader; but it must not win.
	case kind == pb.MsgAppResp && !m.GetReject():
		if p.ack == nil || m.GetTerm() != p.ack.GetTerm() || m.GetIndex() > p.ack.GetIndex() {
			p.ack = m // one acknowledgement a round covers the rest
		}
	case kind == pb.MsgApp && len(m.Entries) == 0:
		if p.notice == nil {
			p.noticeDue = l.now.Add(noticeDelay)
		}
		p.thrift.hold(l.now, 0)
		p.notice = m
	case kind == pb.MsgApp:
		p.notice = nil
		if len(p.stalled) > 0 && p.stalled[len(p.stalled)-1].GetIndex() >= m.GetIndex() {
			p.stalled = nil // Raft has gone back
		}
		if p.thrift.hold(l.now, len(m.Entries[0].Data)) || len(p.stalled) > 0 || !l.sendEntry(p, m) {
			p.stalled = append(p.stalled, m)
		}
	case kind == pb.MsgHeartbeat && len(m.Context) > 0 && p.thrift.hold(l.now, 0):
		p.thrift.heartbeat = m // an answer to the last confirms the reads of all
	case kind == pb.MsgHeartbeat:
		l.sendHeartbeat(p, m)
	default:
		l.send(p, wire.KindRaft, l.encode(p, m), nil)
	}
}

func (l *raftLog) sendHeartbeat(p *peer, m *pb.Message) {
	p.thrift.heartbeats.start(l.now, 0)
	l.send(p, wire.KindRaft, l.encode(p, m), nil)
}

func (l *raftLog) flushPeer(p *peer) {
	if p.thrift.holding(l.now) {
		return
	}
	if m := p.thrift.heartbeat; m != nil {
		p.thrift.heartbeat = nil
		l.sendHeartbeat(p, m)
	}
	for len(p.stalled) > 0 && l.sendEntry(p, p.stalled[0]) {
		p.stalled = p.stalled[1:]
	}
	if p.ack != nil {
		l.sendSmall(p, l.encode(p, p.ack), nil)
		p.ack = nil
	}
	if p.notice != nil && !l.now.Before(p.noticeDue) {
		// Behind stalled appends it would only be rejected.
		if len(p.stalled) == 0 {
			l.sendAppend(p, l.encode(p, p.notice), nil)
		}
		p.notice = nil
	}
}

func (l *raftLog) encode(p *peer, m *pb.Message) wire.Peer {
	w := wire.Peer{
		Type: uint8(m.GetType()), Term: m.GetTerm(), Index: m.GetIndex(), LogTerm: m.GetLogTerm(),
		Commit: m.GetCommit(), Aux: m.GetRejectHint(), Heard: p.held,
	}
	if m.GetType() == pb.MsgHeartbeat {
		w.LogTerm = l.store.term(w.Commit)
	}
	if m.GetReject() {
		w.Flags |= wire.PeerReject
	}
	if l.forgetful() {
		w.Flags |= wire.PeerCatchUp
	}
	if string(m.Context) == transferContext {
		w.Flags |= wire.PeerTransfer
	} else if len(m.Context) > 0 {
		w.Aux = binary.LittleEndian.Uint64(m.Context)
	}
	return w
}

// sendEntry sends an append, or reports false if its entry is not at hand yet.
func (l *raftLog) sendEntry(p *peer, m *pb.Message) bool {
	index, term := m.Entries[0].GetIndex(), m.Entries[0].GetTerm()
	if m.GetTerm() != l.state.Term || index <= l.store.base() || l.store.term(index) != term {
		return true // overtaken while it waited
	}
	e := l.load(&p.reader, index)
	if e == nil {
		return false
	}
	w := l.encode(p, m)
	w.Aux, w.Sum, w.Chunks = term, e.sum, 1
	if e.flags&flagMembers != 0 {
		w.Flags |= wire.PeerMembers
	}
	p.thrift.appends.start(l.now, index)
	l.sendAppend(p, w, e.Spans)
	return true
}

func (l *raftLog) sendAppend(p *peer, w wire.Peer, spans []nvm.Span) {
	// A bundle goes to another port, so it could overtake an append that is still on its way.
	if p.match == w.Index {
		l.sendSmall(p, w, spans)
	} else {
		l.sendChunks(p, wire.KindRaft, w, spans)
	}
}

// sendSmall lets a message join a bundle, so that a gang costs as few datagrams
// as one entry. Heartbeats never do: they are what tests each log's own link.
func (l *raftLog) sendSmall(p *peer, w wire.Peer, spans []nvm.Span) {
	if p.lanes == 0 || !l.cfg.Host.Bundle(p.addr, p.id, p.lanes, w, spans) {
		l.sendChunks(p, wire.KindRaft, w, spans)
	}
}

// sendChunks sends spans in as few datagrams as hold them, each behind a header of its own.
func (l *raftLog) sendChunks(p *peer, kind wire.Kind, w wire.Peer, spans []nvm.Span) {
	limit := wire.MaxChunk(l.cfg.MTU)
	w.Chunks = max(uint8(countDatagrams(spans, limit)), w.Chunks)
	for ; w.Chunk < max(w.Chunks, 1); w.Chunk++ {
		n := fit(spans, limit)
		l.send(p, kind, w, spans[:n])
		spans = spans[n:]
	}
}

func (l *raftLog) send(p *peer, kind wire.Kind, w wire.Peer, spans []nvm.Span) {
	l.head = w.Append(wire.Begin(l.head))
	l.transmit(p, kind, spans)
}

func (l *raftLog) transmit(p *peer, kind wire.Kind, spans []nvm.Span) {
	l.cfg.Host.Send(p.addr, wire.Header{Kind: kind, Log: l.cfg.Log, From: l.cfg.Self, To: p.id}, l.head, spans)
}
