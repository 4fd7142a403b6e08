package mend

import (
	"slices"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/flash"
)

const (
	good  = "payload"
	peers = 2
)

var start = time.Unix(1000, 0)

func damaged(indexes ...uint64) *Mender {
	m := new(Mender)
	for _, index := range indexes {
		m.Add(flash.Record{Index: index, Term: 3, Size: uint32(len(good)), Sum: host.Checksum(0, []byte(good))})
	}
	return m
}

// mended returns the payload that the Mender stores, if it has one.
func mended(m *Mender) string {
	for _, r := range m.Store(func(flash.Record, []byte) (uint64, bool) { return 0, false }, 0) {
		return string(r.Payload)
	}
	return ""
}

func TestSourcesAreTriedInTurn(t *testing.T) {
	m := damaged(5)
	first := m.Tick(start, Log{Peers: peers})[0].Fetch
	second, _ := m.AddCopy(1, 5, nil, peers)
	third, _ := m.AddCopy(2, 5, nil, peers)
	if _, again := m.AddCopy(3, 5, nil, peers); again {
		t.Error("the second pass did not wait for a tick")
	}
	fourth := m.Tick(start, Log{Peers: peers})[0].Fetch
	if got := []Fetch{first, second, third, fourth}; !slices.Equal(got, []Fetch{{5, 3, 0}, {5, 3, 1}, {5, 3, 2}, {5, 3, 0}}) {
		t.Errorf("the fetches are %v", got)
	}
}

func TestThreeDamagedCopiesOutvoteTheirFaults(t *testing.T) {
	m := damaged(5)
	m.AddCopy(1, 5, []byte("Xayload"), peers)
	m.AddCopy(2, 5, []byte("paXload"), peers)
	m.AddCopy(2, 5, []byte("payXoad"), peers)
	if got := mended(m); got != "" {
		t.Fatalf("two replicas' damaged copies gave %q", got)
	}
	m.AddCopy(3, 5, []byte("payloaX"), peers)
	if got := mended(m); got != good {
		t.Errorf("three gave %q", got)
	}
}

func TestAPeersCopyComesInChunks(t *testing.T) {
	m := damaged(5)
	m.AddChunk(2, &wire.Peer{Index: 5, Term: 3, Chunk: 1, Chunks: 2}, []byte(good[3:]), peers)
	m.AddChunk(2, &wire.Peer{Index: 5, Term: 4, Chunks: 2}, []byte(good[:3]), peers)
	if got := mended(m); got != "" {
		t.Fatalf("a chunk from another term gave %q", got)
	}
	m.AddChunk(2, &wire.Peer{Index: 5, Term: 3, Chunks: 2}, []byte(good[:3]), peers)
	if got := mended(m); got != good {
		t.Errorf("got %q", got)
	}
	if left, count, bytes := m.Counts(); left != 0 || count != 1 || bytes != uint64(len(good)) {
		t.Errorf("the counts are %d, %d and %d", left, count, bytes)
	}
}

func TestAnEntryIsDamagedUntilItsGoodCopyIsDurable(t *testing.T) {
	m := damaged(5)
	m.AddCopy(1, 5, []byte(good), peers)
	tickets := []uint64{0, 7} // the flashlog refuses the first write
	rewrite := func(flash.Record, []byte) (ticket uint64, needsWrite bool) {
		ticket, tickets = tickets[0], tickets[1:]
		return ticket, true
	}
	for range 3 {
		if m.Store(rewrite, 6) != nil || !m.Has(5) || !m.Writing() {
			t.Fatal("it is mended before the write is durable")
		}
	}
	if len(m.Store(rewrite, 7)) != 1 || !m.Idle() {
		t.Error("it is not mended afterwards")
	}
}

func TestFallbacks(t *testing.T) {
	const executed, committed, uncommitted = 3, 5, 7
	m := damaged(uncommitted, executed, committed)
	for _, step := range []struct {
		timeouts   int
		want       []Fallback
		unmendable uint64
	}{
		{0, []Fallback{KeepTrying, KeepTrying, KeepTrying}, 0},
		{2, []Fallback{KeepTrying, KeepTrying, StepDown}, 0},
		{giveUpTimeouts, []Fallback{Compact, KeepTrying, StepDown}, committed},
	} {
		var got []Fallback
		for _, a := range m.Tick(start.Add(time.Duration(step.timeouts)*time.Second), Log{Executed: executed, Commit: committed, ElectionTimeout: time.Second}) {
			got = append(got, a.Fallback)
		}
		if !slices.Equal(got, step.want) || m.Unmendable() != step.unmendable {
			t.Errorf("after %d timeouts: fallbacks %v, unmendable %d", step.timeouts, got, m.Unmendable())
		}
	}
}

func TestTheListIsBoundedAndFollowsTheLog(t *testing.T) {
	m := damaged(1)
	for index := range uint64(maxDamaged + 10) {
		m.Add(flash.Record{Index: index + 1})
	}
	if count, _, _ := m.Counts(); count != maxDamaged || m.HasAfter(maxDamaged) {
		t.Errorf("it lists %d entries, or not the oldest", count)
	}
	m.Truncate(100)
	attempts := m.Tick(start, Log{Base: 10})
	if len(attempts) != window || attempts[0].Index != 11 || !m.HasAfter(98) || m.HasAfter(99) {
		t.Errorf("with only entries 11 to 99 left in the log, the attempts are %v", attempts)
	}
}
