package ether

import (
	"sync"
	"time"
)

const (
	maxNeighbours = 4096
	// maxHeld bounds the packets that wait for an answer; the oldest gives way.
	maxHeld  = 128
	holdFor  = time.Second
	askEvery = 50 * time.Millisecond
	// A neighbour not heard from for staleAfter is asked for again. Its last
	// known address stays in use meanwhile.
	staleAfter = 5 * time.Second
)

// Hop is where a neighbour is: its address, and which of our links leads to it.
type Hop struct {
	MAC  MAC
	Link int
}

type neighbour struct {
	hop   Hop
	known bool
	askAt time.Duration
}

type heldPacket struct {
	waiting bool
	next    IP
	since   time.Duration
	packet  []byte
}

// Neighbours is a bounded ARP table, safe for concurrent use. Times are on any
// one monotonic clock.
type Neighbours struct {
	send func(Hop, []byte)
	drop func()

	mu     sync.Mutex
	table  map[IP]*neighbour
	held   [maxHeld]heldPacket
	oldest int
}

// NewNeighbours returns an empty table. Each held packet ends in a call to send
// or to drop, neither of which may use the table.
func NewNeighbours(send func(to Hop, packet []byte), drop func()) *Neighbours {
	return &Neighbours{send: send, drop: drop, table: map[IP]*neighbour{}}
}

// Find says where ip is, if that is known, and whether to broadcast a request for it.
func (t *Neighbours) Find(ip IP, now time.Duration) (hop Hop, known, ask bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.entry(ip)
	if ask = now >= n.askAt; ask {
		n.askAt = now + askEvery
	}
	return n.hop, n.known, ask
}

// Hold copies a packet, to be sent once next is known.
func (t *Neighbours) Hold(next IP, packet []byte, now time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.table[next]; n != nil && n.known {
		t.send(n.hop, packet) // the answer overtook the caller
		return
	}
	h := &t.held[t.oldest]
	if h.waiting {
		t.drop()
	}
	*h = heldPacket{waiting: true, next: next, since: now, packet: append(h.packet[:0], packet...)}
	t.oldest = (t.oldest + 1) % maxHeld
}

// Learn takes in an ARP message. One that was not meant for us only updates an
// entry that exists (RFC 826).
func (t *Neighbours) Learn(ip IP, hop Hop, forUs bool, now time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if forUs || t.table[ip] != nil {
		t.confirm(ip, t.entry(ip), hop, now)
	}
}

// Heard takes in the source of a datagram, so that a reply need not wait for ARP.
// Sources are easy to forge from afar: one that contradicts the table only makes us ask.
func (t *Neighbours) Heard(ip IP, hop Hop, now time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.entry(ip); !n.known || n.hop == hop {
		t.confirm(ip, n, hop, now)
	} else if n.askAt > now+askEvery {
		n.askAt = now
	}
}

func (t *Neighbours) confirm(ip IP, n *neighbour, hop Hop, now time.Duration) {
	news := !n.known
	*n = neighbour{hop: hop, known: true, askAt: now + staleAfter}
	if !news {
		return
	}
	for i := range maxHeld {
		h := &t.held[(t.oldest+i)%maxHeld]
		if !h.waiting || h.next != ip {
			continue
		}
		h.waiting = false
		if now-h.since > holdFor {
			t.drop()
		} else {
			t.send(hop, h.packet)
		}
	}
}

// entry finds or adds ip. A full table forgets one at random, which its next datagram restores.
func (t *Neighbours) entry(ip IP) *neighbour {
	n := t.table[ip]
	if n != nil {
		return n
	}
	if len(t.table) == maxNeighbours {
		for victim := range t.table {
			delete(t.table, victim)
			break
		}
	}
	n = &neighbour{}
	t.table[ip] = n
	return n
}
