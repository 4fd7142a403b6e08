package sim

import (
	"testing"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A new leader asks for its confirmation only once, as this raw client does for its read.
func TestAConfirmationOutlivesTheLastPeer(t *testing.T) {
	s := newScene(t, shape{replicas: 2, logs: 1})
	s.write(put("key", "value")).wait()
	s.settle()
	g, op := s.newRawClient(), get("key")
	cookie := wire.AppendCookie(nil, g.hello(s.a).Cookie)
	s.net.cut(ofKind(wire.KindRaft), func(d *datagram) bool {
		m, _, _ := wire.ParsePeer(d.data[wire.HeaderSize:])
		return m.Type == uint8(pb.MsgHeartbeatResp)
	})
	query := (&wire.Query{Consistency: wire.Linearizable, Mask: 1, Ops: op.Append(nil)}).Append(nil)
	if g.send(s.a, wire.KindRead, (&wire.Fragment{ID: 1, Total: len(query), Count: 1, Data: query}).Append(cookie)); g.heard() != 0 {
		t.Fatal("the read was answered with no quorum")
	}
	s.change(s.a, engine.Change{Remove: s.others(s.a)[0].id})
	s.await("the read's answer", func() bool { return len(g.port.inbox) > 0 && ofKind(wire.KindReply)(g.port.inbox[0]) })
}
