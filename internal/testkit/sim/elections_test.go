package sim

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// etcd 20418: duplicated read requests gave stale reads.
func TestADeposedLeaderServesNoStaleRead(t *testing.T) {
	s := newScene(t, shape{})
	s.write(put("key", "old")).wait()
	answers := s.net.add(rule{match: all(to(s.a.id), amongReplicas), keep: true, copies: 1, delay: ms})
	reads := s.net.record(ofKind(wire.KindRead), to(s.a.id))
	for range 5 {
		s.expect("key", "old")
	}
	// These answers confirm a leader that is about to be deposed, and come late.
	late := s.net.hold(to(s.a.id), amongReplicas)
	s.read(linearizable, get("key"))
	s.run(2 * ms)
	late.lift()
	answers.lift()
	s.a.pause(10 * s.timeout)
	s.net.cut(touching(s.a.id), amongReplicas)
	s.leader(s.a)
	s.newClient(0).write(put("key", "new")).wait()

	stuck := s.net.cut(from(s.port.node), func(d *datagram) bool { return d.to.node != s.a.id })
	k := s.read(linearizable, get("key"))
	s.run(s.a.process.pausedUntil - s.now)
	if !s.a.serving() {
		t.Fatal("the old leader should not know yet")
	}
	for range 20 {
		s.net.deliver(reads.kept...)
		s.net.deliver(late.kept...)
		s.net.deliver(answers.kept...)
		s.never(s.timeout/4, "a deposed leader answers a linearizable read", func() bool { return k.done })
	}
	stuck.lift()
	if got := string(k.wait()[0].Data); got != "new" {
		t.Fatalf("read %q", got)
	}
	s.finish()
}

// hashicorp/raft 696: an interrupted transfer wedged a later leader.
func TestAnInterruptedTransferWedgesNobody(t *testing.T) {
	s := newScene(t, shape{})
	s.net.cut(to(s.b.id), withEntry)
	s.write(increment("total", 1)).wait()
	s.a.engine().Handover(s.b.id)
	s.run(s.timeout / 4)
	s.net.heal()
	s.net.cut(touching(s.a.id))
	s.leader(s.a)
	s.write(increment("total", 1)).wait()
	s.net.heal()
	s.settle()
	s.leadFrom(s.a)
	s.write(increment("total", 1)).wait()
	s.leadFrom(s.b)
	s.expect("total", "3")
	s.finish()
}

// Cloudflare, 2020: one half-dead link caused endless elections.
func TestOneBadLinkCausesNoElection(t *testing.T) {
	for _, link := range []struct {
		name string
		cut  func(s *scene)
	}{
		{"both ways", func(s *scene) { s.net.cut(touching(s.a.id), touching(s.b.id)) }},
		{"from the leader", func(s *scene) { s.net.cut(from(s.a.id), to(s.b.id)) }},
		{"to the leader", func(s *scene) { s.net.cut(from(s.b.id), to(s.a.id)) }},
		{"log 0's port", func(s *scene) { s.net.cut(touching(s.a.id), touching(s.b.id), onLog(0)) }},
		{"log 1's port", func(s *scene) { s.net.cut(touching(s.a.id), touching(s.b.id), onLog(1)) }},
	} {
		t.Run(link.name, func(t *testing.T) {
			s := newScene(t, shape{})
			before := s.terms(s.a)
			link.cut(s)
			for range 20 {
				s.write(increment(s.keyOn(0, "x"), 1), increment(s.keyOn(1, "y"), 1)).wait()
				s.never(s.timeout, "the leader stops serving", func() bool { return !s.a.serving() })
			}
			s.net.heal()
			if s.settle(); s.terms(s.a) != before {
				t.Fatalf("the terms went from %v to %v", before, s.terms(s.a))
			}
			s.finish()
		})
	}
}

// Cloudflare, 2020, when the leader can keep only some of its logs.
func TestLeadershipLeavesAReplicaWithADeadPort(t *testing.T) {
	for log := range 3 {
		for name, side := range map[string]func(uint16) filter{"both ways": touching, "deaf": to, "mute": from} {
			t.Run(name+" on log "+strconv.Itoa(log), func(t *testing.T) {
				s := newScene(t, shape{logs: 3, lanes: 2})
				s.net.cut(side(s.a.id), onLog(log))
				s.leader(s.a)
				s.run(2 * s.timeout) // for so long, a may claim logs back in the belief that it leads log 0
				successor := s.leader(s.a)
				s.write(increment(s.keyOn(log, "x"), 1), increment(s.keyOn(log+1, "y"), 1)).wait()
				s.never(20*s.timeout, "the new leader stops serving", func() bool { return !successor.serving() })
				s.finish()
			})
		}
	}
}

// Dgraph 2707: a follower killed mid-snapshot was forgotten.
func TestAFollowerKilledMidCheckpointCatchesUpUnderTheSameLeader(t *testing.T) {
	s := newScene(t, small(shape{}))
	before := s.terms(s.a)
	s.b.kill()
	s.churn(0)
	for range 3 {
		s.b.start()
		s.await("a checkpoint to be fetched", func() bool { return s.b.process.fetching })
		s.run(s.b.transfer / 2)
		s.b.kill()
		s.churn(1)
	}
	s.b.start()
	if s.settle(); s.b.installs != 1 || s.terms(s.a) != before {
		t.Fatalf("%d checkpoints were installed, and the terms went from %v to %v", s.b.installs, before, s.terms(s.a))
	}
	s.finish()
}

// Kvrocks 1319: a replica looped on full sync.
func TestAJoinOverASlowLinkTakesOneCheckpoint(t *testing.T) {
	s := newScene(t, small(shape{}))
	s.churn(0)
	joiner := s.join(s.a, 0)
	joiner.transfer = 8 * s.timeout
	s.net.add(rule{match: touching(joiner.id), delay: ms / 2})
	joiner.start()
	written := 0
	for deadline := s.now + livenessTimeout; !s.members.Votes(joiner.id); written += 4 << 10 {
		s.write(put(s.keyOn(written>>12, "steady"), strings.Repeat("s", 1000))).wait() // a page of the flashlog
		if s.run(10 * ms); s.now > deadline {
			s.failf("the joiner never votes")
		}
	}
	if joiner.installs != 1 || int64(written) < 2*s.flashBytes {
		t.Fatalf("%d checkpoints were installed while %d bytes were logged", joiner.installs, written)
	}
	s.finish()
}

// Kvrocks 346: the last batch was never sent.
func TestTheFinalDatagramIsSentAgainThoughAllIsIdle(t *testing.T) {
	for name, lost := range map[string]filter{"the entry": withEntry, "all news of it": everything} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, shape{})
			cut := s.net.cut(to(s.b.id), lost)
			s.write(put("key", "last")).wait()
			s.run(3 * ms)
			cut.lift()
			s.close()
			s.run(s.timeout)
			if s.a.kill(); string(s.newClient(0).read(causalFrom(s.b), get("key")).wait()[0].Data) != "last" {
				t.Fatal("the follower never got the last entry")
			}
			s.finish()
		})
	}
}

// replace waits until a new replica has taken an old one's place.
func (s *scene) replace(old *replica) {
	s.eventually("a healthy cluster", s.healthy)
	s.join(s.server(), old.id).start()
	s.eventually("a replacement", func() bool { return !s.members.Votes(old.id) })
}

func TestEveryReplicaIsReplacedUnderLoad(t *testing.T) {
	s := newScene(t, small(shape{logs: 3, lanes: 2}))
	var longest time.Duration
	var acknowledged int
	var next func(*call)
	stop, stopped := false, false
	next = func(k *call) {
		s.must(k.err)
		acknowledged, longest = acknowledged+1, max(longest, k.ended-k.began)
		if stopped = stop; !stop {
			s.after(2*ms, func() { s.write(increment(s.keyOn(0, "x"), 1), increment(s.keyOn(2, "y"), 1)).then = next })
		}
	}
	s.write(increment(s.keyOn(0, "x"), 1)).then = next
	for _, old := range s.current() {
		s.replace(old)
	}
	stop = true
	s.await("the last write", func() bool { return stopped })
	if longest > s.timeout {
		t.Errorf("a write took %v, with an election timeout of %v", longest, s.timeout)
	}
	s.expect(s.keyOn(0, "x"), strconv.Itoa(acknowledged))
	for _, old := range []*replica{s.a, s.b, s.c} {
		s.await("a removed replica to stop", func() bool { return old.exit != nil })
	}
	s.finish()
}

// Until the others have saved that a removal has committed, a restart can leave
// them counting the removed replica. It must stay to tell them.
func TestARemovedReplicaStaysUntilTheOthersKnowForGood(t *testing.T) {
	for _, disks := range []string{"work", "hang"} {
		t.Run("their disks "+disks, func(t *testing.T) {
			s := newScene(t, shape{replicas: 4, mode: pmem})
			if disks == "hang" {
				s.b.hang(allJobs)
				s.c.hang(allJobs)
			}
			removed := s.others(s.a, s.b, s.c)[0]
			s.change(s.a, engine.Change{Remove: removed.id})
			s.within(2*s.timeout, func() bool { return removed.exit != nil })
			for _, r := range []*replica{s.a, s.b, s.c} {
				s.forgetApplied(r)
			}
			s.b.start()
			s.c.start()
			s.write(put("key", "two of three are a quorum")).wait()
			s.await("the removed replica to stop", func() bool { return removed.exit != nil })
			s.finish()
		})
	}
}

func TestAJoinerThatNeverComesIsDropped(t *testing.T) {
	s := newScene(t, shape{})
	ghost := s.join(s.a, s.b.id)
	s.eventually("a learner", func() bool { return s.members.Changing() })
	s.a.kill()
	s.a.start()
	s.eventually("the change to be rolled back", func() bool { return !s.members.Changing() })
	if _, member := s.members.Find(ghost.id); member || s.members.Voters() != 3 {
		t.Fatalf("the members are %v", s.members)
	}
	s.finish()
}

// BookKeeper 4812: an old writer's append succeeded and was lost.
func TestAFencedWriterIsRefusedAfterReplicasAreReplaced(t *testing.T) {
	s := newScene(t, small(shape{}))
	fence := wire.Op{Code: wire.OpFence, Key: []byte("stream")}
	stale := appendTo("stream", "from the old writer")
	stale.Epoch = s.write(fence).wait()[0].Number
	paused := s.net.cut(touching(s.port.node))
	k := s.write(stale)
	s.newClient(0).write(fence).wait()
	s.replace(s.a)
	s.replace(s.b)
	paused.lift()
	if got := k.wait()[0].Outcome; got != wire.Fenced {
		t.Fatalf("the old writer's append ended with %v", got)
	}
	s.finish()
}

// The replica would lose entries of its healthy log, and with them its vote.
func TestACheckpointThatWasOvertakenByATrimIsRefused(t *testing.T) {
	s := newScene(t, small(shape{}))
	s.b.transfer = 10 * s.timeout
	cut := s.net.cut(to(s.b.id), onLog(0))
	s.churn(0)
	s.flush(s.a)
	cut.lift()
	s.await("a checkpoint to be fetched", func() bool { return s.b.process.fetching })
	s.write(put(s.keyOn(1, "late"), "after the checkpoint")).wait()
	s.run(s.timeout)
	s.flush(s.b)
	s.flush(s.b)
	s.finish()
}
