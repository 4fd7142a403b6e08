package sim

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
)

// etcd 13766: the applied index was saved apart from the data.
func TestKillsUnderIncrementsKeepTheTotalExact(t *testing.T) {
	inModes(t, func(t *testing.T, m mode) {
		s := newScene(t, small(shape{mode: m}))
		const rounds, each = 12, 10
		var last *call
		for range rounds {
			for range each {
				last = s.write(increment("total", 1))
				s.run(s.between(0, 2*ms))
			}
			victim := pick(s.rand, s.leader(), pick(s.rand, s.current()...))
			victim.kill()
			victim.start()
		}
		last.wait()
		s.expect("total", strconv.Itoa(rounds*each))
		s.finish()
	}, pmem, disk, memory)
}

// cutRightAfterReplies cuts all power at the instant that each reply arrives.
func cutRightAfterReplies(t *testing.T, sh shape) {
	s := newScene(t, sh)
	for i := range 8 {
		value := strings.Repeat(strconv.Itoa(i), 1+i*150)
		s.write(put("key", value)).wait()
		s.everyone((*replica).powerCut)
		s.heal()
		s.expect("key", value)
	}
	s.finish()
}

// etcd 14394: a lone member acknowledged before syncing.
func TestALoneReplicaSurvivesAPowerCutRightAfterAReply(t *testing.T) {
	inModes(t, func(t *testing.T, m mode) { cutRightAfterReplies(t, shape{replicas: 1, mode: m}) }, pmem, disk)
}

// Jepsen, NATS 2.12.1: the defaults acknowledged before syncing. These are the modes that auto picks.
func TestAPowerCutEverywhereLosesNothing(t *testing.T) {
	inModes(t, func(t *testing.T, m mode) { cutRightAfterReplies(t, shape{mode: m, slowJobs: 20 * ms}) }, pmem, disk)
}

func TestAPowerCutAtEachStepOfARingAppend(t *testing.T) {
	s := newScene(t, shape{replicas: 1, logs: 1, mode: pmem})
	const steps, tries = 9, 6
	for i := range steps * tries {
		s.a.process.crashAtStep(1+i%steps, s.a.powerCut)
		k := s.write(increment("total", 1), put("filler", strings.Repeat(strconv.Itoa(i), 300)))
		s.await("the power to fail", func() bool { return s.a.process == nil })
		s.a.start()
		k.wait()
		s.settle()
	}
	s.expect("total", strconv.Itoa(steps*tries))
	s.finish()
}

// etcd 5230: torn tails kept a majority from starting.
func TestTornTailsOnEveryReplica(t *testing.T) {
	inModes(t, func(t *testing.T, m mode) {
		s := newScene(t, shape{mode: m})
		for i := range 10 {
			for _, r := range s.current() {
				r.process.crashAtWrite(1+i%2, r.powerCut)
			}
			value := strings.Repeat(strconv.Itoa(i), 3000+1700*i) // across pages
			k := s.write(increment("total", 1), put("key", value))
			s.run(s.timeout / 2)
			s.everyone((*replica).powerCut)
			s.heal()
			k.wait()
			s.expect("key", value)
			s.expect("total", strconv.Itoa(i+1))
			s.settle()
		}
		s.finish()
	}, pmem, disk)
}

// Pebble 580: a recycled file's old tail was replayed.
func TestRecycledRingsAndFilesBringNothingBack(t *testing.T) {
	inModes(t, func(t *testing.T, m mode) {
		s := newScene(t, small(shape{replicas: 1, logs: 1, mode: m, slots: 8}))
		for lap := range 6 {
			for i := range 60 + lap {
				s.write(put(fmt.Sprintf("key%d", i%8), strings.Repeat("v", 1000))).wait()
				s.run(6 * ms)
			}
			for i := range 8 {
				s.write(remove(fmt.Sprintf("key%d", i))).wait()
			}
			if first := s.a.logStatus(0).First; lap > 0 && first == 1 {
				t.Fatal("no file has been recycled")
			}
			s.a.powerCut()
			s.a.start()
			for i := range 8 {
				s.expect(fmt.Sprintf("key%d", i), "")
			}
		}
		s.finish()
	}, pmem, disk)
}

func TestNothingIsTrimmedThatTheStoreCouldLose(t *testing.T) {
	s := newScene(t, small(shape{replicas: 1}))
	for i := range 3 {
		s.write(increment("total", 1)).wait()
		s.churn(i)
		s.a.store = s.a.store.Crash(0)
		s.a.powerCut()
		s.a.start()
		s.expect("total", strconv.Itoa(i+1))
	}
	s.finish()
}

// RocksDB 3145: a quiet family pinned the log.
func TestAnIdleLogPinsNoSpace(t *testing.T) {
	s := newScene(t, small(shape{}))
	s.write(put(s.keyOn(1, "quiet"), "once")).wait()
	for range 5 {
		s.churn(0)
		for _, r := range s.current() {
			if used := r.disk.Used(); used > 4*s.flashBytes {
				s.failf("replica %d uses %d bytes for a flashlog of %d", r.id, used, s.flashBytes)
			}
		}
	}
	s.everyone((*replica).powerCut)
	s.heal()
	s.expect(s.keyOn(1, "quiet"), "once")
	s.finish()
}

// Small entries take long to fill the flashlog's budget, and longer to replay.
func TestTheReplayAfterACrashIsBounded(t *testing.T) {
	const bound, writes = 50, 400
	s := newScene(t, shape{logs: 1, flashBytes: 64 << 20, replayEntries: bound})
	for range writes {
		s.write(increment("total", 1)).wait()
	}
	s.run(s.timeout)
	for _, r := range s.current() {
		at, err := apply.ReadApplied(r.store.Crash(0), 1)
		s.must(err)
		if replay := r.logStatus(0).Commit - at[0].Index; replay > bound {
			t.Errorf("replica %d would replay %d entries", r.id, replay)
		}
	}
}

// raft-engine 288: a crash during a rewrite lost entries.
func TestDeathDuringDrainRepairOrInstallAndAgainInRecovery(t *testing.T) {
	tasks := []struct {
		name  string
		begin func(s *scene)
	}{
		{"drain", func(s *scene) { s.write(put("filler", strings.Repeat("f", 50000))) }},
		{"repair", func(s *scene) {
			s.run(s.timeout)
			s.b.kill()
			s.b.store = s.b.store.Crash(0)
			s.damage(s.b, precious, 0)
			s.b.start()
			s.await("recovery", s.b.up)
		}},
		{"install", func(s *scene) {
			s.b.kill()
			s.churn(0)
			s.b.start()
			s.await("a checkpoint to be fetched", func() bool { return s.b.process.fetching })
		}},
	}
	for _, task := range tasks {
		for n := 1; n <= 4; n++ {
			t.Run(fmt.Sprintf("%s/write %d", task.name, n), func(t *testing.T) {
				s := seededScene(t, uint64(n), small(shape{mode: pmem}))
				s.write(increment("total", 1), put("key", precious)).wait()
				task.begin(s)
				for deaths, write := range []int{n, 1, 2, 3, 4} {
					s.b.process.crashAtWrite(write, s.b.powerCut)
					if !s.within(2*s.timeout, func() bool { return s.b.process == nil }) {
						s.failf("after %d deaths, the replica did not die at write %d", deaths, write)
					}
					s.b.start()
				}
				s.b.healDisk()
				s.leadFrom(s.b)
				s.expect("total", "1")
				s.expect("key", precious)
				s.finish()
			})
		}
	}
}

// Badger 1801: a full disk crashed it, and then kept it from starting.
func TestEachDiskFillsInTurn(t *testing.T) {
	inModes(t, func(t *testing.T, m mode) {
		s := newScene(t, shape{mode: m, fileBytes: 32 << 10})
		for i, r := range s.current() {
			s.leadFrom(r)
			r.mayFail.grant()
			r.disk.SetCapacity(r.disk.Used())
			s.churn(i)
			s.eventually("the cause to show", func() bool {
				return r.up() && strings.Contains(fmt.Sprint(r.engine().Status().Stall), "no space")
			})
			s.leader(r)
			r.kill()
			r.start()
			s.write(increment("total", 1)).wait()
			s.run(2 * s.timeout)
			r.disk.SetCapacity(0)
			s.settle()
		}
		s.expect("total", "3")
		s.finish()
	}, disk, memory)
}

func TestAFailedWriteIsNotAcknowledged(t *testing.T) {
	s := newScene(t, shape{replicas: 1})
	for i, recovered := 0, 0; recovered < 12; i++ {
		s.run(1100 * ms) // so that the entry's write is the next, unless it starts a new file
		before := s.a.engine()
		s.a.mayFail.grant()
		s.a.disk.FailAfter(1)
		s.write(increment("total", 1)).wait()
		if s.a.engine() != before {
			recovered++
		} else if before.Status().Stall == nil || i > 2*recovered {
			s.failf("the replica went on after a failed write without recovering")
		}
		s.a.powerCut()
		s.a.start()
		s.expect("total", strconv.Itoa(i+1))
		s.settle()
	}
	s.finish()
}

// hashicorp/raft 503: the leader's disk hung and nobody took over.
func TestALeaderThatHangsHandsOver(t *testing.T) {
	inModes(t, func(t *testing.T, m mode) {
		s := newScene(t, shape{mode: m})
		for i, jobs := range []string{drainJobs, storeJobs, allJobs} {
			leader, _ := s.settle()
			leader.hang(jobs)
			k := s.write(increment("total", 1))
			if !s.within(20*s.timeout, func() bool { return s.server(leader) != nil }) {
				s.failf("nobody took over")
			}
			k.wait()
			s.expect("total", strconv.Itoa(i+1))
			leader.healDisk()
		}
		s.finish()
	}, disk, memory)
}

// A lost wake-up costs no more than a tick or a client's retry, so only latency shows it.
func TestNoWorkWaitsForATimer(t *testing.T) {
	inModes(t, func(t *testing.T, m mode) {
		for _, lanes := range []int{1, 2, 4} {
			s := newScene(t, shape{mode: m, logs: 4, lanes: lanes, timeout: 2 * time.Second})
			for i := range 40 {
				x, y := s.keyOn(i, "x"), s.keyOn(i/4, "y")
				for j, begin := range []func() *call{
					func() *call { return s.write(put(x, "1")) },
					func() *call { return s.write(increment(x, 1), increment(y, 1)) },
					func() *call { return s.read(linearizable, get(x), get(y)) },
					func() *call { return s.write(put(x, "1"), put(y, "1")) },
					func() *call { return s.write(appendTo(x, "record")) },
					func() *call { return s.read(causalFrom(s.b), get(x)) },
				} {
					k := begin()
					if k.wait(); k.ended-k.began > 4*ms {
						s.failf("call %d took %v on %d idle lanes", j, k.ended-k.began, lanes)
					}
					s.run(s.between(0, 3*ms))
				}
			}
			s.finish()
		}
	}, disk, pmem)
}
