package sim

import (
	"testing"
	"time"
)

// The logs' time is old, and so nearer to the slow clock than to the right one.
func TestARestartedLeaderTakesNoSlowClockAfterAnIdleSpell(t *testing.T) {
	s := newScene(t, shape{})
	s.write(put("k", "old")).wait()
	s.run(8 * time.Second)
	s.c.kill()
	setAllClocks([]*replica{s.a}, -5*time.Second)
	s.leadFrom(s.a)
	s.write(putFor("k", "new", 4*time.Second)).wait()
	s.c.start()
	s.run(time.Second)
	s.expectAlive("k")
	s.a.misset = 0
	s.finish()
}

func TestHybridTimeThatWasOnceAheadFavoursNoFastClock(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	setAllClocks(s.machines(), year)
	s.write(put("x", "1")).wait()
	setAllClocks(s.machines(), 0)
	s.run(20 * s.timeout)
	for log := range s.logs {
		s.write(put(s.keyOn(log, "x"), "2")).wait()
	}
	s.write(putFor("x", "3", time.Hour)).wait()
	all := s.machines()
	all[2].kill()
	all[1].kill()
	setAllClocks(all[:1], year)
	all[1].start()
	s.write(put("y", "1")).wait()
	s.run(time.Second)
	s.expectAlive("x")
	all[0].misset = 0
	s.end()
}
