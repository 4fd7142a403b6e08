package raftlog

import (
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/peers"
)

// A follower passes each datagram of a chain on as it arrives, in the buffer that it arrived in. It does
// not wait for the rest of the entry, or for its own disk, and it vouches for nothing: the next follower
// checks the entry against its own log and the leader's checksum, and answers the leader itself.

// onRelay handles a relay or a mark that a peer has sent or passed on.
//
// It is taken only in this replica's own term, from which the replica knows the leader. So a relay never
// starts a term or names a leader, and one from a deposed leader goes no further. And a replica that has
// restarted hears from the leader itself first, which is how it finds out if it has lost entries.
func (l *raftLog) onRelay(from *peers.Peer, w wire.Peer, chunk nvm.Span, bundled bool) {
	if w.Term != l.state.Term || l.lead == 0 {
		l.drive() // the leader's first message may have come in this round
	}
	leader := l.peers.Get(l.lead) // nil on the leader itself
	if w.Term != l.state.Term || leader == nil || !l.rejoin.MaySend(w.Term) {
		return
	}
	l.forward(w, chunk, bundled)
	if w.Type == wire.TypeMark {
		seen := wire.Peer{Type: wire.TypeMarkSeen, Term: w.Term, Index: w.Index, Aux: uint64(from.ID)}
		l.sender.Send(&leader.Route, wire.KindRaft, l.sign(leader, seen))
		return
	}
	w.Type, w.Flags, w.LogTerm, w.Aux = uint8(pb.MsgApp), w.Flags&wire.PeerMembers, w.Term, w.Term
	l.onAppend(leader, w, chunk)
}

func (l *raftLog) forward(w wire.Peer, chunk nvm.Span, bundled bool) {
	id, rest := w.Hops().Cut()
	next := l.peers.Get(id)
	if next == nil {
		return
	}
	w.SetHops(rest)
	l.sender.Forward(&next.Route, l.sign(next, w), chunk, bundled)
	if len(chunk.Data) > 0 {
		l.forwarded++
	}
}

func (l *raftLog) onMarkSeen(p *peers.Peer, w wire.Peer) {
	if l.chain != nil && w.Term == l.chain.Term() {
		l.chain.OnMarkSeen(p.ID, uint16(w.Aux), w.Index)
	}
}
