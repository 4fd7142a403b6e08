//go:build dpdk

package dpdk

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/internal/porttest"
	"github.com/eyewall-io/eyewall/dataplane/udp"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
	"github.com/eyewall-io/eyewall/nvm"
)

// DPDK starts once in a process, so each end of a test is this program run again.
// The variable holds its role, its host and its EAL arguments, which are empty for kernel UDP.
const roleVariable = "EYEWALL_TEST_ROLE"

const (
	port0   = 7400
	farHost = 200
)

func addrOf(host int) netip.AddrPort { return netip.AddrPortFrom(testnet.DataIP(host), port0) }

func TestMain(m *testing.M) {
	role := strings.SplitN(os.Getenv(roleVariable), " ", 3)
	if len(role) < 3 || role[0] == "subject" {
		os.Exit(rig.AsRoot(m))
	}
	host, _ := strconv.Atoi(role[1])
	c, driver := porttest.EchoConfig(addrOf(host)), dataplane.Driver(udp.Open)
	if role[2] != "" {
		driver = Driver(role[2])
	}
	if role[0] == "small" {
		c.Arena = nvm.NewArena(1024, c.MTU)
	}
	ports, err := driver(c)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(2)
	}
	fmt.Println("open")
	if role[0] == "chatter" {
		chatter(ports[0], c.Arena, addrOf(1-host))
	}
	porttest.Echo(ports[0], c.Arena, new(atomic.Bool))
}

// spawn runs a role with the address of one host, in the namespace of another.
func spawn(t *testing.T, lan *testnet.LAN, on int, role string, host int, eal string, args ...string) *rig.Process {
	return spawnUnder(t, lan.Prefix(on), role, host, eal, args...)
}

// spawnUnder runs a role as the rest of a command's line.
func spawnUnder(t *testing.T, prefix []string, role string, host int, eal string, args ...string) *rig.Process {
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(prefix[0], slices.Concat(prefix[1:], []string{self}, args)...)
	cmd.Env = append(os.Environ(), fmt.Sprintf("%s=%s %d %s", roleVariable, role, host, eal))
	p := rig.Spawn(t, cmd)
	t.Cleanup(func() {
		if _, stderr := p.Output(); t.Failed() && stderr != "" {
			t.Logf("%s %d printed:\n%s", role, host, stderr)
		}
	})
	return p
}

func await(t *testing.T, p *rig.Process, line string) {
	t.Helper()
	rig.Eventually(t, strconv.Quote(line), func() bool {
		stdout, _ := p.Output()
		if p.Exited() {
			t.Fatalf("the process ended before %q", line)
		}
		return strings.Contains(stdout, line+"\n")
	})
}

func TestConformance(t *testing.T) {
	packet, xdp := testnet.EAL(testnet.AFPacket), testnet.EAL(testnet.AFXDP)
	for name, c := range map[string]struct {
		subject, echo      string
		client, apart, far bool
		prepare            func(*testnet.LAN)
	}{
		"af_packet":                   {subject: packet, echo: packet, apart: true},
		"af_xdp":                      {subject: xdp, echo: xdp, apart: true},
		"memif":                       {subject: testnet.MemifEAL(0, 2), echo: testnet.MemifEAL(1, 2)},
		"memif_client":                {subject: testnet.MemifEAL(1, 3), echo: testnet.MemifEAL(0, 3), client: true},
		"af_packet_to_kernel":         {subject: packet, apart: true},
		"af_xdp_to_kernel":            {subject: xdp, apart: true},
		"af_packet_to_checked_kernel": {subject: packet, apart: true, prepare: func(l *testnet.LAN) { l.NoOffload(1) }},
		"af_xdp_to_checked_kernel":    {subject: xdp, apart: true, prepare: func(l *testnet.LAN) { l.NoOffload(1) }, client: true},
		// The echo is outside the subnet, and its kernel answers ARP only as the router.
		"gateway": {subject: packet + " -- --gateway 10.77.0.1/25", apart: true, far: true, prepare: func(l *testnet.LAN) {
			l.IP(1, "addr add 10.77.0.1/24 dev data", fmt.Sprintf("addr add %v/32 dev lo", addrOf(farHost).Addr()))
			rig.Spawn(t, l.Command(1, "sh", "-c", "echo 1 >/proc/sys/net/ipv4/conf/data/arp_ignore")).Wait().Want(t, 0)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			echo := 1
			if c.far {
				echo = farHost
			}
			if os.Getenv(roleVariable) != "" {
				s := porttest.Subject{Driver: Driver(c.subject), Addr: addrOf(0), Queues: 5, Lanes: 2, Echo: addrOf(echo)}
				if c.client {
					s.Addr, s.Queues, s.Lanes = netip.AddrPortFrom(s.Addr.Addr(), 0), 1, 1
				}
				porttest.Run(t, s)
				return
			}
			lan, on := testnet.New(t, 2), 0
			if c.apart {
				on = 1
			}
			if c.echo == "" {
				lan.UseKernel(1)
			}
			if c.prepare != nil {
				c.prepare(lan)
			}
			await(t, spawn(t, lan, on, "echo", echo, c.echo), "open")
			spawn(t, lan, 0, "subject", 0, "", "-test.v", "-test.run", "^TestConformance$/^"+name+"$").Wait().Want(t, 0, "close_frees_every_buffer")
		})
	}
}

// chatter never stops sending its pid to a peer, and prints each new pid that it hears.
func chatter(port dataplane.Port, arena *nvm.Arena, peer netip.AddrPort) {
	self, last := []byte(strconv.Itoa(os.Getpid())), ""
	spans, packets := []nvm.Span{{Data: make([]byte, 1000)}}, make([]dataplane.Packet, 64)
	for {
		for range 16 {
			port.Send(0, peer, self, spans)
		}
		port.Flush()
		for _, p := range packets[:port.Receive(packets)] {
			if pid := string(p.Data[:len(p.Data)-1000]); pid != last {
				last = pid
				fmt.Println("heard", pid)
			}
			arena.Release(p.Buffer)
		}
	}
}

// Each end is killed in turn, while the other is busy with the device.
func TestSurvivesPeerRestarts(t *testing.T) {
	file := func(role string) string {
		return "--no-pci --no-huge --vdev net_memif0,socket-abstract=no,role=" + role + ",socket="
	}
	path := filepath.Join(t.TempDir(), "memif")
	for name, c := range map[string]struct {
		eal [2]string
		on  [2]int
	}{
		"af_xdp":      {[2]string{testnet.EAL(testnet.AFXDP), testnet.EAL(testnet.AFXDP)}, [2]int{0, 1}},
		"memif":       {[2]string{testnet.MemifEAL(0, 2), testnet.MemifEAL(1, 2)}, [2]int{0, 0}},
		"socket file": {[2]string{file("server") + path, file("client") + path}, [2]int{0, 1}},
	} {
		t.Run(name, func(t *testing.T) {
			lan := testnet.New(t, 2)
			var ends [2]*rig.Process
			for round := range 2 + rig.Scale(4, 100) {
				i := round % 2
				if ends[i] != nil {
					ends[i].Kill()
				}
				if ends[i] = spawn(t, lan, c.on[i], "chatter", i, c.eal[i]); round > 0 {
					await(t, ends[i], fmt.Sprint("heard ", ends[1-i].Pid()))
					await(t, ends[1-i], fmt.Sprint("heard ", ends[i].Pid()))
				}
			}
		})
	}
}

func TestOpenSaysWhatIsWrong(t *testing.T) {
	lan := testnet.New(t, 1)
	for _, c := range []struct{ role, eal, want string }{
		{"echo", "--no-pci --no-huge", "no network device"},
		{"echo", "--no-pci --no-huge --vdev net_af_packet0,iface=absent", "dpdk: "},
		{"echo", "--no-pci --no-huge --nonsense", "the EAL did not start"},
		{"echo", testnet.EAL(testnet.AFPacket) + " stray", `"stray" is not an EAL argument`},
		{"small", testnet.EAL(testnet.AFXDP), "need an arena of"},
	} {
		spawn(t, lan, 0, c.role, 0, c.eal).Wait().Want(t, 2, c.want)
	}
}
