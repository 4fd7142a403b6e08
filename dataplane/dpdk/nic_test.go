//go:build dpdk

package dpdk

import (
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/dataplane/internal/porttest"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

// net_tap is none of the drivers that Eyewall knows by name, so it is driven as a NIC is.
var tapEAL = testnet.TapEAL("tap")

// tapHost is one host whose kernel has host 1's address, on a tap that leads to host 0's.
type tapHost struct {
	*testnet.LAN
	t *testing.T
	// faults is the folder in which testdata/awkward_nic.c looks for them.
	faults string
	env    []string
}

// newTapHost preloads a library into the DPDK process, unless it is "".
func newTapHost(t *testing.T, library string) tapHost {
	h := tapHost{LAN: testnet.New(t, 1), t: t, faults: t.TempDir()}
	h.env = []string{"env", "LD_PRELOAD=" + library, "AWKWARD_NIC=" + h.faults}
	h.Tap(0, "tap", addrOf(1).Addr())
	return h
}

func (h tapHost) spawn(role string, args ...string) *rig.Process {
	return spawnUnder(h.t, append(h.Prefix(0), h.env...), role, 0, tapEAL, args...)
}

func (h tapHost) run(args ...string) string {
	return rig.Spawn(h.t, h.Command(0, args...)).Wait().Want(h.t, 0)
}

func (h tapHost) bring(fault string) {
	if err := os.WriteFile(filepath.Join(h.faults, fault), nil, 0o600); err != nil {
		h.t.Fatal(err)
	}
}

func (h tapHost) awaitEcho() {
	var conn *net.UDPConn
	h.Within(0, func() (err error) {
		conn, err = net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(addrOf(0)))
		return err
	})
	defer conn.Close()
	rig.Eventually(h.t, "an echo", func() bool {
		_, _ = conn.Write([]byte("ping")) // if it fails, so does the read
		_ = conn.SetReadDeadline(time.Now().Add(50 * time.Millisecond))
		n, _ := conn.Read(make([]byte, 16))
		return n == len("ping")
	})
}

func awaitLog(t *testing.T, p *rig.Process, text string) {
	t.Helper()
	rig.Eventually(t, text, func() bool {
		_, stderr := p.Output()
		if p.Exited() {
			t.Fatalf("the process ended before %q", text)
		}
		return strings.Contains(stderr, text)
	})
}

func TestNIC(t *testing.T) {
	if os.Getenv(roleVariable) != "" {
		// Not the echo's ports: a tap takes two flows whose ports are swapped for one, and reorders them.
		addr := netip.AddrPortFrom(addrOf(0).Addr(), port0+100)
		porttest.Run(t, porttest.Subject{Driver: Driver(tapEAL), Addr: addr, Queues: 5, Lanes: 3, Echo: addrOf(1)})
		return
	}
	awkward := filepath.Join(t.TempDir(), "awkward.so")
	const compile = `cc -D_GNU_SOURCE -DALLOW_EXPERIMENTAL_API -Wall -Wextra -Werror -Wno-unused-parameter -shared -fPIC -o "$0" testdata/awkward_nic.c $(pkg-config --cflags --libs libdpdk)`
	rig.Spawn(t, exec.Command("sh", "-c", compile, awkward)).Wait().Want(t, 0)

	for name, library := range map[string]string{"net_tap conforms": "", "an awkward one conforms": awkward} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := newTapHost(t, library)
			await(t, spawn(t, h.LAN, 0, "echo", 1, ""), "open")
			h.spawn("subject", "-test.v", "-test.run", "^TestNIC$").Wait().Want(t, 0, "close_frees_every_buffer")
		})
	}
	t.Run("a failed mapping is an error", func(t *testing.T) {
		t.Parallel()
		h := newTapHost(t, awkward)
		h.bring("unmappable")
		h.spawn("echo").Wait().Want(t, 2, "cannot map the arena for DMA", "ulimit -l", "DAX device")
	})
	t.Run("a link that comes up is announced on", func(t *testing.T) {
		t.Parallel()
		h := newTapHost(t, "")
		h.run("sh", "-c", "echo 1 >/proc/sys/net/ipv4/conf/tap/arp_accept")
		p := h.spawn("echo")
		await(t, p, "open")
		// The kernel sends nothing, so only an announcement can tell it of us.
		known := func() bool {
			return strings.Contains(h.run("ip", "neigh", "show", addrOf(0).Addr().String()), "lladdr")
		}
		rig.Eventually(t, "an announcement", known)
		h.IP(0, "link set tap down")
		awaitLog(t, p, "the link is down")
		if known() {
			t.Fatal("the kernel has kept its neighbour through the loss of the link")
		}
		h.IP(0, "link set tap up")
		rig.Eventually(t, "an announcement on the new link", known)
	})
	t.Run("it serves again after a reset", func(t *testing.T) {
		t.Parallel()
		h := newTapHost(t, awkward)
		p := h.spawn("echo")
		await(t, p, "open")
		h.awaitEcho()
		h.bring("reset")
		awaitLog(t, p, "a reset failed, and will be tried again")
		awaitLog(t, p, "the device has been reset")
		h.awaitEcho()
		if neighbour := h.run("ip", "neigh", "show", addrOf(0).Addr().String()); !strings.Contains(neighbour, "02:00:00:00:00:02") {
			t.Errorf("the kernel does not have the new MAC: %s", neighbour)
		}
	})
}
