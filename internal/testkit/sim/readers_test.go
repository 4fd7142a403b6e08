package sim

import (
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func TestASlowOrDeadReaderDelaysNoWrite(t *testing.T) {
	took := func(t *testing.T, hinder func(s *scene, reader *replica)) time.Duration {
		s := newScene(t, small(shape{readers: 1}))
		hinder(s, s.replica(4))
		began := s.now
		for range 400 {
			s.write(put("k", strings.Repeat("v", 1000))).wait()
		}
		elapsed := s.now - began
		s.finish()
		return elapsed
	}
	usual := took(t, func(*scene, *replica) {})
	for name, hinder := range map[string]func(*scene, *replica){
		"dead":       func(_ *scene, r *replica) { r.kill() },
		"slow link":  func(s *scene, r *replica) { s.net.add(rule{match: to(r.id), perByte: 20 * us}) },
		"hung store": func(_ *scene, r *replica) { r.hang(storeJobs) },
	} {
		t.Run(name, func(t *testing.T) {
			if got := took(t, hinder); got > usual*5/4 {
				t.Errorf("the writes took %v of simulated time, and %v with a sound reader", got, usual)
			}
		})
	}
}

func TestAReaderMakesNoQuorum(t *testing.T) {
	s := newScene(t, shape{readers: 1})
	s.b.kill()
	s.c.kill()
	k := s.write(put("k", "v"))
	s.never(10*s.timeout, "a write commits, or the reader leads", func() bool { return k.done || s.replica(4).engine().LeadsAny() })
	s.heal()
	k.wait()
	s.finish()
}

// expectAt requires that a replica itself serve a linearizable read.
func (s *scene) expectAt(r *replica, key, want string) {
	s.t.Helper()
	replies := s.net.record(from(r.id), ofKind(wire.KindReply))
	if got := s.newClient(0).read(linearizableAt(r), get(key)).wait()[0]; string(got.Data) != want || len(replies.kept) == 0 {
		s.failf("a stale read: %s holds %q, want %q; replica %d replied %d times", key, got.Data, want, r.id, len(replies.kept))
	}
	replies.lift()
}

func TestEveryReplicaWithAStoreServesLinearizableReads(t *testing.T) {
	s := witnessScene(t, shape{readers: 1})
	for _, r := range s.stores() {
		for log := range s.logs {
			key, value := s.keyOn(log, "k"), strings.Repeat("v", int(r.id)*2000)
			s.write(put(key, value)).wait()
			s.expectAt(r, key, value)
		}
	}
	s.write(put("k", "the leader's")).wait()
	if got := s.read(linearizableAt(s.c), get("k")).wait()[0]; string(got.Data) != "the leader's" {
		s.failf("a read that prefers the witness found %q", got.Data)
	}
	s.finish()
}

func TestAFollowerThatIsBehindServesNoStaleRead(t *testing.T) {
	for name, lost := range map[string]filter{"its entries": withEntry, "everything": amongReplicas} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, shape{lanes: 2})
			s.write(put("k", "old")).wait()
			s.expectAt(s.b, "k", "old")
			s.net.cut(to(s.b.id), lost)
			s.write(put("k", "new")).wait()
			if got := s.read(linearizableAt(s.b), get("k")).wait()[0]; string(got.Data) != "new" {
				s.failf("a stale read: %q", got.Data)
			}
			s.finish()
		})
	}
}

func TestADeposedLeaderGivesItsFollowerNoIndex(t *testing.T) {
	s := newScene(t, shape{replicas: 5})
	s.write(put("k", "old")).wait()
	s.expectAt(s.b, "k", "old")
	apart := func(id uint16) bool { return id == s.a.id || id == s.b.id }
	s.net.cut(amongReplicas, func(d *datagram) bool { return apart(d.from.node) != apart(d.to.node) })
	wake := s.now + 4*s.timeout
	s.a.pause(4 * s.timeout)
	s.b.pause(4 * s.timeout)
	s.leader(s.a)
	s.write(put("k", "new")).wait()
	// The reader can reach only those two, which wake in the belief that nothing has changed.
	s.run(wake - s.now)
	reader := s.newClient(0)
	hidden := s.net.cut(touching(reader.port.node), func(d *datagram) bool { return !apart(d.from.node) && !apart(d.to.node) })
	k := reader.read(linearizableAt(s.b), get("k"))
	s.run(8 * s.timeout)
	hidden.lift()
	if got := k.wait()[0]; string(got.Data) != "new" {
		s.failf("a stale read: %q", got.Data)
	}
	s.finish()
}

func TestALateIndexServesNoLaterRead(t *testing.T) {
	for name, restart := range map[string]bool{"in one process": false, "across a restart": true} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, shape{lanes: 2})
			s.write(put("k", "old")).wait()
			answers := s.net.hold(ofKind(wire.KindIndex))
			s.read(linearizableAt(s.b), get("k")).wait()
			if restart {
				s.b.kill()
				s.b.start()
				s.settle()
			}
			answers.lift()
			s.net.cut(to(s.b.id), func(d *datagram) bool { return withEntry(d) || d.kind() == wire.KindIndex })
			s.write(put("k", "new")).wait()
			asked := s.net.record(ofKind(wire.KindAskIndex))
			k := s.newClient(0).read(linearizableAt(s.b), get("k"))
			s.await("the question", func() bool { return len(asked.kept) > 0 })
			s.net.deliver(answers.kept...)
			if got := k.wait()[0]; string(got.Data) != "new" {
				s.failf("a stale read: %q", got.Data)
			}
			s.finish()
		})
	}
}

// The leader may execute concurrent writes to two logs in either order, and its reads of both show that order.
func TestAFollowerShowsNoWriteBeforeTheLeaderHasExecutedIt(t *testing.T) {
	s := newScene(t, shape{lanes: 2})
	reader := s.newClient(0)
	reader.read(linearizableAt(s.b), get("n")).wait()
	// The read's index is on its way when the write commits, so the state that serves it has the write.
	index := s.net.hold(ofKind(wire.KindIndex))
	s.net.cut(from(s.a.id), to(reader.port.node))
	k := reader.read(linearizableAt(s.b), get("n"))
	s.await("the index", func() bool { return len(index.kept) > 0 })
	s.a.hang(storeJobs)
	log := wire.LogOf([]byte("n"), s.logs)
	before := s.b.engine().Applier().Executed(log)
	s.write(increment("n", 1))
	s.await("b to execute the write", func() bool { return s.b.engine().Applier().Executed(log) > before })
	s.must(s.b.engine().Flush())
	index.lift()
	s.net.deliver(index.kept...)
	s.never(s.timeout, "a follower shows a write first", func() bool { return k.done && len(k.results[0].Data) > 0 })
	s.heal()
	k.wait()
	s.finish()
}
