package udp

import (
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/internal/porttest"
	"github.com/eyewall-io/eyewall/nvm"
)

func openOneLane(t *testing.T) *lane {
	ports, err := Open(dataplane.Config{Arena: nvm.NewArena(256, 1500), Addr: freeAddr(), Queues: 1, Lanes: 1, MTU: 1500})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = ports[0].Close() })
	return ports[0].(*lane)
}

func TestInterleavedRunsBecomeOneMessageEach(t *testing.T) {
	l := openOneLane(t)
	a, b, soft := freeAddr(), freeAddr(), freeAddr()
	l.out.soft = []netip.Prefix{netip.PrefixFrom(soft.Addr(), 32)}
	for _, size := range []int{900, 900, 900, 10} {
		for _, to := range []netip.AddrPort{a, b, soft} {
			l.Send(0, to, make([]byte, size), nil)
		}
	}
	l.out.gather(l.out.queued)
	if got := len(l.out.msgs); got != 2+4 {
		t.Errorf("%d messages, want one for each of two runs and four for the veth", got)
	}
}

// The kernel refuses to segment for a socket without checksums, as for a device without them.
func TestSegmentingFallsBack(t *testing.T) {
	var l *lane
	porttest.Run(t, porttest.Subject{Addr: freeAddr(), Queues: 1, Lanes: 1, Echo: startEcho(t), Driver: func(c dataplane.Config) ([]dataplane.Port, error) {
		ports, err := Open(c)
		if err != nil {
			return nil, err
		}
		l = ports[0].(*lane)
		return ports, unix.SetsockoptInt(l.sockets[0].fd, unix.SOL_SOCKET, unix.SO_NO_CHECK, 1)
	}})
	if l.out.segment {
		t.Error("the kernel never refused to segment")
	}
}

func TestRefusedDatagramDoesNotHoldUpTheRest(t *testing.T) {
	l, echo := openOneLane(t), startEcho(t)
	broadcast := netip.MustParseAddrPort("127.255.255.255:9400") // needs SO_BROADCAST
	for i, to := range []netip.AddrPort{echo, broadcast, echo} {
		l.Send(0, to, make([]byte, 1+i), nil)
	}
	l.Flush()
	packets := make([]dataplane.Packet, 2)
	for got, deadline := 0, time.Now().Add(30*time.Second); got < 2; got += l.Receive(packets) {
		if time.Now().After(deadline) {
			t.Fatalf("%d of 2 datagrams came back", got)
		}
		l.Wait(time.Second)
	}
	if l.Dropped() != 1 {
		t.Errorf("%d drops, want 1", l.Dropped())
	}
}
