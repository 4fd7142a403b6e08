package sim

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/consensus"
)

// writeOnAAndB gets a write acknowledged that c has not heard of.
func (s *scene) writeOnAAndB(key, value string) {
	s.net.cut(touching(s.a.id), touching(s.c.id))
	s.write(put(key, value)).wait()
}

// TigerBeetle 2767: a reformatted node could erase acknowledged writes.
func TestAReplicaThatLostStateElectsNobody(t *testing.T) {
	for _, loss := range []struct {
		name string
		mode mode
		lose func(*replica)
	}{
		{"everything", disk, (*replica).wipe},
		{"meta", disk, func(r *replica) { r.lose(metaDir) }},
		{"the flashlog", disk, func(r *replica) { r.lose(flashlogDir) }},
		{"the flashlog's files", disk, func(r *replica) {
			for _, path := range r.disk.Paths(flashlogDir) {
				r.lose(path)
			}
		}},
		{"the NVM", pmem, (*replica).loseNVM},
		{"power in memory mode", memory, (*replica).powerCut},
	} {
		t.Run(loss.name, func(t *testing.T) {
			s := newScene(t, shape{mode: loss.mode})
			s.writeOnAAndB("key", "acknowledged")
			s.net.cut(touching(s.a.id))
			s.b.kill()
			loss.lose(s.b)
			for range 2 { // a restart must not make it forget that it forgot
				s.b.start()
				s.never(10*s.timeout, "a replica that lost state helps to elect a leader", func() bool { return s.server(s.a) != nil })
				s.b.kill()
			}
			s.heal()
			s.expect("key", "acknowledged")
			s.settle()
			s.leadFrom(s.b)
			s.finish()
		})
	}
}

func TestAReplicaThatIsCatchingUpElectsNobody(t *testing.T) {
	s := newScene(t, shape{})
	s.net.cut(from(s.a.id), withEntry, to(s.c.id))
	s.write(put("key", "acknowledged")).wait()
	s.b.kill()
	s.b.wipe()
	// b hears everyone's term, but gets no entry.
	s.net.cut(from(s.a.id), withEntry)
	s.b.start()
	s.run(s.timeout)
	s.a.kill()
	s.never(10*s.timeout, "a replica that lost state helps to elect a leader", s.anyServes)
	s.heal()
	s.expect("key", "acknowledged")
	s.finish()
}

func TestARolledBackReplicaNoticesAndRejoins(t *testing.T) {
	for _, part := range []string{folder, flashlogDir} {
		t.Run(part, func(t *testing.T) {
			s := newScene(t, shape{})
			before := s.b.image()
			s.writeOnAAndB("key", "acknowledged")
			s.run(2 * time.Second)
			s.b.kill()
			s.b.rollBack(before, part)
			s.b.start()
			s.await("it to notice", func() bool { return s.b.up() && s.b.logStatus(0).Rejoining })
			s.net.cut(touching(s.a.id))
			s.never(10*s.timeout, "a replica that lost state helps to elect a leader", func() bool { return s.server(s.a) != nil })
			s.heal()
			s.expect("key", "acknowledged")
			s.finish()
		})
	}
}

// A rolled-back log can be as long as the leader remembers it, and yet hold
// entries that a later leader replaced. A heartbeat must not commit those.
func TestARollbackDoesNotCommitReplacedEntries(t *testing.T) {
	s := newScene(t, shape{logs: 1})
	s.net.cut(touching(s.a.id), amongReplicas)
	for range 10 {
		s.write(put("key", "never committed"))
		s.run(2 * ms)
	}
	s.close()
	s.run(s.timeout)
	before := s.a.image()
	s.leader(s.a)
	s.client = s.newClient(0)
	s.write(put("key", "acknowledged")).wait()
	s.heal()
	s.settle()
	s.a.kill()
	s.a.rollBack(before, folder)
	s.a.start()
	s.run(3 * s.timeout)
	s.leadFrom(s.a)
	s.expect("key", "acknowledged")
	s.finish()
}

func TestAMajorityThatLostStateWaitsAndSaysSo(t *testing.T) {
	s := newScene(t, shape{})
	s.writeOnAAndB("key", "acknowledged")
	for _, r := range []*replica{s.a, s.b} {
		r.kill()
		r.wipe()
	}
	s.heal()
	s.never(20*s.timeout, "a cluster serves without a write that it acknowledged", s.anyServes)
	if !s.a.logStatus(0).CannotRejoin || !s.b.logStatus(0).CannotRejoin {
		t.Fatal("they do not say why they wait")
	}
}

// If c moved on while b cannot vote, it would depose the last leader that could be elected.
func TestASecondLossWaitsUntilTheFirstIsMadeGood(t *testing.T) {
	s := newScene(t, shape{logs: 1})
	s.write(put("key", "acknowledged")).wait()
	s.b.kill()
	s.b.wipe()
	starved := s.net.cut(withEntry, to(s.b.id))
	s.b.start()
	s.run(10 * s.timeout)
	leader := s.leader(s.b)
	second := s.a
	if leader == s.a {
		second = s.c
	}
	second.kill()
	second.wipe()
	second.start()
	s.never(10*s.timeout, "it gives up, or deposes the leader", func() bool {
		return second.up() && second.logStatus(0).CannotRejoin || leader.logStatus(0).Leader != leader.id
	})
	starved.lift()
	s.expect("key", "acknowledged")
	s.finish()
}

func TestOneOfTwoVotersThatLostStateSaysThatItIsStuck(t *testing.T) {
	s := newScene(t, shape{replicas: 2})
	s.write(put("key", "acknowledged")).wait()
	r := s.others(s.a)[0]
	r.kill()
	r.wipe()
	r.start()
	s.await("it to say why it waits", func() bool { return r.up() && r.logStatus(0).CannotRejoin })
}

func TestALoneReplicaThatLostStateStops(t *testing.T) {
	s := newScene(t, shape{replicas: 1, mode: memory})
	s.write(put("key", "acknowledged")).wait()
	s.a.powerCut()
	s.a.start()
	if s.never(10*s.timeout, "it serves", s.anyServes); !errors.Is(s.a.exit, consensus.ErrCannotRejoin) {
		t.Fatalf("it ended with %v", s.a.exit)
	}
}

func TestACleanStopMakesMemoryModeSafeToReboot(t *testing.T) {
	s := newScene(t, shape{mode: memory})
	s.write(put("key", "acknowledged")).wait()
	s.everyone((*replica).stop)
	for _, r := range s.current() {
		s.await("it to stop", func() bool { return r.process == nil })
		r.powerCut()
		r.mayForget.revoke()
	}
	s.heal()
	s.expect("key", "acknowledged")
	s.finish()
}

// NATS 7556: damaged metadata got data deleted.
func TestDamagedMetadataDeletesNothing(t *testing.T) {
	s := newScene(t, shape{})
	s.write(put("key", "acknowledged")).wait()
	s.settle()
	last, files := s.b.logStatus(0).Last, s.b.disk.Paths(folder)
	s.b.kill()
	s.b.mayForget.grant()
	const file = metaDir + "/state"
	for page := range len(s.b.disk.Bytes(file)) / 4096 {
		s.b.disk.FlipBit(file, int64(page*4096+40)*8)
	}
	damaged := s.b.disk.Bytes(file)
	s.net.cut(touching(s.b.id))
	s.b.start()
	s.run(3 * s.timeout)
	now := s.b.disk.Paths(folder)
	if log := s.b.logStatus(0); log.Last != last || !log.Rejoining {
		t.Fatalf("the log ended at %d, and is now %+v", last, log)
	}
	if slices.ContainsFunc(files, func(path string) bool { return !slices.Contains(now, path) }) ||
		!slices.ContainsFunc(now, func(path string) bool { return slices.Equal(s.b.disk.Bytes(path), damaged) }) {
		t.Fatalf("something was deleted: it had %v, and has %v", files, now)
	}
	s.finish()
}
