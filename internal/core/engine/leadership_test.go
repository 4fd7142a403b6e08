package engine

import (
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func init() { invariant.BeThorough() }

func TestAReplicaServesOnlyOnceEveryLogIsConfirmedInOneEpoch(t *testing.T) {
	l := leadership{all: wire.AllLogs(2)}
	if l.setTerm(0, 5); l.gathered.Load() != 0 {
		t.Fatal("one log of two counts as gathered")
	}
	l.setTerm(1, 7)
	first := l.gathered.Load()
	if l.confirm(0, first) {
		t.Fatal("it serves after one confirmation of two")
	}

	l.setTerm(1, 0)
	l.setTerm(1, 9)
	second := l.gathered.Load()
	if l.confirm(0, first) || l.confirm(1, second) {
		t.Fatal("a confirmation from before log 1 was lost still counts")
	}
	if !l.confirm(0, second) || l.serving.Load() != second {
		t.Fatal("it does not serve after both confirmations")
	}
	if l.setTerm(0, 0); l.serving.Load() != 0 {
		t.Fatal("it serves after losing log 0")
	}
}

func TestHandoversToAPreferredLeaderBackOff(t *testing.T) {
	const id, timeout = 2, time.Second
	var p preference
	now := time.Unix(1, 0)
	p.due(now, timeout, id, false)
	for _, wait := range []time.Duration{2 * timeout, 4 * timeout, 8 * timeout} {
		if now = now.Add(wait); p.due(now, timeout, id, true) {
			t.Fatalf("a handover is due within %v", wait)
		}
		if now = now.Add(1); !p.due(now, timeout, id, true) {
			t.Fatalf("no handover is due after %v", wait)
		}
	}
	if p.due(now.Add(time.Minute), timeout, id, false) {
		t.Fatal("a handover is due to a replica that cannot take over")
	}
}
