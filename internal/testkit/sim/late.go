package sim

import (
	"slices"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// These faults deliver datagrams long after they were sent: in another term, to
// another process, or after the sender or the receiver has lost its state.

const (
	// lateTimeouts is how many election timeouts late a held datagram may be.
	lateTimeouts = 40
	// maxLate bounds the datagrams that one fault delivers.
	maxLate = 200
	// keptOfEach is how many datagrams of each class the archive keeps.
	keptOfEach = 3
)

func ofKind(kind wire.Kind) filter { return func(d *datagram) bool { return d.kind() == kind } }

func raftMessage(kinds ...pb.MessageType) filter {
	return func(d *datagram) bool {
		m, _, ok := d.peer(wire.KindRaft)
		return ok && slices.Contains(kinds, pb.MessageType(m.Type))
	}
}

// archive keeps the last few datagrams of each class that each replica was sent, so that a rare one,
// such as a vote, is not crowded out by heartbeats.
type archive struct {
	byClass map[datagramClass]*[]*datagram
	// byReceiver lists the same slices in a fixed order, so that a seed replays.
	byReceiver map[uint16][]*[]*datagram
}

type datagramClass struct {
	from     uint16
	to       endpoint
	kind     wire.Kind
	raftType uint8
}

func newArchive() *archive {
	return &archive{map[datagramClass]*[]*datagram{}, map[uint16][]*[]*datagram{}}
}

func (a *archive) add(d *datagram) {
	if d.to.node >= firstClient {
		return
	}
	m, _, _ := d.peer(wire.KindRaft)
	s := datagramClass{min(d.from.node, firstClient), d.to, d.kind(), m.Type}
	recent := a.byClass[s]
	if recent == nil {
		recent = new([]*datagram)
		a.byClass[s], a.byReceiver[d.to.node] = recent, append(a.byReceiver[d.to.node], recent)
	}
	if len(*recent) == keptOfEach {
		*recent = slices.Delete(*recent, 0, 1)
	}
	*recent = append(*recent, d)
}

func (a *archive) sentTo(node uint16) (sent []*datagram) {
	for _, recent := range a.byReceiver[node] {
		sent = append(sent, *recent...)
	}
	return sent
}

// deliverLate delivers some datagrams, each at a time of its own within a span.
func (n *nemesis) deliverLate(span time.Duration, datagrams []*datagram) {
	for _, i := range n.rand.Perm(len(datagrams))[:min(len(datagrams), maxLate)] {
		n.after(n.between(0, span), func() {
			if d := datagrams[i]; d.to.node != n.rollingBack {
				n.net.deliver(d)
			}
		})
	}
}

// redeliverOnRestart sends each new process the datagrams that its machine received before. The
// process has no memory of them, and so cannot recognise them as repeats.
func (n *nemesis) redeliverOnRestart() {
	n.note("each new process is sent old datagrams")
	n.net.archive = newArchive()
	n.started = func(r *replica) {
		if !n.over {
			n.deliverLate(pick(n.rand, n.timeout, 4*n.timeout, 12*n.timeout), n.net.archive.sentTo(r.id))
		}
	}
}

// holdBack holds one kind of datagram for a while, and delivers them much later.
func (n *nemesis) holdBack() {
	sorts := []struct {
		what  string
		match filter
	}{
		{"datagrams", everything},
		{"acknowledgements", func(d *datagram) bool { return d.kind() == wire.KindBundle || raftMessage(pb.MsgAppResp)(d) }},
		{"confirmations", raftMessage(pb.MsgHeartbeatResp)},
		{"transfers", raftMessage(pb.MsgTransferLeader, pb.MsgTimeoutNow)},
		{"pulses", ofKind(wire.KindPulse)},
	}
	s, id := pick(n.rand, sorts...), n.victim().id
	held := n.net.hold(s.match, pick(n.rand, from, to)(id))
	n.note("some %s of replica %d are held back", s.what, id)
	n.after(n.faultDuration(), func() {
		held.lift()
		span := pick(n.rand, 0, n.timeout, lateTimeouts*n.timeout)
		n.after(n.between(0, lateTimeouts*n.timeout-span), func() { n.deliverLate(span, held.kept) })
	})
}

// stallElections silences the leaders and holds up one step of every election, so that the next
// faults hit candidates. It delivers the held messages later, at random times.
func (n *nemesis) stallElections() {
	step := pick(n.rand, pb.MsgPreVoteResp, pb.MsgPreVoteResp, pb.MsgVote, pb.MsgVoteResp)
	d := n.between(4*n.timeout, 16*n.timeout)
	n.note("for %v: no leader is heard, and each %v is held back", d, step)
	silence, held := n.net.cut(raftMessage(pb.MsgHeartbeat, pb.MsgApp)), n.net.hold(raftMessage(step))
	n.after(d, func() {
		held.lift()
		n.deliverLate(pick(n.rand, n.timeout/10, 4*n.timeout, lateTimeouts*n.timeout), held.kept)
		n.after(n.between(0, 2*n.timeout), silence.lift)
	})
}
