package addresses

import (
	"fmt"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestAllNamesGetNewAddressesAcrossARestart(t *testing.T) {
	s := newSite(t, 4, byName)
	s.name(0, 0, 0)
	s.serving().Kill(1, 2, 3)
	for id := 1; id <= 3; id++ {
		s.readdress(id, 1)
	}
	s.name(1, 1, 1)
	s.StartAll()
	s.whole()
	s.Run("member", "list", "--json").Want(t, 0, `"db2.test:7400"`)
	s.Watch("status").Want(t, 0, "db3.test:7400")
	s.doctor(1).Want(t, 0, "this host has db1.test:7400")
}

func TestRunningReplicasAndClientsFollowNames(t *testing.T) {
	s := newSite(t, 4, byName)
	s.name(0, 0, 0)
	s.serving().RunInput(strings.NewReader("first\n"), "log", "append", "s").Want(t, 0)
	follower := rig.Spawn(t, s.Command("log", "read", "s", "--follow", "--timeout=60s"))
	sees := func(record string) {
		rig.Eventually(t, "the record "+record, func() bool { out, _ := follower.Output(); return strings.Contains(out, record) })
	}
	sees("first")
	for id := 1; id <= 3; id++ {
		s.readdress(id, 1)
	}
	s.name(1, 1, 1)
	s.whole()
	s.RunInput(strings.NewReader("second\n"), "log", "append", "s").Want(t, 0)
	sees("second")
}

func TestReplicasStartBeforeTheirNamesExist(t *testing.T) {
	s := newSite(t, 4, byName, "--listen", "0.0.0.0")
	s.Start(1)
	s.awaitLog(1, "the name db2.test does not resolve")
	s.WaitOut(3, "the name db1.test does not resolve", "get", "k")
	s.Watch("status", s.elsewhere(byName(1), byIP(1))).Want(t, 0, "the name db3.test does not resolve")
	s.doctor(2).Want(t, 1, "the name db3.test does not resolve")
	s.name(0, 0, 0)
	s.serving().whole()
}

func TestANewcomerJoinsByName(t *testing.T) {
	s := newSite(t, 5, byIP).serving()
	s.name(0, 0, 0, 0)
	old := s.elsewhere()
	s.Stop(3) // and so it must learn the name from its peers
	s.Must("member", "add", "db4.test:7400", "--no-wait")
	s.Start(4)
	s.Run("member", "add", "db4.test:7400").Want(t, 0, "Replica 4 votes")
	s.Start(3)
	s.Must("set", "preferred-leader", "4")
	s.WaitLeader(1, 2, 3)
	s.Must("put", "k", "v", old)
	rig.Eventually(t, "every replica to agree", func() bool { return s.Run("verify", "--timeout=3s").Code == 0 })
	s.Run("member", "list", old).Want(t, 0, "db4.test:7400")
}

func TestIPv6(t *testing.T) {
	s := newSite(t, 5, func(id int) string { return fmt.Sprintf("[fd00::1%d]:7400", id) })
	for host := range 5 {
		s.lan.IP(host, "addr flush dev data", fmt.Sprintf("addr add fd00::1%d/64 dev data nodad", host))
	}
	s.serving().whole()
	large := strings.Repeat("0123456789", 10_000)
	s.Must("put", "large", large)
	if got := s.Must("get", "large"); strings.TrimSpace(got) != large {
		t.Fatalf("a value of %d bytes came back as %d", len(large), len(got))
	}
	s.doctor(1).Want(t, 0, "1500 bytes reach replica 2 at fd00::12")

	// A client learns of a member that its file does not have.
	old := s.elsewhere()
	s.Must("member", "add", "[fd00::14]:7400", "--no-wait")
	s.Start(4)
	s.Must("member", "add", "[fd00::14]:7400")
	s.Must("set", "preferred-leader", "4")
	s.WaitLeader(1, 2, 3)
	s.Must("put", "k", "v", old, "--timeout=20s")
}
