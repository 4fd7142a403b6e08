package cli_test

import (
	"encoding/json"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestBadUsage(t *testing.T) {
	t.Setenv("EYEWALL_CLUSTER", "")
	t.Setenv("XDG_STATE_HOME", t.TempDir())
	dir := filepath.Join(t.TempDir(), "cluster")
	for line, want := range map[string]string{
		"stats":                           "status",
		"member":                          "needs a command",
		"member dance":                    "unknown command",
		"status --colour":                 "unknown flag",
		"status":                          "eyewall dev",
		"status --cluster D/cluster.toml": "no such file",
		"leader transfer":                 "Usage",
		"init":                            `"dir" not set`,
		"init --dir D --logs 0":           "from 1 to 16",
		"init --dir D --replicas 2":       "1, 3 or 5",
		"init --dir D --durability fast":  "auto, pmem, disk or memory",
		"init --dir D --mtu 64000":        "from 1280 to 9000",
		"init --dir D --base-port 65500":  "base port",
		"init --dir D --member 1=db":      "not a host and port",
		"serve --dir D":                   "replica.toml",
		"serve --dir D --dataplane rdma":  "udp or dpdk",
		"serve --dir D --eal=--no-pci":    "--dataplane dpdk",
		"restore D --dir D":               "no such file",
	} {
		rig.Run(t, strings.Fields(strings.ReplaceAll(line, " D", " "+dir))...).Want(t, 2, want)
	}
	if _, err := os.Stat(dir); err == nil {
		t.Error("a refused command made its folder")
	}
	rig.Run(t, "version").Want(t, 0, "eyewall ")
}

func TestWrongFoldersAreRefusedUntouched(t *testing.T) {
	t.Parallel()
	c, other := rig.Init(t, rig.Options{Replicas: 1}), rig.Init(t, rig.Options{Replicas: 1})
	dir := c.ReplicaDir(1)
	refused := func(want ...string) {
		t.Helper()
		untouched(t, dir, func() { c.Run("serve", "--dir", dir).Want(t, 2, want...) })
	}
	untouched(t, c.Dir, func() { c.Run("init", "--dir", c.Dir).Want(t, 2, "never overwritten") })
	c.Run("serve", "--dir", c.Dir).Want(t, 2, dir)

	c.StartAll()
	c.Must("put", "k", "v")
	c.Run("serve", "--dir", dir).Want(t, 2, "another process")
	c.Stop(1)

	settings := filepath.Join(dir, "replica.toml")
	undo := rewrite(t, settings, "\nversion = 1", "\nversion = 2")
	refused("newer version")
	undo()
	undo = rewrite(t, settings, "logs = 4", "lgos = 4")
	refused(settings+":4:", "lgos")
	undo()

	swap := func() {
		for _, name := range []string{"replica.toml", "replica.key"} {
			ours, theirs := filepath.Join(dir, name), filepath.Join(other.ReplicaDir(1), name)
			text := read(t, ours)
			write(t, ours, read(t, theirs))
			write(t, theirs, text)
		}
	}
	swap()
	refused("another cluster")
	swap()

	c.StartAll()
	c.Run("get", "k").Want(t, 0, "v")
}

func TestBadPacketsAreDroppedAndCounted(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{Replicas: 1})
	cluster, err := config.LoadCluster(c.File)
	check(t, err)
	hello := func(id uint64, key wire.Key) []byte {
		p := wire.AppendHello(wire.Begin(nil), 1)
		wire.NewSealer(id, key, wire.FromClient).Seal(wire.Header{Kind: wire.KindHello, To: 1}, p, nil)
		return p
	}
	conn, err := net.Dial("udp", c.Addr(1))
	check(t, err)
	defer conn.Close()
	good := hello(cluster.ID, cluster.ClientKey)
	for _, p := range [][]byte{[]byte("junk"), good[:wire.HeaderSize-1], good[:len(good)-1], hello(cluster.ID+1, cluster.ClientKey), hello(cluster.ID, wire.Key{})} {
		_, err := conn.Write(p)
		check(t, err)
	}
	rig.Eventually(t, "the drops to be counted", func() bool {
		var s struct{ Replicas []status.Replica }
		check(t, json.Unmarshal([]byte(c.Must("status", "--json")), &s))
		return s.Replicas[0].Counters.Drops == status.Drops{Malformed: 2, Foreign: 1, Forged: 2}
	})
	c.Must("put", "still", "serving")
}

func TestWithoutQuorumCommandsSaySo(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{})
	leader := c.WaitLeader()
	c.Kill(c.Followers(leader)...)
	rig.Eventually(t, "the leader to step down", func() bool {
		s := c.Status()
		return s.Leader == 0 && s.Replica(leader).Up
	})
	c.Watch("status").Want(t, 0, "no leader", "down")
	for _, line := range []string{"put k v", "get k", "verify", "flush", "member remove 1", "leader transfer 1"} {
		c.Run(append(strings.Fields(line), "--timeout", "300ms")...).Want(t, 3, "unavailable")
	}
	c.Kill(leader)
	c.Run("status", "--json").Want(t, 3, "no replica answers")
}
