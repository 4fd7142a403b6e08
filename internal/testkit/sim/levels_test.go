package sim

import (
	"errors"
	"strconv"
	"strings"
	"testing"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// The releases, as a replica's maxLevel. test/upgrade runs the real first one.
const (
	firstRelease            = wire.Level1
	thisRelease  wire.Level = 0
)

// swap kills a replica and starts another release in its place.
func (r *replica) swap(release wire.Level) {
	r.kill()
	r.maxLevel = release
	r.start()
}

// rolledForward is a cluster of level 1 whose replicas all run this release.
func rolledForward(t *testing.T, sh shape) *scene {
	sh.firstLevel = firstRelease
	s := newScene(t, sh)
	s.everyone(func(r *replica) { r.swap(thisRelease); s.settle() })
	s.leadFrom(s.a)
	s.settle()
	s.run(s.timeout) // for the announcements
	return s
}

// order is the outcome of an upgrade or a change of a setting.
type order struct {
	done bool
	err  error
}

func (o *order) end(err error) { o.done, o.err = true, err }

func (r *replica) upgrade() *order {
	o := new(order)
	r.world.must(r.engine().Upgrade(wire.Level2, o.end))
	return o
}

func (r *replica) prefer(id uint16) *order {
	o := new(order)
	r.world.must(r.engine().Set(wire.Setting{Name: "preferred-leader", Value: strconv.Itoa(int(id))}, o.end))
	return o
}

func (s *scene) outcome(o *order) error {
	s.t.Helper()
	s.await("the leader's answer", func() bool { return o.done })
	return o.err
}

// refused requires an order to fail with a text, and to leave nothing in the logs.
func (s *scene) refused(text string, ask func() *order) {
	s.t.Helper()
	s.run(s.timeout / 10) // a status is up to a tick old
	last := s.a.logStatus(0).Last
	if err := s.outcome(ask()); err == nil || !strings.Contains(err.Error(), text) {
		s.failf("got %v, want a refusal with %q", err, text)
	}
	if s.run(s.timeout); s.a.logStatus(0).Last != last {
		s.failf("what was refused has entered the log")
	}
}

func (r *replica) storeLevel() wire.Level {
	progress, err := state.ReadProgress(r.store, r.world.logs)
	r.world.must(err)
	return progress.Level()
}

// folderLevel reads meta/ of a replica that is down.
func (r *replica) folderLevel() wire.Level {
	cfg := r.config()
	cfg.MaxLevel = thisRelease
	found, err := engine.CheckFolder(cfg)
	r.world.must(err)
	return found.Level
}

func (w *world) awaitLevel(level wire.Level) {
	w.t.Helper()
	w.settle()
	for _, r := range w.current() {
		w.eventually("every store to show the level", func() bool { return r.up() && r.storeLevel() == level && r.engine().Level() == level })
	}
}

// stopsShort requires an earlier release to give up without applying a write of level 2.
func (s *scene) stopsShort(r *replica, key string) {
	s.t.Helper()
	s.never(20*s.timeout, "an earlier release applies a write of level 2", func() bool {
		_, err := r.store.Get(store.Keys, []byte(key))
		return err == nil
	})
}

func (s *scene) wantShutOut(r *replica) {
	s.t.Helper()
	s.await("the earlier release to stop", func() bool { return r.process == nil })
	if !errors.Is(r.exit, host.ErrNewerFormat) {
		s.failf("replica %d stopped with %v", r.id, r.exit)
	}
}

func TestANewClusterExecutesNoWriteBelowTheNewestLevel(t *testing.T) {
	for step := range scaled(12, 60) {
		w := newWorld(t, uint64(step), shape{lanes: 1 + step%2})
		c := w.newClient(0)
		first := c.write(put(w.keyOn(1, "first"), "1"))
		if leader := w.leader(); w.lanes == 1 {
			leader.process.crashAtStep(1+step/2, leader.kill) // the next leader must make up the cut
		} else {
			leader.process.ports[0].pausedUntil = w.now + w.timeout/2 // the lane that makes it is late
		}
		w.await("the first write", func() bool {
			for _, r := range w.replicas {
				if r.up() && r.engine().Applier().Stats().Counts.Puts > 0 && r.engine().Applier().Level() != wire.MaxLevel {
					w.failf("replica %d has executed a write at level %d", r.id, r.engine().Applier().Level())
				}
			}
			return first.done
		})
		w.heal()
		w.awaitLevel(wire.MaxLevel)
		w.finish()
	}
}

func TestTheLevelRisesOnlyWhenEveryMemberSupportsIt(t *testing.T) {
	s := rolledForward(t, shape{})
	s.refused("`eyewall upgrade`", func() *order { return s.a.prefer(s.b.id) })

	s.c.swap(firstRelease) // after it has announced level 2
	s.settle()
	s.refused("supports only level 1", s.a.upgrade)
	s.c.swap(thisRelease)
	s.settle()
	s.c.kill()
	s.run(2 * s.timeout)
	s.refused("is silent", s.a.upgrade)
	s.c.start()
	s.awaitLevel(wire.Level1)

	// A learner counts too.
	unfed := s.net.cut(to(4), ofKind(wire.KindRaft))
	learner := s.join(s.a, 0)
	learner.start()
	s.run(3 * s.timeout)
	s.refused("replica 4 supports only level 1", s.a.upgrade)
	unfed.lift()
	learner.swap(thisRelease)
	s.settle()
	s.run(s.timeout)

	s.must(s.outcome(s.a.upgrade()))
	s.awaitLevel(wire.Level2)
	s.finish()
}

func TestAMemberThatGoesBackJustBeforeTheCutStopsThere(t *testing.T) {
	s := rolledForward(t, shape{})
	s.c.kill()
	s.must(s.outcome(s.a.upgrade())) // on the strength of its last announcement
	key := s.keyOn(1, "late")
	s.write(put(key, "1")).wait()

	s.c.swap(firstRelease)
	s.stopsShort(s.c, key)
	s.wantShutOut(s.c)
	s.c.swap(thisRelease)
	s.awaitLevel(wire.Level2)
	s.finish()
}

// crashInWay arranges the nth of the ways for a replica to crash, and requires that its folder's
// level then covers its store's.
func (s *scene) crashInWay(r *replica, n int) {
	onCrash := func() {
		held := r.storeLevel()
		if r.powerCut(); held > r.folderLevel() {
			s.failf("replica %d had a store of level %d in a folder of level %d", r.id, held, r.folderLevel())
		}
	}
	if n%2 == 0 {
		r.process.crashAtWrite(1+n/2, onCrash)
	} else {
		r.process.crashAtStep(1+n, onCrash)
	}
}

func TestACrashAtAnyPointOfAnUpgrade(t *testing.T) {
	inModes(t, func(t *testing.T, m mode) {
		for n := range scaled(24, 120) {
			s := rolledForward(t, shape{mode: m})
			victim := []*replica{s.a, s.b}[n%2]
			key := s.keyOn(1, "count")
			s.crashInWay(victim, n/2)
			o, counting := s.a.upgrade(), s.write(increment(key, 1))
			s.run(3 * s.timeout)
			counting.wait()

			// The earlier release takes the folder only if it can read all of it.
			victim.healDisk()
			victim.swap(firstRelease)
			s.run(5 * s.timeout)
			if o.done && o.err == nil {
				s.wantShutOut(victim)
			}
			victim.swap(thisRelease)
			leader, _ := s.settle()
			s.run(s.timeout)
			s.must(s.outcome(leader.upgrade()))
			s.awaitLevel(wire.Level2)
			s.expect(key, "1")
			s.finish()
		}
	}, disk, pmem)
}

func TestACheckpointRaisesTheFolderBeforeItIsInstalled(t *testing.T) {
	// The replica dies at one write after another, until one comes after the switch.
	for write, installed := 0, false; !installed; write++ {
		s := rolledForward(t, small(shape{}))
		s.c.kill()
		s.must(s.outcome(s.a.upgrade()))
		s.churn(0)
		s.c.start()
		s.await("a checkpoint to be copied", func() bool { return s.c.process.fetching })
		s.crashInWay(s.c, 2*write)
		s.await("the power cut", func() bool { return s.c.process == nil })
		installed = s.c.installs > 0
		s.finish()
	}
}

func TestAnEarlierReleaseWithAWipedFolderAppliesNothingOfLevel2(t *testing.T) {
	for _, source := range []string{"log", "checkpoint"} {
		t.Run(source, func(t *testing.T) {
			s := newScene(t, small(shape{}))
			key := s.keyOn(1, "hello")
			if source == "checkpoint" {
				s.churn(0)
			}
			s.c.kill()
			s.c.wipe()
			s.c.swap(firstRelease)
			s.stopsShort(s.c, key)
			if source == "log" {
				s.wantShutOut(s.c)
			}
			s.write(put(key, "served")).wait()
			s.c.swap(thisRelease)
			s.awaitLevel(wire.Level2)
			s.finish()
		})
	}
}

func TestANewcomerThatIsTooOldIsRefused(t *testing.T) {
	s := rolledForward(t, small(shape{}))
	s.must(s.outcome(s.a.upgrade()))
	s.churn(0) // so that it does not meet the cut, and stays alive
	newcomer := s.join(s.a, 0)
	newcomer.start()
	s.await("it to be a learner", func() bool { return len(s.a.engine().Members().List) == 4 })
	if !s.within(5*s.timeout, func() bool { return len(s.a.engine().Members().List) == 3 }) {
		s.failf("the newcomer is still a member")
	}
	s.finish()
}

func TestThePreferredLeaderLeadsWhileItCan(t *testing.T) {
	s := newScene(t, shape{})
	s.refused("not a voter", func() *order { return s.a.prefer(7) })
	s.must(s.outcome(s.a.prefer(s.c.id)))
	s.await("the preferred replica to lead", s.c.serving)

	// The setting outlives every process.
	s.everyone(func(r *replica) { r.powerCut() })
	s.a.start()
	s.b.start()
	s.write(put("without", "it")).wait()
	s.c.start()
	s.await("the preferred replica to lead again", s.c.serving)

	// One that will not take over stops writes for a timeout at each try, so the tries must thin out.
	s.c.engine().Retire()
	s.leader(s.c)
	tries := s.net.record(to(s.c.id), onLog(0), func(d *datagram) bool {
		m, _, ok := d.peer(wire.KindRaft)
		return ok && pb.MessageType(m.Type) == pb.MsgTimeoutNow
	})
	if s.run(150 * s.timeout); len(tries.kept) == 0 || len(tries.kept) > 7 {
		s.failf("it was offered the lead %d times", len(tries.kept))
	}
	s.c.swap(thisRelease)
	s.await("the preferred replica to lead at last", s.c.serving)
	s.finish()
}
