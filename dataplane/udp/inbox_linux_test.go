package udp

import (
	"bytes"
	"crypto/rand"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/nvm"
)

// end is an open port with what a test needs to know of it.
type end struct {
	dataplane.Port
	addr  netip.AddrPort
	arena *nvm.Arena
	in    *inbox
	fd    int
}

func openEnd(t rapid.TB, driver dataplane.Driver, queues, buffers, mtu int) end {
	e := end{addr: freeAddr(), arena: nvm.NewArena(buffers, mtu)}
	ports, err := driver(dataplane.Config{Arena: e.arena, Addr: e.addr, Queues: queues, Lanes: 1, MTU: mtu})
	if err != nil {
		t.Fatal(err)
	}
	switch e.Port = ports[0]; p := e.Port.(type) {
	case *lane:
		e.in, e.fd = p.in, p.sockets[0].fd
	case *client:
		e.in, e.fd = p.in, p.socket.fd
	}
	return e
}

// withoutOffload makes the socket behave as on a kernel that lacks UDP_GRO.
func (e end) withoutOffload(t rapid.TB) {
	if err := unix.SetsockoptInt(e.fd, unix.SOL_UDP, unix.UDP_GRO, 0); err != nil {
		t.Fatal(err)
	}
}

// sendRun sends count datagrams of one size and then one of another, and returns them.
func (e end) sendRun(to netip.AddrPort, count, size, last int) (sent [][]byte) {
	for _, size := range append(slices.Repeat([]int{size}, count), last) {
		data := make([]byte, size)
		_, _ = rand.Read(data) // it never fails
		e.Send(0, to, data, nil)
		sent = append(sent, data)
	}
	e.Flush()
	return sent
}

// expect receives at most room datagrams at a time, and fails if Wait sleeps on any.
func (e end) expect(t rapid.TB, want [][]byte, room int) {
	packets, deadline := make([]dataplane.Packet, room), time.Now().Add(rig.Patience)
	for len(want) > 0 {
		if e.Wait(rig.Patience); time.Now().After(deadline) {
			t.Fatalf("%d datagrams never came", len(want))
		}
		for _, p := range packets[:e.Receive(packets)] {
			if len(want) == 0 || !bytes.Equal(p.Data, want[0]) || !bytes.HasPrefix(e.arena.Bytes(p.Buffer), p.Data) {
				t.Fatalf("with %d to go, a datagram of %d bytes is changed, out of order or outside its buffer", len(want), len(p.Data))
			}
			want = want[1:]
			e.arena.Release(p.Buffer) // it panics if two share one
		}
	}
}

func TestRunsOfAnySizesArriveWhole(t *testing.T) {
	const mtu, largest = 1400, 1400 - ipUDPHeaders
	sizes := rapid.OneOf(rapid.IntRange(0, largest), rapid.IntRange(largest-2, largest+2), rapid.IntRange(largest/2-1, largest/2+1))
	rapid.Check(t, func(t *rapid.T) {
		driver, queues := Open, rapid.IntRange(0, 2).Draw(t, "queues, or 0 for a client")
		if queues == 0 {
			driver, queues = Dial, 1
		}
		from, to := openEnd(t, Open, 1, 4, 1500), openEnd(t, driver, queues, rapid.SampledFrom([]int{4, 40, 512}).Draw(t, "buffers"), mtu)
		defer from.Close()
		if rapid.IntRange(0, 4).Draw(t, "offload") == 4 {
			to.withoutOffload(t)
		}
		var oversize uint64
		for range 4 {
			var sent [][]byte
			for range rapid.IntRange(1, 3).Draw(t, "runs") {
				size, last := sizes.Draw(t, "size"), sizes.Draw(t, "last")
				sent = append(sent, from.sendRun(to.addr, rapid.IntRange(0, 70).Draw(t, "count"), size, last)...)
			}
			sent = append(sent, from.sendRun(to.addr, 0, 0, 0)...)
			want := slices.DeleteFunc(slices.Clone(sent), func(data []byte) bool { return len(data) > largest })
			oversize += uint64(len(sent) - len(want))
			to.expect(t, want, rapid.IntRange(1, 100).Draw(t, "room"))
		}
		if to.Dropped() != oversize {
			t.Errorf("%d drops, want %d", to.Dropped(), oversize)
		}
		from.sendRun(to.addr, 20, 1000, 10) // half read at the end
		var one [1]dataplane.Packet
		if to.Receive(one[:]) == 1 {
			to.arena.Release(one[0].Buffer)
		}
		if free, total := to.arena.Usage(); total-free > total/4 {
			t.Errorf("the driver holds %d of %d buffers", total-free, total)
		}
		if err := to.Close(); err != nil {
			t.Error(err)
		}
		if free, total := to.arena.Usage(); free != total {
			t.Errorf("%d buffers were never freed", total-free)
		}
	})
}

func TestOnlyTheFirstRunIsCopied(t *testing.T) {
	from, to := openEnd(t, Open, 1, 4, 1500), openEnd(t, Open, 1, 512, 1500)
	defer from.Close()
	defer to.Close()
	spilled := func() bool {
		defer clear(to.in.spill)
		return len(bytes.TrimLeft(to.in.spill, "\x00")) > 0
	}
	for i, size := range []int{1100, 1100, 1472, 700, 1101} {
		to.expect(t, from.sendRun(to.addr, 40, size, 300), receiveBurst)
		to.expect(t, from.sendRun(to.addr, 0, 0, 100), receiveBurst)
		if got := spilled(); got != (i == 0) {
			t.Errorf("run %d went through the spill area: %t", i, got)
		}
	}
	for range maxPeeks {
		to.expect(t, from.sendRun(to.addr, 0, 0, 100), receiveBurst)
	}
	if to.in.peeks > 0 {
		t.Error("lone datagrams still cost two system calls each")
	}
}

func TestARunWaitsForBuffers(t *testing.T) {
	from, to := openEnd(t, Open, 1, 4, 1500), openEnd(t, Open, 1, 40, 1500)
	defer from.Close()
	defer to.Close()
	to.Wait(0) // it posts its share
	hoard := make([]nvm.Buffer, 40)
	hoard = hoard[:to.arena.Alloc(hoard)]
	sent, packets := from.sendRun(to.addr, 30, 1000, 10), make([]dataplane.Packet, receiveBurst)
	to.Wait(rig.Patience)
	n := to.Receive(packets)
	if n != 10 || to.Receive(packets[n:]) != 0 {
		t.Fatalf("%d datagrams came into 10 buffers", n)
	}
	to.arena.Release(hoard[0])
	to.expect(t, sent[n:], receiveBurst)
}
