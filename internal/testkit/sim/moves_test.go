package sim

import "testing"

func TestAMoveIsTakenBackIfItsNewcomerDiesOncePromoted(t *testing.T) {
	s := newScene(t, shape{})
	s.write(put("key", "value")).wait()
	// A leader must hand over before it is removed, which leaves time to notice.
	newcomer := s.join(s.a, s.a.id)
	newcomer.start()
	s.await("its promotion", func() bool { return s.a.engine().Members().Votes(newcomer.id) })
	newcomer.kill()
	s.eventually("the move to end", func() bool { return s.members.Version > 2 && !s.members.Changing() })
	if !s.members.Votes(s.a.id) || s.members.Votes(newcomer.id) {
		t.Fatalf("a live copy has given way to a dead one: %+v", s.members)
	}
	s.finish()
}
