package ether

import (
	"slices"
	"testing"
	"time"
)

var (
	peer        = IP{10, 0, 0, 2}
	first, next = Hop{MAC: MAC{2, 1}}, Hop{MAC: MAC{2, 2}, Link: 1}
)

type table struct {
	*Neighbours
	t       *testing.T
	sent    []byte
	dropped int
}

func newTable(t *testing.T) *table {
	n := &table{t: t}
	n.Neighbours = NewNeighbours(func(_ Hop, packet []byte) { n.sent = append(n.sent, packet...) }, func() { n.dropped++ })
	return n
}

func (n *table) want(now time.Duration, hop Hop, ask bool) {
	n.t.Helper()
	if got, known, asks := n.Find(peer, now); got != hop || known != (hop != Hop{}) || asks != ask {
		n.t.Fatalf("at %v: got %v, known %v, ask %v; want %v, ask %v", now, got, known, asks, hop, ask)
	}
}

func TestResolvesAndRefreshes(t *testing.T) {
	n := newTable(t)
	n.Learn(peer, first, false, 0) // overheard
	n.want(0, Hop{}, true)
	n.want(askEvery-1, Hop{}, false)
	n.want(askEvery, Hop{}, true)
	n.Learn(peer, first, true, time.Second)
	n.want(staleAfter, first, false)
	n.Heard(peer, first, staleAfter)
	n.want(2*staleAfter-1, first, false)
	n.want(2*staleAfter, first, true)
	n.Learn(peer, next, false, 2*staleAfter) // an announcement
	n.want(2*staleAfter, next, false)
}

func TestForgedSourceOnlyMakesUsAsk(t *testing.T) {
	n := newTable(t)
	n.Heard(peer, first, 0)
	n.Heard(peer, next, 1)
	n.want(1, first, true)
	n.Heard(peer, next, 2)
	n.want(2, first, false)
}

func TestHeldPacketsAreBoundedOrderedAndFresh(t *testing.T) {
	n := newTable(t)
	var want []byte
	for i := range maxHeld + 2 {
		n.Hold(peer, []byte{byte(i)}, time.Duration(i))
		want = append(want, byte(i))
	}
	n.Learn(IP{10, 0, 0, 3}, next, true, 0)
	n.Learn(peer, first, true, holdFor+3)
	if !slices.Equal(n.sent, want[3:]) || n.dropped != 3 {
		t.Errorf("sent %v and dropped %d; want two pushed out, one too old, and the rest in order", n.sent, n.dropped)
	}
	if n.Hold(peer, []byte{200}, holdFor+3); n.sent[len(n.sent)-1] != 200 {
		t.Error("a packet for a known neighbour was held")
	}
}

func TestTableIsBounded(t *testing.T) {
	n := newTable(t)
	for i := range 3 * maxNeighbours {
		n.Heard(IP{11, 0, byte(i >> 8), byte(i)}, next, 0)
	}
	n.Heard(peer, first, 0)
	if n.want(0, first, false); len(n.table) != maxNeighbours {
		t.Errorf("%d entries, want %d", len(n.table), maxNeighbours)
	}
}
