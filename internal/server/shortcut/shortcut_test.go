package shortcut

import (
	"net/netip"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/nvm"
)

// medium stands for a network. It counts what it was given.
type medium struct {
	sent, wakes int
	arriving    []dataplane.Packet
}

func (w *medium) Receive(into []dataplane.Packet) int {
	n := copy(into, w.arriving)
	w.arriving = w.arriving[n:]
	return n
}

func (w *medium) Send(int, netip.AddrPort, []byte, []nvm.Span) { w.sent++ }
func (w *medium) Flush()                                       {}
func (w *medium) Wait(time.Duration)                           {}
func (w *medium) Wake()                                        { w.wakes++ }
func (w *medium) Dropped() uint64                              { return 0 }
func (w *medium) Close() error                                 { return nil }

func (w *medium) driver(c dataplane.Config) (ports []dataplane.Port, _ error) {
	for range c.Lanes {
		ports = append(ports, w)
	}
	return ports, nil
}

func TestOnlyAHostsOwnTrafficTakesTheShortcut(t *testing.T) {
	var (
		s       Switch
		network medium
	)
	at := netip.MustParseAddrPort
	lanes, _ := s.Host(network.driver)(dataplane.Config{Arena: nvm.NewArena(8, 1500), Addr: at("192.0.2.1:7400"), Queues: 4, Lanes: 2})
	clients, _ := s.Client(network.driver)(dataplane.Config{Arena: nvm.NewArena(8, 1500), Queues: 1, Lanes: 1})
	receive := func(p dataplane.Port, want string) dataplane.Packet {
		t.Helper()
		var into [4]dataplane.Packet
		if n := p.Receive(into[:]); n != 1 || string(into[0].Data) != want {
			t.Fatalf("received %d, starting with %q, in place of %q", n, into[0].Data, want)
		}
		return into[0]
	}

	clients[0].Send(0, at("192.0.2.1:7403"), []byte("ques"), []nvm.Span{{Data: []byte("tion")}})
	question := receive(lanes[1], "question")
	lanes[1].Send(question.Queue, question.From, []byte("answer"), nil)
	if from := receive(clients[0], "answer").From; from != at("192.0.2.1:7403") || network.sent != 0 || network.wakes != 2 {
		t.Errorf("the answer came from %v, with %d sent and %d wakes", from, network.sent, network.wakes)
	}

	clients[0].Send(0, at("192.0.2.2:7400"), nil, nil)
	clients[0].Send(0, at("192.0.2.1:7404"), nil, nil)
	lanes[0].Send(0, at("192.0.2.2:7400"), nil, nil)
	if network.sent != 3 {
		t.Errorf("%d of 3 datagrams for others reached the network", network.sent)
	}
}

func TestAHostCarriesAClientsTrafficWithOthers(t *testing.T) {
	var (
		s               Switch
		network, kernel medium
		into            [4]dataplane.Packet
		arena, other    = nvm.NewArena(8, 1500), netip.MustParseAddrPort("192.0.2.2:7401")
	)
	lanes, _ := s.Host(network.driver)(dataplane.Config{Arena: arena, Addr: netip.MustParseAddrPort("192.0.2.1:7400"), Queues: 1, Lanes: 1})
	clients, _ := s.CarriedClient(kernel.driver)(dataplane.Config{Arena: nvm.NewArena(8, 1500), Queues: 1, Lanes: 1})
	clients[0].Send(0, other, []byte("question"), nil)
	var buffers [2]nvm.Buffer
	arena.Alloc(buffers[:])
	for i, kind := range []byte{0x21, 0x30} { // a reply, and a Raft message
		network.arriving = append(network.arriving, dataplane.Packet{Span: nvm.Span{Buffer: buffers[i], Data: []byte{0, 0, kind}}, From: other})
	}
	if n := lanes[0].Receive(into[:]); n != 1 || into[0].Data[2] != 0x30 || network.sent != 1 || kernel.sent != 0 {
		t.Fatalf("the lane got %d packets; it sent %d, and the kernel %d", n, network.sent, kernel.sent)
	}
	if n := clients[0].Receive(into[:]); n != 1 || into[0].Data[2] != 0x21 || into[0].From != other {
		t.Fatalf("the client got %d packets, the first %+v", n, into[0])
	}
}
