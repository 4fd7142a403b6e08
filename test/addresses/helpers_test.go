// Package addresses tests host names, IPv6, translated addresses and moves, on real processes in
// network namespaces.
package addresses

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

func TestMain(m *testing.M) { os.Exit(rig.AsRoot(m)) }

// site is a cluster whose replica N runs on host N, and whose commands run on host 0.
type site struct {
	*rig.Cluster
	t   *testing.T
	lan *testnet.LAN
	// names is the hosts file of all hosts, which ask no name server.
	names string
}

// ip returns a host's address on one of several subnets of the data network.
func ip(subnet, host int) string { return fmt.Sprintf("10.77.%d.%d", subnet, 10+host) }

func at(subnet, host int) string { return ip(subnet, host) + ":7400" }

// newSite makes a network in which each host is on subnet 0, and a cluster of three that is not started.
func newSite(t *testing.T, hosts int, address func(id int) string, serveArgs ...string) *site {
	t.Helper()
	t.Parallel()
	s := &site{t: t, lan: testnet.New(t, hosts), names: filepath.Join(t.TempDir(), "hosts")}
	order := filepath.Join(t.TempDir(), "nsswitch.conf")
	s.write(order, "hosts: files\n")
	s.write(s.names, "")
	for host := range hosts {
		s.must(host, "sh", "-c", `mount --bind "$0" /etc/hosts && mount --bind "$1" /etc/nsswitch.conf`, s.names, order)
		s.readdress(host, 0)
	}
	s.Cluster = rig.Init(t, rig.Options{
		Logs: 2, Durability: "disk", Tuning: []string{`arena = "16MiB"`}, Prefix: s.lan.Prefix,
		Members:   []string{"1=" + address(1), "2=" + address(2), "3=" + address(3)},
		ServeArgs: func(int) []string { return serveArgs },
	})
	return s
}

func byIP(id int) string   { return at(0, id) }
func byName(id int) string { return fmt.Sprintf("db%d.test:7400", id) }

// readdress takes a host's addresses away, and puts it on a subnet.
func (s *site) readdress(host, subnet int) {
	s.t.Helper()
	s.lan.IP(host, "addr flush dev data", "addr add "+ip(subnet, host)+"/16 dev data")
}

// name gives db1.test and so on their addresses, on one subnet each.
func (s *site) name(subnets ...int) {
	s.t.Helper()
	text := ""
	for i, subnet := range subnets {
		text += fmt.Sprintf("%s db%d.test\n", ip(subnet, i+1), i+1)
	}
	s.write(s.names, text)
}

func (s *site) write(path, text string) {
	s.t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) read(path string) string {
	s.t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		s.t.Fatal(err)
	}
	return string(text)
}

func (s *site) run(host int, args ...string) rig.Result {
	s.t.Helper()
	return rig.Spawn(s.t, s.lan.Command(host, args...)).Wait()
}

func (s *site) must(host int, args ...string) {
	s.t.Helper()
	s.run(host, args...).Want(s.t, 0)
}

func (s *site) eyewall(host int, args ...string) rig.Result {
	s.t.Helper()
	return s.run(host, append([]string{rig.Binary(s.t)}, args...)...)
}

// doctor examines a replica's folder on its own host.
func (s *site) doctor(id int) rig.Watch {
	return func() rig.Result { return s.eyewall(id, "doctor", "--dir", s.ReplicaDir(id)) }
}

// elsewhere copies the cluster's files to where no replica's folder lies, with some text replaced.
// It returns the flag that names the copy.
func (s *site) elsewhere(oldNew ...string) (flag string) {
	s.t.Helper()
	dir := s.t.TempDir()
	for _, name := range []string{"cluster.toml", "client.key", "admin.key"} {
		s.write(filepath.Join(dir, name), strings.NewReplacer(oldNew...).Replace(s.read(filepath.Join(s.Dir, name))))
	}
	return "--cluster=" + filepath.Join(dir, "cluster.toml")
}

func fileOf(flag string) string { return strings.TrimPrefix(flag, "--cluster=") }

// serving starts all replicas, and writes what whole looks for.
func (s *site) serving() *site {
	s.t.Helper()
	s.StartAll()
	s.Must("put", "before", "kept")
	return s
}

// whole checks that the cluster has kept its data, takes writes, and has every replica in step without a copy.
func (s *site) whole(flags ...string) {
	s.t.Helper()
	s.Must(append([]string{"put", "after", "taken"}, flags...)...)
	s.Run(append([]string{"get", "before"}, flags...)...).Want(s.t, 0, "kept")
	rig.Eventually(s.t, "every replica to agree", func() bool { return s.Run(append([]string{"verify", "--timeout=3s"}, flags...)...).Code == 0 })
	for _, id := range s.IDs() {
		if strings.Contains(s.Log(id), "lost state") || strings.Contains(s.Log(id), "checkpoint") {
			s.t.Errorf("replica %d did not go on from its own data", id)
		}
	}
}

func (s *site) awaitLog(id int, text string) {
	s.t.Helper()
	rig.Eventually(s.t, fmt.Sprintf("replica %d to say %q", id, text), func() bool { return strings.Contains(s.Log(id), text) })
}
