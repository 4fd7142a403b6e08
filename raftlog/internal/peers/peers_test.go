package peers

import (
	"testing"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/raftlog/internal/fixture"
)

const timeout = time.Second

var start = time.Unix(1000, 0)

// leader returns replica 1's peers: voters 2 and 3 and learner 4, all alive and keeping up.
func leader(t *testing.T) *Set {
	s := New(0, 1, timeout, fixture.WithLearner(fixture.Voters(1, 1, 2, 3), 4))
	for _, p := range s.All() {
		s.HeardFrom(start, p.ID, p.Addr).Observe(&tracker.Progress{State: tracker.StateReplicate, Next: 1}, 0, 0)
	}
	t.Cleanup(s.Check)
	return &s
}

func hundredBytes(uint64) int { return 100 }

func message(term, index uint64) *pb.Message {
	return &pb.Message{Term: &term, Index: &index, Entries: []*pb.Entry{{Data: []byte{0}}}}
}

// Mending asks each peer in turn, so former members must not crowd out the present ones.
func TestReplacedPeersDoNotPileUp(t *testing.T) {
	s := leader(t)
	for id := uint16(3); id < 10*maxPeers; id++ {
		s.SetMembers(fixture.Voters(uint32(id), 1, 2, id))
		if s.Check(); len(s.All()) > maxPeers || s.Get(2) == nil || s.Get(id) == nil {
			t.Fatalf("with replica %d the log has %d peers, or lacks a member", id, len(s.All()))
		}
	}
}

func TestOnlyVotersCountTowardsSavingTheMembership(t *testing.T) {
	s := leader(t)
	for _, id := range []uint16{4, 2, 3} {
		if s.Get(id).OnPulse(&wire.Pulse{Saved: true, Members: s.members}); s.MembersSaved() != (id == 3) {
			t.Errorf("once replica %d has saved it, MembersSaved is %v", id, s.MembersSaved())
		}
	}
}

func TestAPeerIsRememberedToHoldOnlyCommittedEntries(t *testing.T) {
	p := leader(t).Get(2)
	p.OnAck(start, 10, 7, hundredBytes)
	p.ResetProgress()
	if p.OnPulse(&wire.Pulse{Held: 2}); p.Held() != 7 || p.Match() != 0 {
		t.Errorf("held %d, match %d", p.Held(), p.Match())
	}
}

func TestEntriesAreKeptOnlyForFollowersThatCanUseThem(t *testing.T) {
	s := leader(t)
	s.Get(2).OnAck(start, 10, 0, hundredBytes)
	s.Get(3).OnAck(start, 20, 0, hundredBytes)
	all := s.Slowest(start, 30)
	s.Get(2).Observe(&tracker.Progress{Next: 11}, 11, 30)
	if trimmed, silent := s.Slowest(start, 30), s.Slowest(start.Add(timeout), 30); all != 10 || trimmed != 20 || silent != 30 {
		t.Errorf("the slowest is at %d, %d without one that needs a checkpoint, and %d once all are silent", all, trimmed, silent)
	}
}

func TestOneAcknowledgementCoversARound(t *testing.T) {
	p := leader(t).Get(2)
	newest := message(2, 6)
	for _, m := range []*pb.Message{message(1, 9), message(2, 5), newest, message(2, 4)} {
		p.QueueAck(m)
	}
	if p.TakeAck() != newest || p.TakeAck() != nil {
		t.Error("want only the highest acknowledgement of the latest term")
	}
}

func TestACommitNoticeWaitsForAnAppend(t *testing.T) {
	s := leader(t)
	p, due := s.Get(2), start.Add(noticeDelay)
	p.QueueNotice(start, message(1, 1))
	if p.TakeNotice(start) != nil || !s.Deadline(start.Add(timeout)).Equal(due) || p.TakeNotice(due) == nil {
		t.Error("the notice did not go when it was due")
	}
	p.QueueNotice(start, message(1, 1))
	if !p.OfferAppend(start, message(1, 1)) || p.TakeNotice(due) != nil {
		t.Error("an append did not take its place")
	}
}

func TestNothingOvertakesAQueuedAppend(t *testing.T) {
	p := leader(t).Get(2)
	p.QueueAppend(message(1, 5))
	if p.OfferAppend(start, message(1, 6)) {
		t.Error("a later append may go")
	}
	if p.QueueNotice(start, message(1, 7)); p.TakeNotice(start.Add(timeout)) != nil {
		t.Error("a commit notice may go")
	}
	if !p.OfferAppend(start, message(1, 5)) || p.NextAppend() != nil {
		t.Error("the queue outlived Raft's going back")
	}
}

func TestOnlyTheSlowerVoterIsSpare(t *testing.T) {
	s := leader(t)
	expect := func(now time.Time, spare uint16) {
		t.Helper()
		s.ChooseSpares(now)
		for _, p := range s.All() {
			if atOnce := p.OfferAppend(now, message(1, 1)); atOnce == (p.ID == spare) {
				t.Errorf("with %d spare, sending at once to %d is %v", spare, p.ID, atOnce)
			}
		}
	}
	expect(start, 3)
	s.Get(2).SentEntry(start, 1)
	expect(start.Add(lagMargin/2), 3)
	expect(start.Add(2*lagMargin), 2)
	s.Get(3).Observe(&tracker.Progress{State: tracker.StateProbe, Next: 1}, 0, 0)
	expect(start.Add(2*lagMargin), 0)
}

func TestASpareFollowerWaitsForLittle(t *testing.T) {
	s := leader(t)
	s.ChooseSpares(start)
	p := s.Get(3)
	if p.HoldHeartbeat(start, &pb.Message{}) || !p.HoldHeartbeat(start, &pb.Message{Context: []byte{1}}) {
		t.Error("want only the heartbeat for a read to be held")
	}
	if p.StartFlush(start) || !p.StartFlush(start.Add(spareDelay)) || p.TakeHeartbeat() == nil {
		t.Error("it was not held until the delay was over")
	}
	for i := range uint64(spareDatagrams) {
		if p.OfferAppend(start, message(1, i)); p.StartFlush(start) != (i == spareDatagrams-1) {
			t.Fatalf("wrong about flushing %d datagrams", i+1)
		}
	}
}

func TestTheLeaderPacesItselfForALearnerThatMoves(t *testing.T) {
	const commit = 1000
	s := leader(t)
	s.Get(2).OnAck(start, 1, commit, hundredBytes)
	if s.Charge(1, commit); s.Outpacing(start, commit) {
		t.Error("a slow voter sets the pace")
	}
	s.Get(4).OnAck(start, 1, commit, hundredBytes)
	s.Get(4).OnAck(start, 5, commit, hundredBytes)
	if s.Charge(300, commit); s.Outpacing(start, commit) {
		t.Error("400 bytes acknowledged did not pay for 300")
	}
	if s.Charge(1, commit); !s.Outpacing(start, commit) {
		t.Error("they paid for 301")
	}
	if s.Outpacing(start.Add(timeout/2), commit) {
		t.Error("a learner that stands still stops the writes")
	}
}
