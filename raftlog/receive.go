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

// assembly is an entry of which some chunks have come. It outlives the append
// that began it, so that retransmissions add up on a lossy link.
type assembly struct {
	index, term uint64
	spans       []nvm.Span
	missing     int
}

func (l *raftLog) Receive(now time.Time, from netip.AddrPort, h wire.Header, body nvm.Span) error {
	l.now = now
	if h.From == 0 || h.From == l.cfg.Self {
		return wire.ErrMalformed
	}
	if h.Kind == wire.KindPulse {
		pulse, err := wire.ParsePulse(body.Data)
		if err == nil {
			l.onPulse(l.meet(h.From, from), pulse)
		}
		return err
	}
	w, chunk, err := wire.ParsePeer(body.Data)
	if err != nil {
		return err
	}
	p := l.meet(h.From, from)
	switch h.Kind {
	case wire.KindRaft:
		return l.onRaft(p, w, nvm.Span{Buffer: body.Buffer, Data: chunk})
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
	// A bundle comes from another log's port, and so cannot introduce a stranger.
	p := l.peer(from)
	if p == nil {
		return nil
	}
	l.now = now
	return l.onRaft(p, m.Peer, nvm.Span{Buffer: buffer, Data: m.Data})
}

// message is a pb.Message and its fields in one allocation.
type message struct {
	pb.Message
	kind     pb.MessageType
	from, to uint64
	reject   bool
	fields   wire.Peer
}

func (l *raftLog) decode(p *peer, w wire.Peer) *pb.Message {
	m := &message{kind: pb.MessageType(w.Type), from: uint64(p.id), to: uint64(l.cfg.Self), reject: w.Flags&wire.PeerReject != 0, fields: w}
	m.Type, m.From, m.To, m.Reject = &m.kind, &m.from, &m.to, &m.reject
	m.Term, m.Index, m.LogTerm, m.Commit, m.RejectHint = &m.fields.Term, &m.fields.Index, &m.fields.LogTerm, &m.fields.Commit, &m.fields.Aux
	switch {
	case w.Flags&wire.PeerTransfer != 0:
		m.Context = []byte(transferContext)
	case w.Aux != 0 && (m.kind == pb.MsgHeartbeat || m.kind == pb.MsgHeartbeatResp):
		m.Context = binary.LittleEndian.AppendUint64(nil, w.Aux)
	}
	return &m.Message
}

func (l *raftLog) onRaft(p *peer, w wire.Peer, chunk nvm.Span) error {
	if w.Term == 0 {
		return wire.ErrMalformed // Raft would take it for a local message
	}
	p.catchingUp = w.Flags&wire.PeerCatchUp != 0
	if l.checkHeard(p, w.Heard); l.state.Asking {
		if pb.MessageType(w.Type) == pb.MsgHeartbeat {
			l.rejoin.ledAt = l.now
		}
		return nil
	}
	switch pb.MessageType(w.Type) {
	case pb.MsgApp:
		l.onAppend(p, w, chunk)
		return nil
	case pb.MsgAppResp:
		l.onAck(p, w)
		return nil
	case pb.MsgHeartbeat:
		// Raft takes the leader's word that this log matches up to the commit index.
		// After a rollback it may be shorter, or hold entries that were replaced.
		if w.LogTerm == 0 {
			w.Commit = 0 // the leader has trimmed that entry, so there is no telling
		} else if w.Term >= l.state.Term && w.Commit > l.commit && !l.holds(w.Commit, w.LogTerm) {
			l.forget(p, w.Commit)
			return nil
		}
	case pb.MsgPreVoteResp:
		// Raft would count a grant from an earlier campaign, when this replica was still fit.
		if l.drive(); w.Flags&wire.PeerReject == 0 && (w.Term != l.state.Term+1 || !l.fitToLead()) {
			return nil
		}
	case pb.MsgTimeoutNow:
		if l.drive(); !l.fitToLead() {
			return nil
		}
	case pb.MsgTransferLeader:
		// A follower would pass it on, and Raft panics at sending one that has a term.
		if l.drive(); l.Leads() && w.Term == l.state.Term {
			l.Transfer(p.id)
		}
		return nil
	case pb.MsgHeartbeatResp:
		p.thrift.heartbeats.stop(l.now, 0)
	case pb.MsgVote, pb.MsgPreVote, pb.MsgVoteResp:
	default:
		return wire.ErrMalformed
	}
	l.step(l.decode(p, w))
	return nil
}

func (l *raftLog) onAck(p *peer, w wire.Peer) {
	deposed := l.Leads() && w.Term > l.state.Term
	if l.Leads() && w.Term == l.state.Term && w.Flags&wire.PeerReject == 0 {
		l.acknowledged(p, w.Index)
		p.thrift.appends.stop(l.now, w.Index)
		p.held = max(p.held, min(p.match, l.commit))
	}
	l.step(l.decode(p, w))
	if deposed && p.catchingUp {
		// The peer needed a new term, not a new leader: stand again without the usual wait.
		if l.drive(); !l.Leads() && l.fitToLead() {
			l.step(&pb.Message{Type: pb.MsgTimeoutNow.Enum()})
		}
	}
}

func (l *raftLog) onAppend(p *peer, w wire.Peer, chunk nvm.Span) {
	if w.Flags&wire.PeerTrimmed != 0 {
		if l.drive(); w.Term >= l.state.Term && l.store.term(w.Index) != w.LogTerm {
			l.trimmed = w.Index
		}
	}
	if w.Chunks == 0 {
		l.step(l.decode(p, w))
		return
	}
	if l.store.last == 0 && w.Commit > longLog && !l.members.Votes(l.cfg.Self) {
		l.trimmed = 1 // a newcomer copies a checkpoint far faster than it replays a log
		return
	}
	if !l.roomToFollow() {
		return // the leader sends it again after a heartbeat
	}
	spans, whole := l.assemble(w, chunk)
	if !whole {
		return
	}
	if checksum(spans) != w.Sum {
		l.release(spans)
		return
	}
	var flags uint8
	if w.Flags&wire.PeerMembers != 0 {
		flags = flagMembers
	}
	e := l.hold(spans, w.Sum, flags)
	e.Index, e.Term = w.Index+1, w.Aux
	l.staged = append(l.staged, e)
	m := l.decode(p, w)
	m.Entries = []*pb.Entry{{Index: &e.Index, Term: &e.Term, Data: descriptor(len(spans))}}
	l.step(m)
}

// longLog is the length above which a newcomer starts from a checkpoint.
const longLog = 256

// roomToFollow refuses entries only while the disk or the state machine has
// work that will free buffers. A log with neither may be what a gang waits for.
func (l *raftLog) roomToFollow() bool {
	return l.store.held < l.cfg.Share*3/4 ||
		len(l.journal.entries) == 0 && len(l.staged) == 0 && l.cfg.Host.Executed() >= l.commit
}

// assemble adds a chunk, and returns the entry's spans once it has them all.
func (l *raftLog) assemble(w wire.Peer, chunk nvm.Span) (spans []nvm.Span, whole bool) {
	if w.Chunks == 1 && len(chunk.Data) == 0 {
		return nil, true
	}
	if w.Chunks == 1 {
		l.cfg.Arena.Retain(chunk.Buffer)
		return []nvm.Span{chunk}, true
	}
	index := w.Index + 1
	i := slices.IndexFunc(l.inbound, func(a *assembly) bool {
		return a.index == index && a.term == w.Aux && len(a.spans) == int(w.Chunks)
	})
	if i < 0 {
		l.makeRoomToAssemble()
		i = len(l.inbound)
		l.inbound = append(l.inbound, &assembly{index: index, term: w.Aux, spans: make([]nvm.Span, w.Chunks), missing: int(w.Chunks)})
	}
	a := l.inbound[i]
	if a.spans[w.Chunk].Buffer == 0 {
		l.cfg.Arena.Retain(chunk.Buffer)
		a.spans[w.Chunk] = chunk
		a.missing--
	}
	if a.missing > 0 {
		return nil, false
	}
	l.inbound = slices.Delete(l.inbound, i, i+1)
	return a.spans, true
}

// makeRoomToAssemble gives up the oldest assembly, unless that is the entry
// which the log needs next.
func (l *raftLog) makeRoomToAssemble() {
	const most = 3
	if len(l.inbound) < most {
		return
	}
	i := 0
	if l.inbound[0].index == l.store.last+1 {
		i = 1
	}
	l.release(l.inbound[i].spans)
	l.inbound = slices.Delete(l.inbound, i, i+1)
}
