package udp

import (
	"math/rand/v2"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/internal/porttest"
	"github.com/eyewall-io/eyewall/nvm"
)

// freeAddr picks a loopback address of its own, on which any port is free.
func freeAddr() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, byte(1 + rand.N(250)), byte(rand.N(250)), byte(1 + rand.N(250))}), 9400)
}

func startEcho(t testing.TB) netip.AddrPort {
	c := porttest.EchoConfig(freeAddr())
	ports, err := Open(c)
	if err != nil {
		t.Fatal(err)
	}
	var stop atomic.Bool
	var echo sync.WaitGroup
	echo.Go(func() { porttest.Echo(ports[0], c.Arena, &stop) })
	t.Cleanup(func() {
		stop.Store(true)
		ports[0].Wake()
		echo.Wait()
		if err := ports[0].Close(); err != nil {
			t.Error(err)
		}
	})
	return c.Addr
}

func portableDriver(c dataplane.Config) (ports []dataplane.Port, err error) {
	for lane := range c.Lanes {
		p, err := openPortable(c, lane)
		if err != nil {
			return nil, err
		}
		ports = append(ports, p)
	}
	return ports, nil
}

func TestConformance(t *testing.T) {
	for name, s := range map[string]porttest.Subject{
		"replica":          {Driver: Open, Addr: freeAddr(), Queues: 5, Lanes: 2},
		"a lane per queue": {Driver: Open, Addr: freeAddr(), Queues: 2, Lanes: 2},
		"client":           {Driver: Dial, Addr: netip.AddrPortFrom(freeAddr().Addr(), 0), Queues: 1, Lanes: 1},
		"portable":         {Driver: portableDriver, Addr: freeAddr(), Queues: 3, Lanes: 2, Plain: true},
	} {
		t.Run(name, func(t *testing.T) {
			s.Echo = startEcho(t)
			porttest.Run(t, s)
		})
	}
}

func TestBadConfigIsRefused(t *testing.T) {
	for want, spoil := range map[string]func(*dataplane.Config){
		"no arena":         func(c *dataplane.Config) { c.Arena = nil },
		"not a plain":      func(c *dataplane.Config) { c.Addr = netip.MustParseAddrPort("[fe80::1%lo]:9400") },
		"0 queues":         func(c *dataplane.Config) { c.Queues = 0 },
		"3 lanes":          func(c *dataplane.Config) { c.Lanes = 3 },
		"fixed first port": func(c *dataplane.Config) { c.Addr = netip.AddrPortFrom(c.Addr.Addr(), 0) },
		"past port 65535":  func(c *dataplane.Config) { c.Addr = netip.AddrPortFrom(c.Addr.Addr(), 65535) },
		"MTU 9000":         func(c *dataplane.Config) { c.MTU = 9000 },
		"MTU 0":            func(c *dataplane.Config) { c.MTU = 0 },
		"too small":        func(c *dataplane.Config) { c.Arena = nvm.NewArena(3, 1500) },
	} {
		c := dataplane.Config{Arena: nvm.NewArena(64, 1500), Addr: freeAddr(), Queues: 2, Lanes: 1, MTU: 1500}
		spoil(&c)
		if _, err := Open(c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestPortInUseIsNamedAndNothingStaysBound(t *testing.T) {
	taken := startEcho(t)
	c := dataplane.Config{Arena: nvm.NewArena(64, 1500), Addr: netip.AddrPortFrom(taken.Addr(), taken.Port()-3), Queues: 4, Lanes: 2, MTU: 1500}
	if _, err := Open(c); err == nil || !strings.Contains(err.Error(), taken.String()) {
		t.Fatalf("got %v, want an error that names %v", err, taken)
	}
	c.Queues = 3
	ports, err := Open(c)
	if err != nil {
		t.Fatal(err)
	}
	for _, p := range ports {
		if err := p.Close(); err != nil {
			t.Error(err)
		}
	}
}
