package sim

import (
	"testing"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"
)

// spareDelay is how long a leader may hold what it has for a spare follower.
const spareDelay = 2 * ms

// sortFollowers makes writes one at a time, and returns the follower that
// acknowledged them singly, and the one that did so in bulk.
func (s *scene) sortFollowers() (quick, spare *replica) {
	s.t.Helper()
	const writes = 200
	acks := map[*replica]*rule{}
	for _, r := range []*replica{s.b, s.c} {
		acks[r] = s.net.record(raftMessage(pb.MsgAppResp), from(r.id))
		defer acks[r].lift()
	}
	for range writes {
		s.write(increment("total", 1)).wait()
	}
	if quick, spare = s.b, s.c; len(acks[quick].kept) < len(acks[spare].kept) {
		quick, spare = spare, quick
	}
	if n := len(acks[spare].kept); n > writes/2 {
		s.failf("both followers acknowledged at least %d of %d writes singly", n, writes)
	}
	return quick, spare
}

func (k *call) took() time.Duration {
	k.wait()
	return k.ended - k.began
}

func TestASpareFollowerIsSentEntriesInBulkAndKeepsUp(t *testing.T) {
	s := newScene(t, shape{logs: 1})
	_, spare := s.sortFollowers()
	sent := s.net.record(withEntry, to(spare.id))
	s.write(put("key", "the last")).wait()
	if s.run(spareDelay); len(sent.kept) == 0 {
		t.Fatal("the last entry is still held")
	}
	s.finish()
}

func TestASpareFollowerTakesOverFromOneThatFails(t *testing.T) {
	for name, work := range map[string]func(*scene) *call{
		"writes": func(s *scene) *call { return s.write(increment("total", 1)) },
		"reads":  func(s *scene) *call { return s.read(linearizable, get("total")) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, shape{logs: 1})
			quick, _ := s.sortFollowers()
			s.run(2 * spareDelay)
			quick.kill()
			// No round trip and sync here takes a millisecond.
			slow := 0
			for range 100 {
				switch took := work(s).took(); {
				case took > spareDelay+ms:
					t.Fatalf("a call took %v", took)
				case took > ms:
					slow++
				}
			}
			if slow > 1 {
				t.Fatalf("%d calls waited for the spare follower", slow)
			}
			s.finish()
		})
	}
}

func TestTheFollowerOnTheSlowerLinkBecomesTheSpareOne(t *testing.T) {
	s := newScene(t, shape{logs: 1})
	for range 2 {
		quick, _ := s.sortFollowers()
		slow := s.net.add(rule{match: from(quick.id), delay: 3 * ms})
		if _, spare := s.sortFollowers(); spare != quick {
			t.Fatal("commits still wait for the slower link")
		}
		slow.lift()
	}
	s.finish()
}
