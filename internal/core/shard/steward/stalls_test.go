package steward

import (
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/shard/follow"
)

func TestASplitEndsThoughItsStewardDiedAfterTheShed(t *testing.T) {
	w := newWorld(t, 3)
	w.hosts[3].down = true
	w.submit(Command{Verb: Split, Key: []byte("m")})
	w.at = func() {
		if parent := w.shards[0].Range(); parent.Generation == 1 && parent.Handoff == nil && !w.hosts[2].down {
			w.hosts[2].down = true
			w.tick()
		}
	}
	w.until("the shed", func() bool { return w.hosts[2].down })
	w.hosts[3].down, w.steward = false, w.newSteward()
	w.until("the two hosts that are left to serve the child", func() bool { return w.shards[1].leader != 0 })
}

func TestAParentKeepsItsRangeUntilMostHostsHaveCloned(t *testing.T) {
	w := newWorld(t, 3)
	w.hosts[2].unready, w.hosts[3].unready = []uint16{1}, []uint16{1}
	w.submit(Command{Verb: Split, Key: []byte("m")})
	if w.pass(time.Minute); w.shards[0].Range().Generation != 0 {
		t.Fatal("it has yielded to a child that cannot get a quorum")
	}
	w.hosts[2].unready = nil
	w.until("the split", func() bool { return w.shards[0].Range().Generation == 1 })
}

func TestAMoveThatGetsNowhereIsCalledOff(t *testing.T) {
	w := newWorld(t, 3)
	w.split("f", "m", "t")
	w.copying = true
	w.addHosts(4)
	w.until("a learner", func() bool { return len(w.hosts[4].Held) > 0 })
	first := w.hosts[4].Held[0]
	w.pass((stalledRests + 10) * time.Second)
	if _, stays := w.shards[first.Shard].members.Find(first.Member); stays {
		t.Fatal("the learner still keeps its shard from any other move")
	}
}

func TestAChildThatTheLedgerHasLostIsOpenedWhileItForms(t *testing.T) {
	w := newWorld(t, 1)
	w.submit(Command{Verb: Split, Key: []byte("m")})
	w.until("the clone", func() bool { return w.shards[1] != nil })
	h := w.hosts[1]
	restarted := follow.Host{ID: 1, Incarnation: h.Incarnation + 1, Held: h.Held[:1], Found: h.Held[1:]}
	if actions := follow.Decide(h.latest, restarted); len(actions) != 1 || actions[0].Verb != follow.Rejoin {
		t.Fatalf("the only copy gets %+v", actions)
	}
}
