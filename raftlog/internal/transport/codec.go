package transport

import (
	"encoding/binary"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// transferContext is how the Raft library marks a campaign that the leader ordered.
const transferContext = "CampaignTransfer"

// Encode returns the header for a message, without its entries. Any context but a
// transfer's must be the 8-byte ticket of a read.
func Encode(m *pb.Message) wire.Peer {
	w := wire.Peer{
		Type: uint8(m.GetType()), Term: m.GetTerm(), Index: m.GetIndex(), LogTerm: m.GetLogTerm(),
		Commit: m.GetCommit(), Aux: m.GetRejectHint(),
	}
	if m.GetReject() {
		w.Flags |= wire.PeerReject
	}
	if string(m.Context) == transferContext {
		w.Flags |= wire.PeerTransfer
	} else if len(m.Context) > 0 {
		w.Aux = binary.LittleEndian.Uint64(m.Context)
	}
	return w
}

// message is a pb.Message and the fields that it points to, in one allocation.
type message struct {
	pb.Message
	kind     pb.MessageType
	from, to uint64
	reject   bool
	fields   wire.Peer
}

// Decode reverses Encode.
func Decode(from, to uint16, w wire.Peer) *pb.Message {
	m := &message{kind: pb.MessageType(w.Type), from: uint64(from), to: uint64(to), reject: w.Flags&wire.PeerReject != 0, fields: w}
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
