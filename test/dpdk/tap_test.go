package dpdk_test

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

// newTapCluster makes three replicas on one host, each in a subnet of its own behind a tap, with
// the host's kernel as their router. They drive net_tap as a NIC, with a queue for each of two lanes.
func newTapCluster(t *testing.T) cluster {
	lan := testnet.New(t, 1)
	rig.Spawn(t, lan.Command(0, "sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward")).Wait().Want(t, 0)
	o := rig.Options{Durability: "memory", Prefix: func(int) []string { return lan.Prefix(0) }, ServeArgs: tapArgs}
	for id := 1; id <= 3; id++ {
		lan.Tap(0, fmt.Sprint("tap", id), router(id))
		o.Members = append(o.Members, fmt.Sprintf("%d=%v:7400,control=127.0.0.1:%d", id, router(id).Next(), 7400+id))
	}
	return cluster{Cluster: rig.Init(t, o), t: t, lan: lan}
}

func router(id int) netip.Addr { return netip.AddrFrom4([4]byte{10, 77, byte(id), 1}) }

func tapArgs(id int) []string {
	return []string{"--lanes", "2", "--dataplane", "dpdk", "--eal", fmt.Sprintf("%s -- --gateway %v/24", testnet.TapEAL(fmt.Sprint("tap", id)), router(id))}
}

func TestNICsSurviveAKill(t *testing.T) {
	t.Parallel()
	c := newTapCluster(t)
	c.StartAll()
	all := []line{blob("before", 2<<20), blob("during", 300_001), blob("after", 10)}
	c.load(all[0])
	c.Kill(c.WaitLeader())
	c.load(all[1])
	c.StartAll()
	c.load(all[2])
	c.holds(all)
	c.Stop(1, 2, 3)
}

func TestSelfTest(t *testing.T) {
	t.Parallel()
	c := newTapCluster(t)
	peer := router(1).String() + ":7500"
	selfTest := func(flags ...string) rig.Result {
		return c.Run(append([]string{"doctor", "self-test", "--dir", c.ReplicaDir(1), "--peer", peer}, flags...)...)
	}
	rig.Watch(func() rig.Result { return selfTest(append(tapArgs(1), "--timeout", "300ms")...) }).Want(t, 1, "no answer from "+peer, "eyewall doctor echo --listen "+peer)

	echo := rig.Spawn(t, c.Command("doctor", "echo", "--listen", peer))
	p := rig.Spawn(t, c.Command(append([]string{"doctor", "self-test", "--dir", c.ReplicaDir(1), "--peer", peer}, tapArgs(1)...)...))
	t.Log(p.Wait().Want(t, 0, "memory mode", "net_tap0 has 2 queues", "16 to 1472 bytes", "chains of up to 8", "each kept a packet"))
	if left, _ := filepath.Glob(fmt.Sprint("/dev/shm/.eyewall-self-test-", p.Pid())); len(left) > 0 {
		t.Errorf("it left %s behind", left)
	}

	// The kernel now cuts long answers into fragments, which DPDK's side drops.
	c.lan.IP(0, "link set tap1 up", "route add "+router(1).Next().String()+" dev tap1 mtu lock 1400")
	rig.Watch(func() rig.Result { return selfTest(append(tapArgs(1), "--timeout", "2s")...) }).Want(t, 1, "a datagram of 1419 bytes", "carry an MTU of 1500")
	echo.Signal(syscall.SIGINT)
	if out := echo.Wait().Want(t, 0); !strings.HasPrefix(out, "answered ") || strings.HasPrefix(out, "answered 0") {
		t.Errorf("the echo printed %q", out)
	}
}
