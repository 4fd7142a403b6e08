package sim

import (
	"bytes"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const precious = "a value that is easy to find"

// forgetApplied ends a replica so that it must read its whole log again.
func (s *scene) forgetApplied(r *replica) {
	r.store = r.store.Crash(0)
	r.kill()
}

func (s *scene) mended(r *replica) (entries, bytes uint64) {
	for _, log := range r.engine().Status().Logs {
		entries, bytes = entries+log.Mended, bytes+log.Fetched
	}
	return entries, bytes
}

// NATS 7549: bit flips on a minority lost data.
func TestADamagedEntryIsFetchedSinglyAndItsReplicaMayLead(t *testing.T) {
	inModes(t, func(t *testing.T, m mode) {
		s := newScene(t, shape{mode: m})
		s.write(put("key", precious)).wait()
		s.churn(wire.LogOf([]byte("key"), s.logs))
		s.settle()
		s.forgetApplied(s.b)
		s.damage(s.b, precious, 3)
		s.b.start()
		s.leadFrom(s.b)
		s.expect("key", precious)
		s.settle()
		if entries, fetched := s.mended(s.b); entries != 1 || fetched == 0 || fetched > mtu || s.b.installs != 0 {
			t.Fatalf("it mended %d entries with %d bytes and %d checkpoints", entries, fetched, s.b.installs)
		}
		// The good copy is on its own disk now.
		s.forgetApplied(s.b)
		s.b.mayBeDamaged.revoke()
		s.finish()
	}, disk, pmem)
}

func TestThreeDamagedCopiesAreOutvotedBitByBit(t *testing.T) {
	s := newScene(t, shape{})
	s.write(put("key", precious)).wait()
	s.settle()
	s.run(s.timeout)
	for i, r := range s.current() {
		s.forgetApplied(r)
		s.damage(r, precious, 9*i)
	}
	s.heal()
	s.expect("key", precious)
	s.finish()
}

// The auditor fails any run in which an append's payload does not match its checksum.
func TestALeaderMendsAnEntryBeforeItPassesItOn(t *testing.T) {
	s := newScene(t, shape{})
	s.c.kill()
	s.write(put("key", precious)).wait()
	s.run(3 * s.timeout)
	s.damage(s.a, precious, 0)
	s.c.start()
	s.settle()
	if entries, _ := s.mended(s.a); entries != 1 || s.c.installs != 0 {
		t.Fatalf("the leader mended %d entries, and the follower took %d checkpoints", entries, s.c.installs)
	}
	s.finish()
}

func TestAnEntryThatDecaysInTheRingIsMended(t *testing.T) {
	flip := func(s *scene, r *replica) {
		r.flippedNVM()
		r.nvm.FlipBit(8 * bytes.Index(r.nvm.Bytes(), []byte(precious)))
	}
	t.Run("while its replica is down", func(t *testing.T) {
		s := newScene(t, shape{mode: pmem})
		s.writeOnAAndB("key", precious)
		s.b.powerCut()
		flip(s, s.b)
		s.heal()
		s.settle()
		s.leadFrom(s.b)
		s.expect("key", precious)
		s.finish()
	})
	t.Run("before the leader sends it again", func(t *testing.T) {
		s := newScene(t, shape{mode: pmem})
		s.writeOnAAndB("key", precious)
		flip(s, s.a)
		s.heal()
		s.settle()
		s.leadFrom(s.c)
		s.expect("key", precious)
		s.finish()
	})
}

// BookKeeper 2908: damage was reported as "no such entry".
func TestDamageIsNeverTakenForTheEndOfTheLog(t *testing.T) {
	for name, wait := range map[string]func(*scene){
		"the last write before a crash": func(*scene) {},
		"after a quiet while":           func(s *scene) { s.run(s.timeout) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, shape{})
			s.writeOnAAndB("key", precious)
			wait(s)
			s.a.kill()
			s.forgetApplied(s.b)
			s.damage(s.b, precious, 5)
			s.b.start()
			s.never(20*s.timeout, "b and c serve without the entry", s.anyServes)
			s.heal()
			s.expect("key", precious)
			s.finish()
		})
	}
}

func TestTheScrubberFindsAnEntryThatNobodyReads(t *testing.T) {
	s := newScene(t, shape{})
	s.write(put("key", precious)).wait()
	s.run(s.timeout)
	s.damage(s.b, precious, 0)
	for _, want := range []int{1, 0} {
		damaged, _, err := s.b.engine().Scrub(func(int) error { return nil })
		if s.must(err); damaged != want {
			t.Fatalf("a scrub found %d damaged entries, want %d", damaged, want)
		}
		s.run(s.timeout)
	}
	s.finish()
}

// TigerBeetle 2699: a flip in padding tripped an assertion. A lone replica has no peer to help it.
func TestFlipsInHeadersAndPaddingAreHarmless(t *testing.T) {
	s := newScene(t, shape{replicas: 1, logs: 1, mode: pmem})
	s.write(put("key", precious)).wait()
	s.run(s.timeout)
	s.forgetApplied(s.a)
	before, flips := s.a.image(), 0
	for _, path := range s.a.disk.Paths(folder) {
		data := s.a.disk.Bytes(path)
		for page := 0; page < len(data); page += 4096 {
			if len(bytes.Trim(data[page:][:4096], "\x00")) == 0 {
				continue
			}
			for _, at := range []int{0, 9, 21, 2000, 4095} {
				s.a.rollBack(before, folder)
				s.a.mayForget.revoke()
				s.a.note("byte %d of %s is flipped", page+at, path)
				s.a.disk.FlipBit(path, int64(page+at)*8+int64(flips%8))
				s.auditor = newAuditor(s.world) // each try is a history of its own
				s.a.start()
				s.close()
				s.client = s.newClient(0)
				s.expect("key", precious)
				s.a.kill()
				flips++
			}
		}
	}
	if flips < 40 {
		t.Fatalf("only %d flips were tried", flips)
	}
}
