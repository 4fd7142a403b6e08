package sim

import (
	"testing"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// These scenarios deliver, after a loss of state, what was said before it.

func TestALateGrantDoesNotElectAReplicaThatLostState(t *testing.T) {
	s := newScene(t, shape{logs: 1})
	grant := func(d *datagram) bool {
		p, _, ok := d.peer(wire.KindRaft)
		return ok && pb.MessageType(p.Type) == pb.MsgPreVoteResp && p.Flags&wire.PeerReject == 0
	}
	s.run(2 * time.Second)
	before := s.b.image()

	// Both followers lose the leader for a moment, and c's pre-vote for b is delayed.
	away := s.net.cut(touching(s.a.id), touching(s.c.id))
	late := s.net.hold(grant, from(s.c.id), to(s.b.id))
	s.net.cut(grant, to(s.c.id))
	deaf := s.net.cut(from(s.a.id), to(s.b.id))
	s.await("a grant", func() bool { return len(late.kept) > 0 })
	delayed := late.kept[0]
	deaf.lift()
	s.write(put("key", "acknowledged")).wait() // on a and b only
	s.run(2 * time.Second)

	// b loses its tail, notices, and learns the others' terms. Then a dies.
	s.b.kill()
	s.b.rollBack(before, flashlogDir)
	s.net.cut(from(s.a.id), withEntry)
	term := s.a.logStatus(0).Term
	s.b.start()
	s.await("b to pass the old term", func() bool { return s.b.up() && s.b.logStatus(0).Term > term })
	s.run(ms)
	if !s.b.logStatus(0).Rejoining {
		t.Fatal("b did not notice its loss")
	}
	s.a.kill()
	away.lift()
	s.run(3 * s.timeout)
	s.net.deliver(delayed)
	s.run(3 * s.timeout)
	s.heal()
	s.expect("key", "acknowledged")
	s.finish()
}

// deliverTerm delivers those of some Raft messages that have a term.
func (s *scene) deliverTerm(term uint64, datagrams []*datagram) {
	for _, d := range datagrams {
		if m, _, _ := d.peer(wire.KindRaft); m.Term == term {
			s.net.deliver(d)
		}
	}
}

// When a candidate and its voter both lose state, nobody remembers the terms that they reached.
func TestAVoteThatBothSidesForgotElectsNobody(t *testing.T) {
	s := newScene(t, shape{replicas: 5, logs: 1})
	first := s.a.logStatus(0).Term

	// b stands again and again, but only c hears it ask for votes, and c's answers are delayed.
	s.net.cut(raftMessage(pb.MsgHeartbeat, pb.MsgApp))
	s.net.cut(raftMessage(pb.MsgPreVote), except(from(s.b.id)))
	s.net.cut(raftMessage(pb.MsgVote), except(to(s.c.id)))
	preVotes := s.net.record(raftMessage(pb.MsgPreVoteResp), from(s.c.id))
	votes := s.net.hold(raftMessage(pb.MsgVoteResp), from(s.c.id))
	s.await("b to run ahead", func() bool { return s.c.logStatus(0).Term > first+12 })
	for _, r := range []*replica{s.b, s.c} {
		r.kill()
		r.wipe()
	}
	s.run(ms)
	s.heal()
	s.settle()
	s.leadFrom(s.a)
	s.settle()

	// The majority, with c, elects a leader. So would a, b and c's old vote.
	next := s.a.logStatus(0).Term + 1
	minority := func(node uint16) bool { return node == s.a.id || node == s.b.id }
	s.net.cut(amongReplicas, func(d *datagram) bool { return minority(d.from.node) != minority(d.to.node) })
	s.net.cut(raftMessage(pb.MsgPreVote), from(s.a.id))
	s.leader(s.a)
	s.run(6 * s.timeout)
	s.deliverTerm(next, preVotes.kept)
	s.run(s.timeout / 10)
	s.deliverTerm(next, votes.kept)
	s.never(3*s.timeout, "a minority elects b", func() bool { return s.b.logStatus(0).Leader == s.b.id })
	s.finish()
}

// One log's loss casts doubt on all of them, and a crash must not lift it.
func TestALossThatOneLogNoticesOutlivesACrashForAll(t *testing.T) {
	s := newScene(t, shape{})
	before := s.b.image()
	s.writeOnAAndB(s.keyOn(0, "key"), "acknowledged")
	s.run(2 * time.Second)
	s.b.kill()
	s.b.rollBack(before, folder)
	s.b.start()
	s.await("it to start", s.b.up)
	s.b.process.ports[1].pausedUntil = s.now + livenessTimeout
	s.await("log 0 to notice", func() bool { return s.b.logStatus(0).Rejoining })
	s.run(s.timeout / 10)
	s.b.kill()
	s.net.cut(touching(s.b.id))
	s.b.start()
	if s.run(s.timeout); !s.b.logStatus(1).Rejoining {
		t.Fatal("log 1 would vote")
	}
	s.heal()
	s.expect(s.keyOn(0, "key"), "acknowledged")
	s.finish()
}

// A vote waits for the disk, and the loss may be noticed meanwhile.
func TestAVoteThatIsStillQueuedIsWithdrawnByALoss(t *testing.T) {
	s := newScene(t, shape{logs: 1})
	before := s.b.image()
	unseen := s.net.cut(from(s.b.id), to(s.c.id))
	s.writeOnAAndB("key", "acknowledged")
	s.run(2 * time.Second)
	s.b.kill()
	s.b.rollBack(before, folder)
	unseen.lift()
	witness := s.net.cut(from(s.a.id), to(s.b.id))
	s.net.cut(raftMessage(pb.MsgPreVote), from(s.b.id))
	asked := s.net.record(raftMessage(pb.MsgVote), from(s.c.id), to(s.b.id))
	s.b.start()
	s.await("it to start", s.b.up)
	s.b.hang(allJobs)
	s.await("c to ask for its vote", func() bool { return len(asked.kept) > 0 })
	s.run(ms)
	witness.lift()
	s.await("it to notice", func() bool { return s.b.logStatus(0).Rejoining })
	s.b.healDisk()
	s.never(5*s.timeout, "c is elected", func() bool { return s.c.logStatus(0).Leader == s.c.id })
	s.heal()
	s.expect("key", "acknowledged")
	s.finish()
}
