package shortcut

import (
	"net/netip"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/nvm"
)

// wire stands for a network that carries nothing. It counts what it was given.
type wire struct{ sent, wakes int }

func (w *wire) Receive([]dataplane.Packet) int               { return 0 }
func (w *wire) Send(int, netip.AddrPort, []byte, []nvm.Span) { w.sent++ }
func (w *wire) Flush()                                       {}
func (w *wire) Wait(time.Duration)                           {}
func (w *wire) Wake()                                        { w.wakes++ }
func (w *wire) Dropped() uint64                              { return 0 }
func (w *wire) Close() error                                 { return nil }

func (w *wire) driver(c dataplane.Config) (ports []dataplane.Port, _ error) {
	for range c.Lanes {
		ports = append(ports, w)
	}
	return ports, nil
}

func TestOnlyAHostsOwnTrafficTakesTheShortcut(t *testing.T) {
	var (
		s       Switch
		network wire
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
