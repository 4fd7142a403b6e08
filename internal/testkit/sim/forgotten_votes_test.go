package sim

import (
	"testing"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// In these scenarios a replica forgets a vote in a term that no voter can tell it of.

func except(f filter) filter { return func(d *datagram) bool { return !f(d) } }

// committedPast matches the Raft messages that show a commit index above one.
func committedPast(index uint64) filter {
	return func(d *datagram) bool {
		m, _, ok := d.peer(wire.KindRaft)
		return ok && m.Commit > index
	}
}

// runAhead silences the leader, and has one replica stand a dozen times. It
// returns the requests for votes, which nobody has received.
func (s *scene) runAhead(candidate *replica) []*datagram {
	first := candidate.logStatus(0).Term
	s.net.cut(raftMessage(pb.MsgHeartbeat, pb.MsgApp))
	s.net.cut(raftMessage(pb.MsgPreVote), except(from(candidate.id)))
	requests := s.net.hold(raftMessage(pb.MsgVote))
	s.await("the candidate to run ahead", func() bool { return candidate.logStatus(0).Term > first+12 })
	return requests.kept
}

// delayedGrants has a replica grant requests for its vote, and returns its delayed answers.
func (s *scene) delayedGrants(voter *replica, requests []*datagram) []*datagram {
	s.net.cut(from(voter.id))
	votes := s.net.hold(from(voter.id), raftMessage(pb.MsgVoteResp))
	for _, d := range requests {
		if d.to.node == voter.id {
			s.net.deliver(d)
		}
	}
	s.run(s.timeout / 4)
	return votes.kept
}

// rejoinWithout wipes a replica, and has it catch up under a leader whose entries another voter does not get.
func (s *scene) rejoinWithout(wiped, starved *replica) {
	wiped.kill()
	wiped.wipe()
	s.net.heal()
	s.net.cut(to(starved.id), withEntry)
	s.net.cut(from(starved.id), raftMessage(pb.MsgPreVote))
	wiped.start()
	s.await("it to vote again", func() bool { return wiped.up() && !wiped.logStatus(0).Rejoining })
}

// The two losses do not overlap, so each replica hears only from voters that remember.
func TestAVoteForACandidatesEarlierLifeElectsNobody(t *testing.T) {
	s := newScene(t, shape{logs: 1})
	preVotes := s.net.record(raftMessage(pb.MsgPreVoteResp), from(s.c.id))
	requests := s.runAhead(s.b)
	s.rejoinWithout(s.b, s.c)

	// c grants what b asked before its loss, and then loses state itself.
	s.net.cut(to(s.c.id))
	s.run(2 * s.timeout)
	votes := s.delayedGrants(s.c, requests)
	s.c.kill()
	s.c.wipe()
	s.heal()
	s.settle()
	s.leadFrom(s.a)
	s.settle()

	next := s.a.logStatus(0).Term + 1
	s.net.cut(touching(s.b.id))
	s.write(put("key", "acknowledged")).wait()
	s.run(3 * s.timeout)
	s.deliverTerm(next, preVotes.kept)
	s.run(s.timeout / 10)
	s.deliverTerm(next, votes)
	s.never(3*s.timeout, "b is elected without the write", func() bool { return s.b.logStatus(0).Leader == s.b.id })
	s.heal()
	s.expect("key", "acknowledged")
	s.finish()
}

// outsiderStands has a candidate that counts four voters, and that the wiped replica
// will not ask, get that replica's vote. Its third vote comes after the rejoining.
func (s *scene) outsiderStands(outsider, wiped, starved *replica) {
	requests := s.runAhead(outsider)
	term, resumes := outsider.logStatus(0).Term, s.now+40*s.timeout
	outsider.pause(resumes - s.now)
	votes := s.delayedGrants(wiped, requests)
	if len(votes) == 0 {
		s.failf("replica %d has not voted", wiped.id)
	}
	s.rejoinWithout(wiped, starved)

	s.net.cut(to(starved.id))
	s.net.cut(touching(outsider.id))
	s.run(2 * s.timeout)
	votes = append(votes, s.delayedGrants(starved, requests)...)
	if s.now > resumes {
		s.failf("the pause was too short")
	}
	s.run(resumes - s.now + ms)
	s.deliverTerm(term, votes)
	s.never(3*s.timeout, "a replica is elected without a committed entry", func() bool {
		return outsider.up() && outsider.logStatus(0).Leader == outsider.id
	})
	s.finish()
}

func TestAForgottenVoteDoesNotElectARemovedReplica(t *testing.T) {
	s := newScene(t, shape{replicas: 4, logs: 1})
	removed := s.others(s.a, s.b, s.c)[0]
	s.net.cut(to(removed.id), ofKind(wire.KindPulse))
	s.net.cut(to(removed.id), committedPast(s.a.logStatus(0).Commit))
	s.change(s.a, engine.Change{Remove: removed.id})
	s.await("the others to know", func() bool { return s.b.engine().Members().Voters() == 3 && s.c.engine().Members().Voters() == 3 })
	s.outsiderStands(removed, s.b, s.c)
}

func TestAForgottenVoteDoesNotElectAReplicaThatIsListedAsALearner(t *testing.T) {
	s := newScene(t, shape{logs: 1})
	unready := s.net.cut(from(4), ofKind(wire.KindRaft))
	learner := s.join(s.a, 0)
	learner.start()
	s.run(3 * s.timeout)

	// Only the leader and the learner come to know that the promotion has committed.
	for _, r := range []*replica{s.b, s.c} {
		s.net.cut(to(r.id), ofKind(wire.KindPulse))
		s.net.cut(to(r.id), committedPast(s.a.logStatus(0).Commit))
	}
	unready.lift()
	s.await("the promotion", func() bool { return learner.engine().Members().Votes(learner.id) })
	s.outsiderStands(learner, s.a, s.c)
}
