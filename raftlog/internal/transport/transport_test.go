package transport

import (
	"bytes"
	"net/netip"
	"testing"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
)

const mtu = 1500

// network records datagrams, and bundles only what has no payload.
type network struct {
	datagrams [][]byte
	bundled   int
}

func (n *network) Send(_ netip.AddrPort, _ wire.Header, head []byte, spans []nvm.Span) {
	n.datagrams = append(n.datagrams, append(bytes.Clone(head), payload.Join(spans)...))
}

func (n *network) Bundle(_ netip.AddrPort, _ uint16, _ int, _ wire.Peer, spans []nvm.Span) bool {
	if spans == nil {
		n.bundled++
	}
	return spans == nil
}

func TestMessagesSurviveTheWire(t *testing.T) {
	n := func(x uint64) *uint64 { return &x }
	for _, m := range []*pb.Message{
		{Type: pb.MsgApp.Enum(), Term: n(3), Index: n(9), LogTerm: n(2), Commit: n(8)},
		{Type: pb.MsgAppResp.Enum(), Term: n(3), Index: n(9), Reject: new(true), RejectHint: n(4)},
		{Type: pb.MsgVote.Enum(), Term: n(3), Context: []byte(transferContext)},
		{Type: pb.MsgHeartbeat.Enum(), Term: n(3), Context: []byte{1, 2, 0, 0, 0, 0, 0, 0}},
		{Type: pb.MsgHeartbeatResp.Enum(), Term: n(3)},
	} {
		got := Decode(1, 2, Encode(m))
		if got.GetFrom() != 1 || got.GetTo() != 2 || got.GetType() != m.GetType() || got.GetTerm() != m.GetTerm() ||
			got.GetIndex() != m.GetIndex() || got.GetLogTerm() != m.GetLogTerm() || got.GetCommit() != m.GetCommit() ||
			got.GetReject() != m.GetReject() || m.GetReject() && got.GetRejectHint() != m.GetRejectHint() ||
			!bytes.Equal(got.Context, m.Context) {
			t.Errorf("sent %v, received %v", m, got)
		}
	}
}

func TestALargePayloadGoesInNumberedChunks(t *testing.T) {
	for size, want := range map[int]int{0: 1, wire.MaxChunk(mtu): 1, 2*wire.MaxChunk(mtu) + 1: 3} {
		var net network
		s, sent := NewSender(&net, 0, 1, mtu), bytes.Repeat([]byte("abcdefg"), size)[:size]
		s.SendCopy(&Route{ID: 2}, 5, 3, sent)
		var received []byte
		for i, datagram := range net.datagrams {
			w, chunk, err := wire.ParsePeer(datagram[wire.HeaderSize:])
			if err != nil || int(w.Chunk) != i || int(w.Chunks) != want || len(datagram) > wire.MaxDatagram(mtu) {
				t.Errorf("size %d: datagram %d has %d bytes and header %+v, %v", size, i, len(datagram), w, err)
			}
			received = append(received, chunk...)
		}
		if len(net.datagrams) != want || !bytes.Equal(received, sent) {
			t.Errorf("size %d: %d bytes came in %d datagrams", size, len(received), len(net.datagrams))
		}
	}
}

func TestWhatCannotBeBundledGoesAlone(t *testing.T) {
	var net network
	s := NewSender(&net, 0, 1, mtu)
	s.BundleRaft(&Route{Lanes: 2}, wire.Peer{}, nil)
	s.BundleRaft(&Route{}, wire.Peer{}, nil)
	s.BundleRaft(&Route{Lanes: 2}, wire.Peer{}, []nvm.Span{{Data: []byte("too large")}})
	if net.bundled != 1 || len(net.datagrams) != 2 {
		t.Errorf("%d messages were bundled and %d sent alone, want 1 and 2", net.bundled, len(net.datagrams))
	}
}
