package addresses

import (
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// Consul's issue 457.
func TestAHostComesBackWithAnotherIP(t *testing.T) {
	s := newSite(t, 4, byIP).serving()
	s.Kill(3)
	s.readdress(3, 1)
	s.doctor(3).Want(t, 1, "does not have the address "+ip(0, 3), "member move 3")

	// It is down, its folder is out of the operator's reach, and its port changes too.
	operator, old, to := s.elsewhere(), s.elsewhere(), ip(1, 3)+":7500"
	s.Run("member", "move", "3", to, operator).Want(t, 0, "2 running replicas of 3")
	if !strings.Contains(s.read(fileOf(operator)), to) {
		t.Error("cluster.toml does not have the new address")
	}
	s.Stop(1, 2) // the move is on their disks
	s.StartAll()
	s.whole(operator)

	s.Must("set", "preferred-leader", "3", operator)
	s.WaitLeader(1, 2)
	s.Must("put", "k", "v", old)
	s.Run("member", "list", old).Want(t, 0, to)
	s.doctor(3).Want(t, 0, "this host has "+to)
}

func TestAllMoveWithNoQuorum(t *testing.T) {
	s := newSite(t, 4, byIP).serving()
	operator := s.elsewhere()
	s.Kill(1, 2, 3)
	s.Run("member", "move", "1", at(1, 1), operator).Want(t, 3, "no replica has taken the move")
	for id := 1; id <= 3; id++ {
		s.readdress(id, 1)
		s.Start(id)
	}
	for id := 1; id <= 3; id++ {
		s.awaitLog(id, "so it listens on all")
		s.Must("member", "move", strconv.Itoa(id), at(1, id), operator)
	}
	s.whole(operator)
}

func TestAllMoveWhileStopped(t *testing.T) {
	s := newSite(t, 4, byIP).serving()
	s.Stop(1, 2, 3)
	s.Run("member", "move", "1", at(0, 2)).Want(t, 2, "overlap")
	s.Run("member", "move", "9", at(1, 1)).Want(t, 2, "there is no replica 9")

	// 1 and 2 swap addresses, and 3 gets a name, of which only its own folder is told.
	s.lan.IP(1, "addr flush dev data", "addr add "+ip(0, 2)+"/16 dev data")
	s.lan.IP(2, "addr flush dev data", "addr add "+ip(0, 1)+"/16 dev data")
	s.lan.IP(0, "neigh flush dev data")
	s.readdress(3, 1)
	s.name(0, 0, 1)
	s.Run("member", "move", "1", at(0, 2), "2", at(0, 1)).Want(t, 0, "written in "+s.ReplicaDir(3))
	s.eyewall(3, "member", "move", "3", "db3.test:7400", "--dir", s.ReplicaDir(3)).Want(t, 0)
	s.StartAll()
	s.whole()
	s.Run("member", "move", "3", at(1, 3), "--dir", s.ReplicaDir(3)).Want(t, 2, "in use")
}

func TestARunningLeaderMovesToAnotherPort(t *testing.T) {
	s := newSite(t, 4, byIP).serving()
	leader := s.WaitLeader()
	s.Must("member", "move", strconv.Itoa(leader), ip(0, leader)+":7600")
	s.whole()
	s.awaitLog(leader, "listen="+ip(0, leader)+":7600")
}

func TestADamagedBookIsMendedByPeers(t *testing.T) {
	s := newSite(t, 4, byIP).serving()
	s.Stop(3)
	s.readdress(3, 1)
	s.Must("member", "move", "3", at(1, 3))
	book := filepath.Join(s.ReplicaDir(3), "addresses")
	s.write(book, strings.Replace(s.read(book), ip(1, 3), ip(2, 3), 1))
	s.Start(3)
	s.awaitLog(3, "the address book is damaged")
	s.whole()
}
