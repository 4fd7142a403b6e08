package rejoin

import (
	"testing"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/raftlog/internal/fixture"
)

const self, nonce = 1, 77

var (
	start = time.Unix(1000, 0)
	three = fixture.Voters(1, 1, 2, 3)
)

// answered returns a state that replicas 2, 3 and so on have told these terms.
func answered(terms ...uint64) *State {
	s := New(true, 0, nonce, start)
	for i, term := range terms {
		s.Answer(uint16(2+i), &wire.Pulse{Echo: nonce, Term: term})
	}
	return &s
}

func TestItTakesNoPartInElectionsUntilItHasCaughtUp(t *testing.T) {
	s := answered(5, 9)
	expect := func(phase string, elects bool) {
		t.Helper()
		for _, kind := range []pb.MessageType{pb.MsgVote, pb.MsgPreVote, pb.MsgVoteResp, pb.MsgPreVoteResp, pb.MsgTimeoutNow} {
			if s.Admits(kind) != elects || !s.Admits(pb.MsgApp) {
				t.Errorf("%s: wrong about %v, or about appends", phase, kind)
			}
		}
	}
	expect("asking", false)
	s.Decide(self, 0, three)
	expect("catching up", false)
	s.Finish(wire.Position{Index: 1, Term: s.Floor() + 1})
	expect("caught up", true)
}

func TestEveryOtherVoterMustAnswer(t *testing.T) {
	if v := answered(5, 5, 5).Decide(self, 0, fixture.Voters(1, 1, 2, 3, 4, 5)); v != Unanswered {
		t.Errorf("a quorum of answers gave verdict %d", v)
	}
	if v := answered(5, 5).Decide(self, 0, fixture.WithLearner(three, 4)); v != FloorSet {
		t.Errorf("a silent learner gave verdict %d", v)
	}
}

func TestTheFloorIsFarAboveEveryKnownTerm(t *testing.T) {
	for own, highest := range map[uint64]uint64{0: 9, 12: 12} {
		s := answered(9, 5)
		if s.MaySend(1 << 60) {
			t.Error("it may send while it asks")
		}
		if s.Decide(self, own, three); s.Floor() != highest+1<<32 || s.MaySend(s.Floor()) || !s.MaySend(s.Floor()+1) {
			t.Errorf("from term %d the floor is %d, or is not what limits sending", own, s.Floor())
		}
	}
}

func TestAnswersFromBeforeALossDoNotCount(t *testing.T) {
	s := answered(5, 5)
	s.Decide(self, 0, three)
	s.Begin(nonce+1, start)
	if s.Answer(2, &wire.Pulse{Echo: nonce}) || s.Decide(self, 0, three) != Unanswered {
		t.Error("an old answer counted")
	}
	if s.Finish(wire.Position{Index: 1, Term: 1 << 60}) {
		t.Error("it finished without asking again")
	}
}

func TestThoseThatRememberMustBeAQuorum(t *testing.T) {
	s := answered(5)
	s.Answer(3, &wire.Pulse{Echo: nonce, Rejoining: true})
	if v := s.Decide(self, 0, three); v != NoQuorum || !s.Asking() {
		t.Fatalf("verdict %d", v)
	}
	later := start.Add(3 * time.Second)
	if !s.Stuck(later, time.Second) {
		t.Error("with no leader it is not stuck")
	}
	if s.HeardLeader(later); s.Stuck(later, time.Second) {
		t.Error("under a leader it is stuck")
	}
	s.Answer(3, &wire.Pulse{Echo: nonce})
	if v := s.Decide(self, 0, three); v != FloorSet {
		t.Errorf("once the other had caught up, verdict %d", v)
	}
}

func TestCatchingUpNeedsANewTermsEntryAndAllThatPeersRemember(t *testing.T) {
	s := New(false, 100, nonce, start) // as after a restart
	s.Owe(40)
	s.Owe(10)
	if s.Finish(wire.Position{Index: 50, Term: 100}) || s.Finish(wire.Position{Index: 39, Term: 101}) {
		t.Fatal("it finished early")
	}
	if !s.Finish(wire.Position{Index: 40, Term: 101}) || s.Rejoining() {
		t.Error("it did not finish")
	}
}
