package chain

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const term, window = 3, 128

// entries is a log whose first entry is of an earlier term, and whose oldest have left memory.
type entries struct {
	sizes   []int
	evicted uint64
}

func (e *entries) Last() uint64 { return uint64(len(e.sizes)) }

func (e *entries) TermAt(index uint64) uint64 {
	if index <= 1 {
		return term - 1
	}
	return term
}

func (e *entries) Datagrams(index uint64) (int, bool) { return e.sizes[index-1], index > e.evicted }

// model tells a chain anything that peers could, in any order, and follows what it has sent.
type model struct {
	*Chain
	t       *rapid.T
	log     entries
	members wire.Members
	// sent is the last entry up to which each follower has been sent all, by the chain or else by the library.
	sent, match [wire.MaxMembers + 1]uint64
}

func (m *model) upTo(highest uint64) uint64 {
	return highest - rapid.Uint64Range(0, highest).Draw(m.t, "back")
}
func (m *model) anyID() uint16 { return rapid.Uint16Range(2, wire.MaxMembers).Draw(m.t, "id") }
func (m *model) rarely() bool  { return rapid.IntRange(0, 15).Draw(m.t, "luck") == 7 }

func (m *model) tick() {
	var progress []Progress
	for _, f := range m.members.List[1:] {
		if !m.Carries(f.ID) {
			m.sent[f.ID] = max(m.match[f.ID], m.upTo(m.log.Last()))
		}
		if !m.rarely() {
			m.match[f.ID] = max(m.match[f.ID], m.upTo(m.sent[f.ID]))
		}
		progress = append(progress, Progress{ID: f.ID, Match: m.match[f.ID], Sent: m.sent[f.ID], Fit: !m.rarely()})
	}
	m.Tick(progress, max(m.upTo(m.log.Last()), 2))
}

func (m *model) change() {
	member := wire.Member{ID: m.anyID(), Learner: rapid.Bool().Draw(m.t, "learner")}
	if m.members = m.members.With(member); m.rarely() {
		m.members = m.members.Without(member.ID)
	}
	m.SetMembers(m.members)
}

func (m *model) check() {
	m.Feed(time.Time{}, 2)
	m.Check()
	for _, a := range m.Actions() {
		for _, id := range a.Hops.IDs() {
			if a.Kind == SendEntry && a.Index == m.sent[id]+1 {
				m.sent[id]++
			}
		}
		if a.Kind == SendEntry && (a.Index <= 2 || a.Index > m.log.Last()) {
			m.t.Fatalf("a relay cannot carry entry %d", a.Index)
		}
	}
	for _, id := range m.Status().Order {
		if m.sent[id] < m.cursor {
			m.t.Fatalf("replica %d is chained at entry %d, and was sent only %d", id, m.cursor, m.sent[id])
		}
	}
	if m.inFlight >= window/2+wire.MaxSpans || len(m.links) > wire.MaxMembers*wire.MaxMembers {
		m.t.Fatalf("%d datagrams are in flight, and %d links are remembered", m.inFlight, len(m.links))
	}
}

func TestAChainSkipsNoEntryAndKeepsItsBounds(t *testing.T) {
	chained := 0
	rapid.Check(t, func(t *rapid.T) {
		m := &model{t: t, log: entries{sizes: []int{0, 0, 1}}}
		for id := range uint16(5) {
			m.members = m.members.With(wire.Member{ID: id + 1})
		}
		m.Chain = New(Config{Self: 1, Term: term, Entries: &m.log, Window: window}, m.members)
		steps := []func(){
			m.tick, m.tick, m.tick, m.change,
			func() { m.log.sizes = append(m.log.sizes, rapid.IntRange(1, wire.MaxSpans).Draw(t, "datagrams")) },
			func() { m.log.evicted = max(m.log.evicted, m.log.Last()-m.upTo(m.log.Last())) },
			func() { id := m.anyID(); m.OnAck(id, m.upTo(m.match[id])) },
			func() { id := m.anyID(); m.OnRefusal(id, wire.Position{Index: m.upTo(m.sent[id]), Term: m.upTo(term)}) },
			func() { m.OnMarkSeen(m.anyID(), m.anyID()-1, m.upTo(m.mark+1)) },
		}
		for range 150 {
			rapid.SampledFrom(steps).Draw(t, "step")()
			if m.check(); len(m.Status().Order) > 0 {
				chained++
			}
		}
	})
	if chained == 0 {
		t.Error("no follower was ever chained")
	}
}

func TestVotersComeFirstFromTheLeadersIDRound(t *testing.T) {
	members := wire.Members{List: []wire.Member{{ID: 1, Learner: true}, {ID: 2}, {ID: 4}, {ID: 5, Learner: true}, {ID: 0xFFFF}}}
	c := New(Config{Self: 4, Term: term, Entries: &entries{sizes: []int{0, 0}}, Window: window}, members)
	var progress []Progress
	for _, id := range []uint16{1, 2, 5, 0xFFFF} {
		progress = append(progress, Progress{ID: id, Match: 2, Sent: 2, Fit: true})
	}
	for range calmTicks {
		c.Tick(progress, 2)
	}
	if got, want := c.Status().Order, []uint16{0xFFFF, 2, 5, 1}; !slices.Equal(got, want) {
		t.Errorf("the order is %v, not %v", got, want)
	}
}
