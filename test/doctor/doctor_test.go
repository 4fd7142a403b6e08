package doctor_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/server/doctor"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

func TestMain(m *testing.M) { os.Exit(rig.AsRoot(m)) }

func TestMTU(t *testing.T) {
	lan := testnet.New(t, 3)
	var members []string
	for host := range 3 {
		members = append(members, fmt.Sprintf("%d=%v:7400", host+1, testnet.ControlIP(host)))
	}
	c := rig.Init(t, rig.Options{
		Members: members,
		Prefix:  func(id int) []string { return lan.Prefix(max(id-1, 0)) },
	})
	examine := c.Watch("doctor", "--dir", c.ReplicaDir(1))
	examine.Want(t, 0, "1500 bytes reach the host of replica 2")
	lan.IP(0, "link set control mtu 1400")
	examine.Want(t, 1, "carries 1400 bytes, but the cluster sends 1500", "ip link set DEVICE mtu 1500", "2 checks failed")
	lan.IP(0, "link set control down")
	examine.Want(t, 1, "cannot reach replica 2")
}

func TestFolders(t *testing.T) {
	c := rig.Start(t, rig.Options{Durability: "disk"})
	dir := c.ReplicaDir(1)
	var findings []doctor.Finding
	if err := json.Unmarshal([]byte(c.Watch("doctor", "--dir", dir, "--json").Want(t, 0)), &findings); err != nil {
		t.Fatal(err)
	}
	var checks []string
	for _, f := range findings {
		if checks = append(checks, f.Check); f.Verdict != doctor.OK && f.Advice == "" {
			t.Errorf("no advice in %+v", f)
		}
	}
	if got := strings.Join(checks, ", "); got != "cores, huge pages, NIC binding, DAX, direct I/O, socket buffers, ports, ports, ports, ports, addresses, MTU, MTU" {
		t.Errorf("the checks are %s", got)
	}
	c.Watch("doctor", "--dir", dir).Want(t, 0, "shared by 3 replicas", "not needed in disk mode", "1500 bytes reach replica 2 at 127.0.0.1, which answers")
	c.Run("doctor", "--dir", filepath.Join(dir, "absent")).Want(t, 2, "not a folder")

	// On mounts of the command's own: tmpfs is never DAX.
	empty := t.TempDir()
	onTmpfs := rig.Init(t, rig.Options{Replicas: 1, Durability: "pmem", Prefix: func(int) []string {
		return []string{"unshare", "--mount", "sh", "-c", `mount -t tmpfs tmpfs "$0" && exec "$@"`, empty}
	}})
	if err := os.Symlink(filepath.Join(empty, "nvm"), filepath.Join(onTmpfs.ReplicaDir(1), "nvm")); err != nil {
		t.Fatal(err)
	}
	onTmpfs.Run("doctor", "--dir", onTmpfs.ReplicaDir(1)).Want(t, 1, empty+" is not on DAX, so pmem mode will not start", "dax=always")
	onTmpfs.Run("doctor", "--dir", empty).Want(t, 0, "is on tmpfs", "auto will pick disk", "no peers are known")

	if left, _ := filepath.Glob(filepath.Join(c.Dir, "*", ".eyewall-doctor*")); len(left) > 0 {
		t.Errorf("it left %s behind", left)
	}
}
