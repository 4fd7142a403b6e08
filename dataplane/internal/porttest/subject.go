// Package porttest is the conformance test that every dataplane back end passes.
package porttest

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"
	"unsafe"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/nvm"
)

// patience is far above what anything takes; a lost wake-up runs into it.
const patience = 30 * time.Second

// Subject is a back end to test.
type Subject struct {
	Driver        dataplane.Driver
	Addr          netip.AddrPort
	Queues, Lanes int
	// Echo is where a peer runs, or will soon run, Echo.
	Echo netip.AddrPort
	// Plain excuses a fallback from sending without a copy or an allocation.
	Plain bool
}

type subject struct {
	Subject
	arena   *nvm.Arena
	ports   []dataplane.Port
	packets []dataplane.Packet
}

// Run opens the back end once, tests it and closes it.
func Run(t *testing.T, config Subject) {
	s := &subject{Subject: config, arena: nvm.NewArena(buffers, subjectMTU), packets: make([]dataplane.Packet, 24)}
	var err error
	s.ports, err = s.Driver(dataplane.Config{Arena: s.arena, Addr: s.Addr, Queues: s.Queues, Lanes: s.Lanes, MTU: subjectMTU})
	if err != nil || len(s.ports) != s.Lanes {
		t.Fatalf("opened %d ports for %d lanes: %v", len(s.ports), s.Lanes, err)
	}
	s.greet(t)
	t.Run("every size", s.everySize)
	t.Run("many spans", s.manySpans)
	t.Run("bursts keep their order", s.bursts)
	t.Run("send owns what it needs", s.ownership)
	t.Run("what cannot be carried is counted", s.drops)
	t.Run("wake", s.wake)
	t.Run("idle wait sleeps", s.idle)
	t.Run("lanes wake on arrival", s.lanes)
	t.Run("send beside wait", s.sendBesideWait)
	t.Run("empty arena", s.starve)
	if !s.Plain {
		t.Run("spans are not copied", s.zeroCopy)
		t.Run("no allocation", s.allocations)
	}
	t.Run("close frees every buffer", s.close)
}

func (s *subject) port(queue int) dataplane.Port { return s.ports[queue%s.Lanes] }

func (s *subject) send(queue int, data []byte) {
	s.port(queue).Send(queue, s.Echo, data, nil)
	s.port(queue).Flush()
}

// greet waits for the echo, and then for the answers to all its attempts.
func (s *subject) greet(t *testing.T) {
	deadline, heard := time.Now().Add(patience), false
	for !heard {
		if time.Now().After(deadline) {
			t.Fatal("the echo never answered")
		}
		s.send(0, []byte("hello"))
		s.ports[0].Wait(20 * time.Millisecond)
		s.poll(t, func(dataplane.Packet) { heard = true })
		time.Sleep(10 * time.Millisecond)
	}
	s.send(0, []byte("last"))
	for done := false; !done; {
		s.collect(t, 1, func(p dataplane.Packet) { done = string(p.Data) == "last" })
	}
}

// poll receives once on every lane, and checks where each packet lies.
func (s *subject) poll(t *testing.T, each func(dataplane.Packet)) (count int) {
	for lane, port := range s.ports {
		for _, p := range s.packets[:port.Receive(s.packets)] {
			room := s.arena.Bytes(p.Buffer)
			if at := uintptr(unsafe.Pointer(unsafe.SliceData(p.Data))) - uintptr(unsafe.Pointer(&room[0])); at > uintptr(len(room)-len(p.Data)) {
				t.Fatalf("a packet lies outside its buffer %d", p.Buffer)
			}
			if p.Queue%s.Lanes != lane {
				t.Fatalf("lane %d received for queue %d", lane, p.Queue)
			}
			each(p)
			s.arena.Release(p.Buffer)
			count++
		}
	}
	return count
}

func (s *subject) collect(t *testing.T, count int, each func(dataplane.Packet)) {
	deadline := time.Now().Add(patience)
	for count -= s.poll(t, each); count > 0; count -= s.poll(t, each) {
		if time.Now().After(deadline) {
			t.Fatalf("%d datagrams never came back", count)
		}
		s.ports[0].Wait(time.Millisecond)
	}
}

func (s *subject) expect(t *testing.T, queue int, want []byte) {
	s.collect(t, 1, func(p dataplane.Packet) {
		if p.Queue != queue || p.From != s.Echo || !bytes.Equal(p.Data, want) {
			t.Fatalf("queue %d got %x from %v; want queue %d to get %x from %v", p.Queue, p.Data, p.From, queue, want, s.Echo)
		}
	})
}

// inArena returns a copy of data in a new buffer, which the caller releases.
func (s *subject) inArena(t *testing.T, data []byte) nvm.Span {
	var b [1]nvm.Buffer
	if s.arena.Alloc(b[:]) == 0 {
		t.Fatal("the arena is empty")
	}
	return nvm.Span{Buffer: b[0], Data: append(s.arena.Bytes(b[0])[:0], data...)}
}

func (s *subject) dropped() (total uint64) {
	for _, p := range s.ports {
		total += p.Dropped()
	}
	return total
}

func noise(size int) []byte {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(rand.Uint32())
	}
	return data
}
