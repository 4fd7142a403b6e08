// Package testnet builds a private network for tests of the DPDK dataplane. It
// needs root. Its namespaces are held by child processes, so they cannot outlive the test.
package testnet

import (
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// The DPDK drivers that need no hardware.
const (
	AFPacket = "af_packet"
	AFXDP    = "af_xdp"
	Memif    = "memif"
)

// LAN is some hosts, numbered from 0, on two switches. A host's interface "data"
// has no address until UseKernel; "control" always has one.
type LAN struct {
	t     testing.TB
	hosts []int // the process that holds each one's namespaces
	hub   int
}

// DataIP is a host's address on the data network.
func DataIP(host int) netip.Addr { return netip.AddrFrom4([4]byte{10, 77, 0, byte(10 + host)}) }

// ControlIP is a host's address on the control network.
func ControlIP(host int) netip.Addr { return netip.AddrFrom4([4]byte{10, 78, 0, byte(10 + host)}) }

// New builds a LAN.
func New(t testing.TB, hosts int) *LAN {
	t.Helper()
	l := &LAN{t: t, hub: namespace(t)}
	script := "link add data type bridge\nlink add control type bridge\nlink set data up\nlink set control up\n"
	for host := range hosts {
		l.hosts = append(l.hosts, namespace(t))
		for _, name := range []string{"data", "control"} {
			script += fmt.Sprintf("link add %[1]s%[2]d up master %[1]s type veth peer name %[1]s netns %[3]d\n", name, host, l.hosts[host])
		}
	}
	l.run(l.hub, script, "ip", "-batch", "-")
	for host := range hosts {
		l.IP(host, "link set lo up", "link set data up", "link set control up", fmt.Sprintf("addr add %v/24 dev control", ControlIP(host)))
	}
	return l
}

func namespace(t testing.TB) int {
	t.Helper()
	// A sysfs of its own also hides the machine's BPF pins from libxdp.
	p := rig.Spawn(t, exec.Command("unshare", "--net", "--mount", "sh", "-c", "mount -t sysfs sysfs /sys && echo ready && exec sleep infinity"))
	rig.Eventually(t, "a network namespace", func() bool {
		stdout, stderr := p.Output()
		if p.Exited() {
			t.Fatalf("cannot make a network namespace: %s", stderr)
		}
		return stdout != ""
	})
	return p.Pid()
}

func enter(pid int) []string {
	return []string{"nsenter", "--target", strconv.Itoa(pid), "--net", "--mount", "--wd"}
}

func (l *LAN) run(pid int, stdin string, args ...string) {
	l.t.Helper()
	line := append(enter(pid), args...)
	cmd := exec.Command(line[0], line[1:]...)
	cmd.Stdin = strings.NewReader(stdin)
	rig.Spawn(l.t, cmd).Wait().Want(l.t, 0)
}

// Prefix is a command that execs the rest of its line on a host.
func (l *LAN) Prefix(host int) []string { return enter(l.hosts[host]) }

// Command returns a command that runs on a host.
func (l *LAN) Command(host int, args ...string) *exec.Cmd {
	line := slices.Concat(l.Prefix(host), args)
	return exec.Command(line[0], line[1:]...)
}

// IP runs lines of ip(8) on a host.
func (l *LAN) IP(host int, lines ...string) {
	l.t.Helper()
	l.run(l.hosts[host], strings.Join(lines, "\n")+"\n", "ip", "-batch", "-")
}

// UseKernel gives a host's data address to its kernel.
func (l *LAN) UseKernel(host int) {
	l.t.Helper()
	l.IP(host, fmt.Sprintf("addr add %v/24 dev data", DataIP(host)))
}

// ShareWithKernel gives the kernel of a DPDK host another address on the data network.
func (l *LAN) ShareWithKernel(host int) {
	l.t.Helper()
	l.IP(host, fmt.Sprintf("addr add %v/24 dev data", DataIP(100+host)))
}

// NoOffload has a host's kernel finish and verify checksums itself. By default
// a veth passes them on unfinished, and takes them on trust.
func (l *LAN) NoOffload(host int) {
	l.t.Helper()
	l.run(l.hosts[host], "", "ethtool", "--offload", "data", "tx", "off", "rx", "off")
}

// EAL returns the arguments that put a host's data interface under af_packet or af_xdp.
func EAL(driver string) string {
	eal := "--no-pci --no-huge --vdev net_" + driver + "0,iface=data"
	if driver == AFPacket {
		eal += ",framecnt=4096"
	}
	return eal
}

// Tap makes a tap interface on a host, and gives the kernel an address on it.
func (l *LAN) Tap(host int, name string, kernel netip.Addr) {
	l.t.Helper()
	l.IP(host, "tuntap add dev "+name+" mode tap multi_queue", fmt.Sprintf("addr add %v/24 dev %s", kernel, name), "link set "+name+" up")
}

// TapEAL returns the arguments that put net_tap at the far end of a Tap.
func TapEAL(name string) string { return "--no-pci --no-huge --vdev net_tap0,iface=" + name }

// MemifEAL returns the arguments that link one of several processes to each of
// the others. They must all run on one host.
func MemifEAL(self, processes int) string {
	eal := "--no-pci --no-huge"
	for peer := range processes {
		role := "server"
		if peer < self {
			role = "client"
		}
		if peer != self {
			eal += fmt.Sprintf(" --vdev net_memif%d,role=%s,socket=eyewall-%d-%d", peer, role, min(self, peer), max(self, peer))
		}
	}
	return eal
}
