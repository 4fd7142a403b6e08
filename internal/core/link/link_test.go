package link

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

const interval = 100 * time.Millisecond

// end is one of two hosts on a cable, with one log. It is its own driver and its own keys.
type end struct {
	dataplane.Port
	*wire.Opener
	id     uint16
	addr   netip.AddrPort
	sealer *wire.Sealer
	host   *Host
	link   *Port

	other *end
	// carries is the largest datagram that gets to the other end.
	carries int
	// released makes it the first release, which has no link layer.
	released bool
	inbox    []dataplane.Packet
	pieces   int
}

func (e *end) Seal(h wire.Header, datagram []byte) { e.sealer.Seal(h, datagram, nil) }

func (e *end) Send(_ int, _ netip.AddrPort, head []byte, _ []nvm.Span) {
	if wire.Kind(head[2])&0xF == wire.KindPeerPiece&0xF {
		e.pieces++
	}
	if len(head) <= e.carries && !e.other.released {
		e.other.inbox = append(e.other.inbox, dataplane.Packet{Span: nvm.Span{Data: bytes.Clone(head)}, From: e.addr})
	}
}

func (e *end) Receive(into []dataplane.Packet) int {
	n := copy(into, e.inbox)
	e.inbox = e.inbox[n:]
	return n
}

type cable struct {
	a, b *end
	now  time.Time
}

// newCable joins replica 2 to replica 1 or, if first is 0, to a client.
func newCable(first uint16, mtu int, prefix string) *cable {
	ends := [2]*end{{id: first}, {id: 2}}
	for i, e := range ends {
		e.other, e.carries, e.addr = ends[1-i], mtu, netip.AddrPortFrom(netip.MustParseAddr(fmt.Sprint(prefix, i+1)), 7400)
		role := wire.BetweenReplicas
		e.Opener = wire.NewReplicaOpener(1, e.id, wire.Key{1}, wire.Key{1})
		if e.id == 0 {
			role, e.Opener = wire.FromClient, wire.NewClientOpener(1, wire.Key{1})
		} else if first == 0 {
			role = wire.ToClient
		}
		e.sealer = wire.NewSealer(1, wire.Key{1}, role)
		e.host = Wrap([]dataplane.Port{e}, Config{Self: e.id, FirstPort: 7400, Logs: 1, MTU: mtu, Interval: interval})
		e.link = e.host.Ports()[0]
		e.link.Use(e)
	}
	return &cable{a: ends[0], b: ends[1], now: time.Unix(1e9, 0)}
}

func (c *cable) run(d time.Duration) {
	var packets [64]dataplane.Packet
	for until := c.now.Add(d); c.now.Before(until); c.now = c.now.Add(searchPace) {
		for _, e := range []*end{c.a, c.b} {
			if e.other.id != 0 {
				e.link.Watch(e.other.id, e.other.addr, c.now, c.now.Add(interval))
			}
			e.link.Advance(c.now)
			e.link.Receive(packets[:])
		}
	}
}

// passes reports whether a datagram of a size gets to the other end as it was sent.
func (e *end) passes(size int) bool {
	datagram := make([]byte, size)
	for i := wire.HeaderSize; i < size; i++ {
		datagram[i] = byte(rand.Uint32())
	}
	e.link.Send(0, e.other.addr, datagram[:10], []nvm.Span{{Data: datagram[10:]}})
	inbox := e.other.inbox
	rand.Shuffle(len(inbox), func(i, j int) { inbox[i], inbox[j] = inbox[j], inbox[i] })
	var packets [64]dataplane.Packet
	return e.other.link.Receive(packets[:]) == 1 && bytes.Equal(packets[0].Data, datagram)
}

func TestSizesAreFoundToTheByte(t *testing.T) {
	for _, mtu := range []int{1280, 1500, wire.MaxMTU} {
		c, full := newCable(1, mtu, "10.0.0."), wire.MaxDatagram(mtu)
		sizes := []int{wire.MinProbe, full - 1, wire.MinProbe + 1, full}
		for range 20 {
			sizes = append(sizes, wire.MinProbe+rand.IntN(full-wire.MinProbe))
		}
		for _, c.a.carries = range sizes {
			c.run(3 * interval)
			n := c.a.host.Report(c.now)
			if got := n.Links[0].PathBytes; got != c.a.carries+28 || (len(n.Faults) == 0) != (got == mtu) {
				t.Fatalf("%d of %d bytes get through, in the sequence %v: %+v", c.a.carries, full, sizes, n)
			}
			if c.a.carries < full && (!c.a.passes(full) || !c.a.passes(c.a.carries+1)) {
				t.Fatalf("a path of %d bytes loses a larger datagram", c.a.carries)
			}
		}
		if c.b.pieces > 0 {
			t.Error("pieces were sent in the sound direction")
		}
	}
}

func TestTheLongerHeaderOfIPv6IsNoFault(t *testing.T) {
	c := newCable(1, 1500, "fd00::")
	c.a.carries = 1500 - 48
	c.run(3 * interval)
	if n := c.a.host.Report(c.now); !c.a.passes(wire.MaxDatagram(1500)) || len(n.Faults) > 0 || n.Links[0].PathBytes != 1500 {
		t.Errorf("%+v", n)
	}
}

func TestTheFirstReleaseIsSentNoPieces(t *testing.T) {
	c := newCable(1, 1500, "10.0.0.")
	c.a.carries = 1000
	for _, c.b.released = range []bool{true, false, true} {
		c.run((silentRounds + 3) * interval)
		c.a.pieces = 0
		if c.a.passes(1400); (c.a.pieces == 0) != c.b.released {
			t.Fatalf("released: %v, and %d pieces", c.b.released, c.a.pieces)
		}
	}
}

func TestAPausedHostBlamesNobody(t *testing.T) {
	c := newCable(1, 1500, "10.0.0.")
	c.run(interval)
	c.now = c.now.Add(time.Hour)
	c.a.link.Watch(2, c.b.addr, c.now, c.now)
	c.a.link.Advance(c.now)
	if n := c.a.host.Report(c.now); len(n.Faults) > 0 || n.Links[0].QuietSeconds < 3600 {
		t.Errorf("%+v", n)
	}
}

func TestAClientsLimitHoldsOnlyAtItsAddressAndWhileItAsks(t *testing.T) {
	c := newCable(0, 1500, "10.0.0.")
	c.b.carries = 1000
	c.run(3 * interval)
	if !c.b.passes(1400) {
		t.Fatal("a large reply is lost")
	}
	c.a.link.Advance(c.now.Add(interval))
	for i := range c.b.inbox {
		c.b.inbox[i].From = netip.MustParseAddrPort("10.0.0.9:1")
	}
	probes := len(c.b.inbox)
	if c.b.link.Receive(make([]dataplane.Packet, 8)); probes == 0 || len(c.b.link.narrow) != 1 {
		t.Errorf("after %d probes from another address, the limits are %v", probes, c.b.link.narrow)
	}
	if c.b.link.Advance(c.now.Add(2 * clientLease)); len(c.b.link.narrow) != 0 {
		t.Error("the limit has outlived its client")
	}
}

func TestLostPiecesTakeBoundedRoom(t *testing.T) {
	var j joiner
	for id := range uint32(10 * maxPartial) {
		if j.add(1, wire.Piece{ID: id, Total: 4, Count: 2}, []byte("ab")) != nil || len(j.open) > maxPartial {
			t.Fatalf("%d datagrams are open", len(j.open))
		}
	}
	last := wire.Piece{ID: 10*maxPartial - 1, Total: 4, Index: 1, Count: 2}
	if j.add(2, last, []byte("xx")) != nil {
		t.Error("two senders' pieces were joined")
	}
	if whole := j.add(1, last, []byte("cd")); string(whole) != "abcd" {
		t.Errorf("joined %q", whole)
	}
}

// idle is a driver that costs nothing, and always has a burst.
type idle struct{ dataplane.Port }

func (idle) Send(int, netip.AddrPort, []byte, []nvm.Span) {}
func (idle) Receive(into []dataplane.Packet) int          { return len(into) }

// BenchmarkASoundPath is what the layer adds to one datagram out and one in.
func BenchmarkASoundPath(b *testing.B) {
	port := Wrap([]dataplane.Port{idle{}}, Config{Self: 1, Logs: 1, MTU: 1500}).Ports()[0]
	packets := []dataplane.Packet{{Span: nvm.Span{Data: make([]byte, 1400)}}}
	b.ReportAllocs()
	for b.Loop() {
		port.Send(0, netip.AddrPort{}, packets[0].Data, nil)
		port.Receive(packets)
	}
}

// Replica 1 takes replica 2 for replica 3, as when two addresses have been swapped.
func TestNobodyEchoesAnothersProbe(t *testing.T) {
	c := newCable(1, 1500, "10.0.0.")
	c.b.Opener = wire.NewHostOpener(1, wire.Key{1}, wire.Key{1})
	c.a.link.Watch(3, c.b.addr, c.now, c.now.Add(time.Hour))
	c.run((silentRounds + 2) * interval)
	if n := c.a.host.Report(c.now); len(n.Faults) != 1 || n.Faults[0].From != 3 || n.Links[1].Heard {
		t.Errorf("%+v", n)
	}
}
