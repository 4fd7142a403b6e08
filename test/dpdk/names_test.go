package dpdk_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

func TestNamesGetNewAddresses(t *testing.T) {
	t.Parallel()
	lan, dir := testnet.New(t, 4), t.TempDir()
	lan.UseKernel(0)
	write := func(name, text string) string {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	// name gives db1.test and so on the data addresses of some hosts. DPDK claims whichever it is given.
	name := func(hosts ...int) {
		var text strings.Builder
		for i, host := range hosts {
			fmt.Fprintf(&text, "%v db%d.test\n", testnet.DataIP(host), i+1)
		}
		write("hosts", text.String())
	}
	onDPDK := []string{"--dataplane", "dpdk", "--eal", testnet.EAL(testnet.AFPacket)}
	o := rig.Options{Logs: 2, Durability: "disk", Tuning: []string{`arena = "32MiB"`}, Prefix: lan.Prefix, ServeArgs: func(int) []string { return onDPDK }}
	for host := range 4 {
		mount := `mount --bind "$0" /etc/hosts && mount --bind "$1" /etc/nsswitch.conf`
		rig.Spawn(t, lan.Command(host, "sh", "-c", mount, write("hosts", ""), write("order", "hosts: files\n"))).Wait().Want(t, 0)
		if host > 0 {
			o.Members = append(o.Members, fmt.Sprintf("%d=db%[1]d.test:7400,control=%v:7400", host, testnet.ControlIP(host)))
		}
	}
	c := cluster{Cluster: rig.Init(t, o), t: t, lan: lan}
	serve := append([]string{rig.Binary(t), "serve", "--dir", c.ReplicaDir(1)}, onDPDK...)
	if r := rig.Spawn(t, lan.Command(1, serve...)).Wait(); r.Code == 0 || !strings.Contains(r.Stderr, "DPDK needs its address to start: the name db1.test does not resolve") {
		t.Errorf("with no names: exit %d, %s", r.Code, r.Stderr)
	}

	name(1, 2, 3)
	c.StartAll()
	lines := []line{blob("first", 5000), blob("second", 5000), blob("third", 5000)}
	c.load(lines[0])
	c.Kill(1, 2, 3)
	name(11, 12, 13)
	c.StartAll()
	c.load(lines[1])

	// Replicas 1 and 2 follow replica 3 while they run.
	c.Kill(3)
	name(11, 12, 23)
	c.Start(3)
	c.load(lines[2])
	c.holds(lines)
}
