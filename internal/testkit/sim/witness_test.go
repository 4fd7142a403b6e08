package sim

import (
	"errors"
	"strconv"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// witnessScene has a lead, b follow, and c be the witness.
func witnessScene(t *testing.T, sh shape) *scene {
	sh.witnesses = max(sh.witnesses, 1)
	s := newScene(t, small(sh))
	s.a, s.b, s.c = s.replica(1), s.replica(2), s.replica(uint16(s.shape.replicas))
	s.leadFrom(s.a)
	s.settle()
	return s
}

// ask returns what the leader says to a change of the membership.
func (s *scene) ask(c engine.Change) (verdict error) {
	s.t.Helper()
	s.eventually("a verdict on a change", func() bool {
		answered := false
		c.Done = func(_ uint32, err error) { answered, verdict = true, err }
		return s.leader().engine().ChangeMembers(c) == nil && s.within(s.timeout, func() bool { return answered }) && !errors.Is(verdict, engine.ErrNotNow)
	})
	return verdict
}

func (s *scene) recast(r *replica, role wire.MemberRole) {
	s.t.Helper()
	s.must(s.ask(engine.Change{Recast: &wire.Recast{ID: r.id, Role: role}}))
}

func (s *scene) refuses(why string, c engine.Change) {
	s.t.Helper()
	if err := s.ask(c); !errors.Is(err, engine.ErrRefused) || !strings.Contains(err.Error(), why) {
		s.failf("got %v, want a refusal because %s", err, why)
	}
}

func TestAWitnessHandsOverEntriesThatNoOtherSurvivorHas(t *testing.T) {
	inModes(t, func(t *testing.T, m mode) {
		s := witnessScene(t, shape{mode: m})
		// The witness trims all that it may, so that the first entry that b lacks is the first in its log.
		s.run(2 * s.timeout)
		s.flush(s.c)
		s.b.kill()
		quiet := s.keyOn(1, "quiet")
		s.write(put(quiet, "once")).wait()
		s.churn(0)
		s.write(increment(s.keyOn(0, "n"), 1), increment(s.keyOn(1, "n"), 2)).wait()
		s.flush(s.a)
		s.flush(s.c)
		if s.c.kill(); m != memory {
			s.c.powerCut()
		}
		s.a.kill()
		s.b.start()
		s.c.start()
		if !s.within(50*s.timeout, s.b.serving) {
			s.failf("the witness has not handed over its entries")
		}
		s.expect(quiet, "once")
		s.expect(s.keyOn(0, "churn"), strings.Repeat("9", 3000))
		s.expect(s.keyOn(1, "n"), "2")
		if s.b.installs > 0 {
			s.failf("b needed a checkpoint")
		}
		s.a.wipe()
		s.finish()
	}, disk, pmem, memory)
}

// fillWitness writes until the leader says that the witness is full.
func (s *scene) fillWitness() {
	s.t.Helper()
	for i := 0; s.a.engine().FullWitness() == 0; i++ {
		if s.write(put("filler", strings.Repeat("f", 20000))); i > 1000 {
			s.failf("the witness holds %d bytes, and is not full", s.c.engine().Status().FlashlogBytes)
		}
		s.run(s.timeout / 10)
	}
}

func TestAFullWitnessStopsWritesUntilTheStoreIsBackOrReplaced(t *testing.T) {
	for name, mend := range map[string]func(*scene){
		"back":     func(s *scene) { s.b.start() },
		"replaced": func(s *scene) { s.join(s.a, s.b.id).start() },
	} {
		t.Run(name, func(t *testing.T) {
			s := witnessScene(t, shape{})
			s.b.kill()
			s.fillWitness()
			size, waiting, hasty := s.c.engine().Status().FlashlogBytes, s.write(put("k", "v")), s.newClient(5*s.timeout).write(put("hasty", ""))
			s.never(20*s.timeout, "a write is taken", func() bool { return waiting.done })
			if hasty.err == nil || !strings.Contains(hasty.err.Error(), "witness 3 is full") {
				s.failf("a client is told %v", hasty.err)
			}
			// What a backup needs goes on.
			reader := s.newClient(0)
			reader.expect("k", "")
			reader.write(wire.Op{Code: wire.OpSnapshot, Millis: 100}).wait()
			if now := s.c.engine().Status().FlashlogBytes; now > size+s.fileBytes {
				s.failf("the full witness has grown from %d bytes to %d", size, now)
			}
			s.refuses("most voters must keep a store", engine.Change{Remove: s.b.id})
			mend(s)
			waiting.wait()
			s.finish()
		})
	}
}

func TestAWitnessThatFellBehindStartsAgainWithoutACopy(t *testing.T) {
	s := witnessScene(t, shape{})
	s.c.kill()
	s.churn(0)
	s.flush(s.a)
	s.b.kill() // so nothing commits until the witness is back, and it never hears b
	k := s.write(put(s.keyOn(0, "k"), "v"))
	s.c.start()
	k.wait()
	if !s.reached[witnessSkipped] || s.c.installs > 0 {
		s.failf("the witness did not skip")
	}
	s.finish()
}

// If each skipped what the other had not logged, two lost disks would take entries that three voters had acknowledged.
func TestOfTwoWitnessesNoneDiscardsWhatAStoreLacks(t *testing.T) {
	s := witnessScene(t, shape{replicas: 5, witnesses: 2})
	away, first, second := s.replica(3), s.replica(4), s.replica(5)
	away.kill()
	second.kill()
	s.write(put("k", "on a, b and the first witness")).wait()
	s.churn(0)
	second.start()
	s.write(put("k2", "")).wait()
	s.run(5 * s.timeout)
	first.kill()
	if s.within(5*s.timeout, func() bool { return second.up() && second.logStatus(0).Wants == 0 }) {
		s.churn(0)
	}
	first.start()
	s.run(10 * s.timeout)
	s.a.kill()
	s.b.kill()
	away.start()
	if !s.within(100*s.timeout, away.serving) {
		s.failf("the witnesses have not handed over their entries")
	}
	s.expect("k", "on a, b and the first witness")
	s.finish()
}

func TestAWitnessIsNotReplacedWhileItAloneBacksTheLeader(t *testing.T) {
	s := witnessScene(t, shape{})
	// The newcomer is added while all is well, and comes up after b has gone.
	newcomer := s.joinAs(wire.Witness, s.a, s.c.id)
	s.await("the learner", func() bool { return s.a.engine().Members().Changing() })
	s.b.kill()
	s.churn(0)
	newcomer.start()
	s.never(10*s.timeout, "it votes", func() bool { return s.a.engine().Members().Votes(newcomer.id) })
	s.b.start()
	s.eventually("the replacement", func() bool { return errors.Is(s.c.exit, engine.ErrRemoved) })
	s.finish()
}

func TestRolesThatCouldNotKeepTheirPromiseAreRefused(t *testing.T) {
	s := witnessScene(t, shape{})
	const minority = "most voters must keep a store"
	newcomer := func(role wire.MemberRole, replaces uint16) engine.Change {
		m := memberAt(4)
		m.Role, m.Replaces = role, replaces
		return engine.Change{Add: &m}
	}
	s.refuses(minority, newcomer(wire.Witness, 0))
	s.refuses(minority, newcomer(wire.Witness, s.b.id))
	s.refuses("a reader cannot replace a voter", newcomer(wire.Reader, s.c.id))
	s.refuses(minority, engine.Change{Remove: s.b.id})
	s.refuses(minority, engine.Change{Recast: &wire.Recast{ID: s.b.id, Role: wire.Witness}})
	s.refuses(minority, engine.Change{Recast: &wire.Recast{ID: s.b.id, Role: wire.Reader}})
	s.b.kill()
	s.run(2 * s.timeout)
	s.refuses("replica 2 is not", newcomer(wire.Witness, s.c.id))
	s.refuses("a quorum is 2", engine.Change{Recast: &wire.Recast{ID: s.c.id, Role: wire.Reader}})
	s.finish()
}

func TestANewWitnessKeepsItsStoreWhileAVoterMayNeedIt(t *testing.T) {
	s := newScene(t, small(shape{}))
	// c hears nothing of what b holds, so it cannot tell that its store is spare.
	mute := s.net.cut(from(s.b.id), to(s.c.id))
	s.recast(s.c, wire.Witness)
	s.await("the change", func() bool { return s.c.engine().Members().Count(wire.Witness) == 1 })
	s.b.kill()
	mute.lift()
	s.churn(0)
	s.flush(s.c)
	s.a.kill()
	s.b.start()
	s.expect(s.keyOn(0, "churn"), strings.Repeat("9", 3000))
	s.finish()
	if !s.reached[storeGivenUp] {
		s.failf("it never became a witness")
	}
}

func TestAPowerCutAtEachStepOfAChangeOfRole(t *testing.T) {
	for step := 1; step < 60; step += scaled(7, 1) {
		t.Run(strconv.Itoa(step), func(t *testing.T) {
			s := newScene(t, small(shape{readers: 1}))
			for i, role := range []wire.MemberRole{wire.Witness, wire.Voter, wire.Reader, wire.Witness, wire.Reader, wire.Voter} {
				s.write(increment("n", 1)).wait()
				s.recast(s.a, role) // which leads at first
				s.a.process.crashAtStep(step, func() {
					s.a.powerCut()
					s.a.start()
				})
				s.run(3 * s.timeout)
				s.heal()
				s.settle()
				if got := s.a.engine().IsWitness(); got != (role == wire.Witness) {
					s.failf("as a %v, it runs as a witness: %v", role, got)
				}
				s.expect("n", strconv.Itoa(i+1))
			}
			s.finish()
		})
	}
}

// b is heard and seems in step, but lacks an entry that the newcomer has skipped.
func TestAWitnessIsRemovedOnlyOnceTheStoresHoldWhatItsSuccessorSkipped(t *testing.T) {
	s := witnessScene(t, shape{})
	for range 3 {
		s.churn(0)
	}
	s.run(2 * s.timeout)
	newcomer := s.joinAs(wire.Witness, s.a, s.c.id)
	s.await("the learner", func() bool { return s.a.engine().Members().Changing() })
	s.run(s.timeout)
	s.net.cut(from(s.a.id), to(s.b.id))
	s.net.cut(from(s.b.id), to(newcomer.id))
	key := s.keyOn(0, "k")
	s.write(put(key, "v")).wait()
	s.flush(s.a)
	newcomer.start()
	s.never(20*s.timeout, "the old witness goes", func() bool { return s.c.exit != nil })
	s.a.kill()
	s.net.heal()
	s.expect(key, "v")
	s.finish()
}

func TestAStoreIsNotRemovedWhileTheWitnessHasTrimmedPastAnother(t *testing.T) {
	s := witnessScene(t, shape{replicas: 5})
	away := s.replica(4)
	away.kill()
	s.churn(0)
	s.run(2 * s.timeout)
	s.flush(s.c)
	s.refuses("a witness needs 3", engine.Change{Remove: 3})
	s.refuses("a witness needs 3", engine.Change{Recast: &wire.Recast{ID: 3, Role: wire.Reader}})
	s.must(s.ask(engine.Change{Remove: away.id}))
	s.finish()
}

func TestTwoWitnessesSkipOnTheWordOfAStoreThatHeardTheDeadOne(t *testing.T) {
	s := witnessScene(t, shape{replicas: 5, witnesses: 2})
	first, second := s.replica(4), s.replica(5)
	first.kill()
	second.kill()
	s.churn(0)
	s.flush(s.a)
	s.flush(s.b)
	s.replica(3).kill()
	first.start()
	second.start()
	s.write(put(s.keyOn(0, "k"), "v")).wait()
	s.finish()
}

func TestAWitnessThatIsStillJoiningKeepsNoneFromSkipping(t *testing.T) {
	s := witnessScene(t, shape{})
	s.c.kill()
	s.churn(0)
	s.flush(s.a)
	newcomer := s.joinAs(wire.Witness, s.a, s.c.id)
	s.await("the learner", func() bool { return s.a.engine().Members().Changing() })
	// Now nobody is left who has heard b.
	s.b.kill()
	s.a.kill()
	s.a.start()
	s.c.start()
	newcomer.start()
	s.write(put(s.keyOn(0, "k"), "v")).wait()
	s.finish()
}

func TestAWitnessThatHasSkippedHandsOverToOneThatHasNot(t *testing.T) {
	s := witnessScene(t, shape{replicas: 5, witnesses: 2})
	away, first, second := s.replica(3), s.replica(4), s.replica(5)
	s.run(3 * s.timeout)
	away.kill()
	cut := s.net.cut(touching(second.id))
	s.write(put("k", "v")).wait()
	s.churn(0)
	s.flush(s.a)
	cut.lift()
	s.await("the second to skip", func() bool { return s.reached[witnessSkipped] })
	// The second gets an entry more than the first, and so must win the election.
	first.kill()
	s.write(put(s.keyOn(0, "last"), "")).wait()
	s.a.kill()
	s.b.kill()
	first.start()
	away.start()
	s.expect("k", "v")
	s.finish()
}
