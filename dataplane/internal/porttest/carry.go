package porttest

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/nvm"
)

// everySize cuts each datagram into a head, an arena span and a heap span, at odd and even places.
func (s *subject) everySize(t *testing.T) {
	for size := range largest + 1 {
		if size > 100 && size < largest-20 && size%37 != 0 {
			continue
		}
		data, queue := noise(size), size%s.Queues
		span := s.inArena(t, data[size/5:size/2])
		s.port(queue).Send(queue, s.Echo, data[:size/5], []nvm.Span{span, {Data: data[size/2:]}})
		s.port(queue).Flush()
		s.arena.Release(span.Buffer)
		s.expect(t, queue, data)
	}
}

func (s *subject) manySpans(t *testing.T) {
	// The longest chain goes on until it has been round a NIC's ring.
	for _, count := range append(slices.Repeat([]int{7}, 30), 8, 100) {
		const datagrams = 20
		whole := s.inArena(t, noise(13*count))
		var spans []nvm.Span
		for part := range slices.Chunk(whole.Data, 13) {
			spans = append(spans, nvm.Span{Buffer: whole.Buffer, Data: part})
		}
		for range datagrams {
			s.ports[0].Send(0, s.Echo, nil, spans)
		}
		s.ports[0].Flush()
		s.collect(t, datagrams, func(p dataplane.Packet) {
			if !bytes.Equal(p.Data, whole.Data) {
				t.Fatalf("a datagram of %d spans came back changed", count)
			}
		})
		s.arena.Release(whole.Buffer)
	}
}

// bursts interleaves runs of equal sizes, as a leader does for its followers.
func (s *subject) bursts(t *testing.T) {
	type flow struct {
		queue int
		peer  netip.AddrPort
	}
	peers := []netip.AddrPort{s.Echo, netip.AddrPortFrom(s.Echo.Addr(), s.Echo.Port()+1)}
	// A tap moves a new flow to the queue that it was sent from, and may reorder it meanwhile.
	for queue := range s.Queues {
		for _, peer := range peers {
			s.port(queue).Send(queue, peer, nil, nil)
		}
		s.port(queue).Flush()
		s.collect(t, len(peers), func(dataplane.Packet) {})
	}
	// Each burst fits in the smallest socket buffer that a kernel gives by default.
	for _, sizes := range [][]int{slices.Repeat([]int{40}, 70), slices.Repeat([]int{largest}, 30), {300, 300, 20, 300, 0, 0, 500, 300, 300}} {
		sent := map[flow][][]byte{}
		for i, size := range sizes {
			for _, peer := range peers {
				f := flow{queue: i / 25 % s.Queues, peer: peer}
				data := noise(size)
				sent[f] = append(sent[f], data)
				s.port(f.queue).Send(f.queue, peer, data, nil)
			}
		}
		for _, port := range s.ports {
			port.Flush()
		}
		s.collect(t, len(sizes)*len(peers), func(p dataplane.Packet) {
			f := flow{queue: p.Queue, peer: p.From}
			if len(sent[f]) == 0 || !bytes.Equal(p.Data, sent[f][0]) {
				t.Fatalf("%+v: a datagram of %d bytes is changed or out of order", f, len(p.Data))
			}
			sent[f] = sent[f][1:]
		})
	}
}

// ownership spoils the head and every free buffer between Send and Flush.
func (s *subject) ownership(t *testing.T) {
	data := noise(600)
	head, spans := slices.Clone(data[:50]), []nvm.Span{s.inArena(t, data[50:])}
	s.ports[0].Send(0, s.Echo, head, spans)
	s.arena.Release(spans[0].Buffer)
	clear(head)
	clear(spans)
	free := s.hoard()
	for _, b := range free {
		clear(s.arena.Bytes(b))
	}
	s.release(free)
	s.ports[0].Flush()
	s.expect(t, 0, data)
}

// zeroCopy changes a span after Send, in a way that keeps its checksum, and finds the change on the wire.
func (s *subject) zeroCopy(t *testing.T) {
	span := s.inArena(t, []byte("aabb"))
	defer s.arena.Release(span.Buffer)
	s.ports[0].Send(0, s.Echo, nil, []nvm.Span{span})
	copy(span.Data, "bbaa")
	s.ports[0].Flush()
	s.expect(t, 0, []byte("bbaa"))
}

func (s *subject) drops(t *testing.T) {
	before := s.dropped()
	s.ports[0].Send(0, s.Echo, noise(largest), []nvm.Span{{Data: noise(1)}})
	s.ports[0].Send(0, netip.AddrPort{}, noise(1), nil)
	s.ports[0].Send(0, netip.AddrPortFrom(s.Echo.Addr(), 0), noise(1), nil)
	s.ports[0].Send(0, netip.AddrPortFrom(netip.IPv6Loopback(), s.Echo.Port()), noise(1), nil)
	s.send(0, []byte(askOversize))
	s.expect(t, 0, []byte(askOversize))
	if got := s.dropped() - before; got != 5 {
		t.Errorf("counted %d drops, want 4 on sending and 1 on receiving", got)
	}
}

func (s *subject) allocations(t *testing.T) {
	head, spans := noise(50), []nvm.Span{s.inArena(t, noise(200))}
	defer s.arena.Release(spans[0].Buffer)
	port := s.ports[0]
	perRound := testing.AllocsPerRun(200, func() {
		port.Send(0, s.Echo, head, spans)
		port.Send(0, s.Echo, head, spans)
		port.Flush()
		port.Wake()
		for due, deadline := 2, time.Now().Add(patience); due > 0 && time.Now().Before(deadline); {
			port.Wait(patience)
			for _, p := range s.packets[:port.Receive(s.packets)] {
				s.arena.Release(p.Buffer)
				due--
			}
		}
	})
	if perRound != 0 {
		t.Errorf("%v allocations per round trip", perRound)
	}
}

func (s *subject) hoard() []nvm.Buffer {
	all := make([]nvm.Buffer, buffers)
	return all[:s.arena.Alloc(all)]
}

func (s *subject) release(held []nvm.Buffer) {
	for _, b := range held {
		s.arena.Release(b)
	}
}

// close leaves datagrams unread and unsent.
func (s *subject) close(t *testing.T) {
	for queue := range s.Queues {
		s.send(queue, noise(10))
	}
	s.ports[0].Wait(10 * time.Millisecond)
	span := s.inArena(t, noise(10))
	s.ports[0].Send(0, s.Echo, nil, []nvm.Span{span})
	s.arena.Release(span.Buffer)
	if free, total := s.arena.Usage(); total-free > total/4 {
		t.Errorf("the driver holds %d of %d buffers", total-free, total)
	}
	for _, port := range s.ports {
		if err := port.Close(); err != nil {
			t.Error(err)
		}
		port.Wake() // allowed at any time
	}
	if free, total := s.arena.Usage(); free != total {
		t.Errorf("%d buffers were never freed", total-free)
	}
}
