package addresses

import (
	"fmt"
	"path/filepath"
	"testing"
)

// Replica 2's name server is wrong about replica 3, whose own datagrams still reach it. All is well
// until the leader goes.
func TestOneReplicaHasAWrongAddressForAnother(t *testing.T) {
	for name, line := range map[string]string{"nobody's": ip(0, 0) + " db3.test", "the leader's": ip(0, 1) + " db3.test", "none": ""} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, 4, byName)
			s.name(0, 0, 0)
			own := filepath.Join(t.TempDir(), "hosts")
			s.write(own, fmt.Sprintf("%s db1.test\n%s db2.test\n%s\n", ip(0, 1), ip(0, 2), line))
			s.must(2, "mount", "--bind", own, "/etc/hosts")
			s.serving().Must("set", "preferred-leader", "1")
			s.WaitLeader(2, 3)
			s.WaitOut(1, "must not stop now", "member", "ok-to-stop", "1")
			s.awaitLog(3, "replica 3 cannot hear replica 2 on its UDP ports 7400, 7401")

			s.write(own, s.read(s.names))
			s.Must("member", "ok-to-stop", "1")
			s.Kill(1)
			s.Must("put", "k", "v")
		})
	}
}

func TestAMovedCopyDoesNotStartWhileItsOriginalRuns(t *testing.T) {
	s := newSite(t, 5, byIP).serving()
	s.Stop(3)
	twin := filepath.Join(t.TempDir(), "3")
	s.must(4, "cp", "-a", s.ReplicaDir(3), twin)
	s.StartAll()
	s.eyewall(4, "member", "move", "3", at(0, 4), "--dir", twin).Want(t, 0)
	s.eyewall(4, "serve", "--dir", twin).Want(t, 2, "replica 3 is already running at "+at(0, 3))
	s.whole()
}

// It knows neither where its peers are, nor the certificates with which they call to tell it.
func TestAReplicaIsDownWhileItsPeersGetNewKeysAndAddresses(t *testing.T) {
	s := newSite(t, 4, byIP).serving()
	operator := s.elsewhere()
	s.Must("set", "encryption", "on", operator) // without a keyring it would accept any certificate
	s.Stop(3)
	for range 2 {
		for _, role := range []string{"admin", "replica"} {
			s.Must("key", "rotate", role, operator)
			s.Must("key", "retire", role, operator)
		}
	}
	s.Must("member", "move", "1", ip(0, 1)+":7500", "2", ip(0, 2)+":7500", operator)
	for id := 1; id <= 2; id++ {
		s.awaitLog(id, "listen="+ip(0, id)+":7500")
	}
	s.Must("put", "k", "v", operator)
	s.Start(3)
	s.awaitLog(3, "took a new keyring")
	s.whole(operator)
}
