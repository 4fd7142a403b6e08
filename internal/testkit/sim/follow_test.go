package sim

import (
	"errors"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// followWait is what the client's Follow asks for.
const followWait = 2 * time.Second

// parkRead returns a read of a quiet stream, by a new client, that is half way through its wait.
func (s *scene) parkRead(consistency wire.Consistency, timeout time.Duration) (*client, *call) {
	s.write(appendTo("quiet", "first")).wait()
	c := s.newClient(timeout)
	k := c.read(caller.ReadOptions{Consistency: consistency, Wait: followWait}, wire.Op{Code: wire.OpReadStream, Key: []byte("quiet"), Offset: 1})
	s.never(followWait/2, "the end of a read with nothing to return", func() bool { return k.done })
	return c, k
}

func TestAWaitingReadSurvivesTheLossOfItsEmptyAnswer(t *testing.T) {
	for _, consistency := range []wire.Consistency{wire.Linearizable, wire.Causal} {
		for _, timeout := range []time.Duration{100 * ms, time.Second} {
			s := newScene(t, shape{})
			c, k := s.parkRead(consistency, timeout)
			lost := s.net.hold(to(c.port.node), ofKind(wire.KindReply))
			s.await("the empty answer", func() bool { return len(lost.kept) > 0 })
			lost.lift()
			s.await("the read to end", func() bool { return k.done })
			if k.err != nil {
				t.Errorf("consistency %d, timeout %v: %v", consistency, timeout, k.err)
			}
			s.finish()
		}
	}
}

func TestAWaitingReadDoesNotStartOverAtANewLeader(t *testing.T) {
	s := newScene(t, shape{})
	_, k := s.parkRead(wire.Linearizable, 500*ms)
	s.a.kill()
	k.wait()
	s.finish()
}

func TestAnOutageEndsAWaitingRead(t *testing.T) {
	const timeout = 500 * ms
	s := newScene(t, shape{})
	_, k := s.parkRead(wire.Linearizable, timeout)
	s.a.kill()
	s.b.kill()
	s.await("the read to end", func() bool { return k.done })
	if late := k.ended - k.began - followWait - timeout; !errors.Is(k.err, caller.ErrUnavailable) || late < 0 || late > 50*ms {
		s.failf("the read ended %v after it was due: %v", late, k.err)
	}
	s.finish()
}
