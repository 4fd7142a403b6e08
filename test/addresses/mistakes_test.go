package addresses

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestInitRefusesAddressesThatCannotWorkTogether(t *testing.T) {
	t.Parallel()
	for third, want := range map[string]string{
		"127.0.0.1:7400":  "no other host can reach loopback",
		"localhost:7400":  "no other host can reach loopback",
		"[fd00::3]:7400":  "mix IPv4 and IPv6",
		"[fe80::3]:7400":  "link-local",
		"0.0.0.0:7400":    "not an address at which others can reach",
		"10.77.0.11:7402": "overlap",
		"10.77.0.256:740": "not a host and port",
	} {
		rig.Run(t, "init", "--dir", filepath.Join(t.TempDir(), "d"), "--member", "1="+at(0, 1), "--member", "2="+at(0, 2), "--member", "3="+third).Want(t, 2, want)
	}
}

func TestServeAndDoctorCatchMistakes(t *testing.T) {
	s := newSite(t, 4, byIP)
	dir := s.ReplicaDir(1)
	path := filepath.Join(dir, "replica.toml")
	refused := func(peer, want string) {
		t.Helper()
		text := s.read(path)
		s.write(path, strings.Replace(text, at(0, 2), peer, 1))
		s.eyewall(1, "serve", "--dir", dir).Want(t, 2, want)
		s.eyewall(1, "doctor", "--dir", dir).Want(t, 1, want)
		s.write(path, text)
	}
	refused("127.0.0.1:7400", "no other host can reach loopback")
	for listen, want := range map[string]string{
		"0.0.0.0:7400": "not an IP address", ip(0, 2): "does not have the address", "127.0.0.1": "no other host can reach it",
	} {
		s.eyewall(1, "serve", "--dir", dir, "--listen", listen).Want(t, 2, want)
	}

	s.serving().Stop(1)
	refused(at(1, 2), "the stored membership has it at "+at(0, 2))
	s.Run("member", "add", "127.0.0.1:7400").Want(t, 2, "no other host can reach loopback")

	// No failure to bind shows a copy that starts on another host.
	twin := filepath.Join(t.TempDir(), "1")
	s.must(0, "cp", "-a", dir, twin)
	s.StartAll()
	s.eyewall(0, "serve", "--dir", twin).Want(t, 2, "replica 1 is already running at "+at(0, 1))
}

func TestAReplicaSaysThatItsPeersHaveItElsewhere(t *testing.T) {
	s := newSite(t, 4, byIP)
	path := filepath.Join(s.ReplicaDir(3), "replica.toml")
	s.write(path, strings.Replace(s.read(path), at(0, 3), at(1, 3), 1))
	s.readdress(3, 1)
	for id := 1; id <= 3; id++ {
		s.Start(id)
	}
	s.Must("put", "before", "kept")
	s.awaitLog(3, "has it at "+at(0, 3))
	s.Must("member", "move", "3", at(1, 3))
	s.whole()
}
