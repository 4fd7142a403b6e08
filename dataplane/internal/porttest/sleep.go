package porttest

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/nvm"
)

// waitFor reports false if a Wait ran to its timeout, or done never came true.
func waitFor(port dataplane.Port, done func() bool) bool {
	deadline := time.Now().Add(patience)
	for !done() && time.Now().Before(deadline) {
		port.Wait(patience)
	}
	return time.Now().Before(deadline)
}

// wake races Wake against the start of Wait.
func (s *subject) wake(t *testing.T) {
	for lane, port := range s.ports {
		for round := range 300 {
			var flag atomic.Bool
			go func() {
				time.Sleep(time.Duration(round%3) * 50 * time.Microsecond)
				flag.Store(true)
				port.Wake()
			}()
			if !waitFor(port, flag.Load) {
				t.Fatalf("lane %d slept through a Wake", lane)
			}
		}
	}
}

// spins reports whether Wait keeps returning at once. A slow machine only lowers the count.
func spins(port dataplane.Port, between func()) bool {
	const span, most = 100 * time.Millisecond, 400
	rounds := 0
	for end := time.Now().Add(span); time.Now().Before(end); rounds++ {
		port.Wait(time.Until(end))
		between()
	}
	return rounds > most
}

func (s *subject) idle(t *testing.T) {
	for lane, port := range s.ports {
		if spins(port, func() { s.poll(t, func(dataplane.Packet) { t.Error("a stray datagram") }) }) {
			t.Errorf("lane %d does not sleep", lane)
		}
	}
}

// lanes runs each lane on its own, as a replica does, with nothing but arrivals to wake it.
func (s *subject) lanes(t *testing.T) {
	var running atomic.Int32
	running.Store(int32(s.Lanes))
	var group sync.WaitGroup
	for lane, port := range s.ports {
		group.Go(func() {
			packets := make([]dataplane.Packet, 1)
			arrived := func() bool { return port.Receive(packets) == 1 }
			for range 300 {
				s.send(lane, []byte("ping"))
				if !waitFor(port, arrived) {
					t.Errorf("lane %d slept through a datagram", lane)
					break
				}
				s.arena.Release(packets[0].Buffer)
			}
			running.Add(-1)
			for _, other := range s.ports {
				other.Wake()
			}
			// The others may depend on this lane to hand their datagrams over.
			waitFor(port, func() bool { return arrived() || running.Load() == 0 })
		})
	}
	group.Wait()
}

// sendBesideWait uses a port as a client does: callers send while another goroutine waits.
func (s *subject) sendBesideWait(t *testing.T) {
	const rounds = 300
	port, answered := s.ports[0], make(chan struct{})
	var mu sync.Mutex
	var group sync.WaitGroup
	defer group.Wait()
	group.Go(func() {
		for range rounds {
			mu.Lock()
			s.send(0, []byte("ping"))
			mu.Unlock()
			if _, ok := <-answered; !ok {
				return
			}
		}
	})
	defer close(answered)
	for range rounds {
		if !waitFor(port, func() bool {
			mu.Lock()
			defer mu.Unlock()
			return port.Receive(s.packets[:1]) == 1
		}) {
			t.Fatal("slept through a datagram")
		}
		s.arena.Release(s.packets[0].Buffer)
		answered <- struct{}{}
	}
}

// starve keeps every buffer, so that datagrams wait in the device with nowhere to go.
func (s *subject) starve(t *testing.T) {
	const datagrams = 200 // more than a port keeps buffers for
	held := s.hoard()
	kept := make([]nvm.Buffer, 0, datagrams)
	receive := func() {
		for _, p := range s.packets[:s.ports[0].Receive(s.packets)] {
			kept = append(kept, p.Buffer)
		}
	}
	for range datagrams {
		s.send(0, []byte("ping"))
		receive()
	}
	if spins(s.ports[0], receive) {
		t.Error("the lane spins while the arena is empty")
	}
	if len(kept) == datagrams {
		t.Error("the port never ran out of buffers")
	}
	s.release(held)
	s.release(kept)
	s.collect(t, datagrams-len(kept), func(dataplane.Packet) {})
}
