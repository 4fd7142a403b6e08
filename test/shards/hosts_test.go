package shards_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// replicaStatus waits until a host's replica of a shard answers.
func replicaStatus(t *testing.T, c *rig.Cluster, host int, shard uint16) (s status.Replica) {
	t.Helper()
	file, err := config.LoadReplica(c.ReplicaDir(host))
	must(t, err)
	peers := control.NewClient(file.Cluster.TLS)
	defer peers.Close()
	rig.Eventually(t, "the replica to answer", func() bool {
		s, err = replica.FetchShardStatus(t.Context(), peers, file.Self(), shard)
		return err == nil
	})
	return s
}

// waitVotes waits until a host's replica of a shard has caught up, and may vote.
func waitVotes(t *testing.T, c *rig.Cluster, host int, shard uint16) {
	t.Helper()
	rig.Eventually(t, "the replica to vote", func() bool {
		s := replicaStatus(t, c, host, shard)
		return (s.Role == status.Follower || s.Role == status.Leader) && s.Logs[0].Applied > 1
	})
}

// waitEmpty waits until a host has no store left.
func waitEmpty(t *testing.T, c *rig.Cluster, host int) {
	t.Helper()
	rig.Eventually(t, "the host to drop its replicas", func() bool {
		others, err := filepath.Glob(filepath.Join(c.ReplicaDir(host), "shards", "[0-9]*"))
		_, gone := os.Stat(filepath.Join(c.ReplicaDir(host), "rocksdb"))
		return err == nil && len(others) == 0 && gone != nil
	})
}

func TestEveryHostIsExchangedUnderLoad(t *testing.T) {
	c := start(t, "memory")
	l := startLoad(t, c)
	c.Must("shard", "split", "k")
	for host := 4; host <= 6; host++ {
		c.AddHost(host)
	}
	c.Run("member", "add", c.Addr(7)).Want(t, 2, "host add")
	for _, host := range []string{"1", "2", "3"} {
		c.Must("host", "remove", host)
		l.advance()
	}
	c.WaitShards("on the new hosts", on(4, 5, 6))
	for host := 1; host <= 3; host++ {
		waitEmpty(t, c, host)
		if code := c.Process(host).Wait().Code; code != 0 {
			t.Errorf("host %d exited with %d once it was removed", host, code)
		}
	}
	c.Must("shard", "split", "r")
	c.Kill(4, 5, 6)
	for host := 4; host <= 6; host++ {
		c.Start(host)
	}
	l.check()
}

func TestASilentHostIsReplacedAndComesBack(t *testing.T) {
	c := start(t, "disk")
	l := startLoad(t, c)
	c.Must("shard", "split", "k")
	c.Kill(3)
	c.AddHost(4)
	c.Must("set", "replace-after", "2s")
	c.WaitShards("off host 3", on(1, 2, 4))
	l.advance()

	c.Must("set", "replace-after", "off")
	c.Start(3)
	waitLogged(t, c, 3, "dropped", 2)
	c.Must("host", "remove", "1")
	c.WaitShards("back on host 3", on(2, 3, 4))
	c.Kill(2)
	l.check()
}

func TestTheNumberOfReplicasChangesUnderLoad(t *testing.T) {
	c := start(t, "disk")
	l := startLoad(t, c)
	c.Must("shard", "split", "k")
	c.Must("set", "replicas", "1")
	c.WaitShards("on one host", func(s rig.Shard) bool { return len(s.Replicas) == 1 })
	c.Must("shard", "split", "r")
	l.advance()
	c.Must("set", "replicas", "3")
	shards := c.WaitShards("on all hosts", on(1, 2, 3))
	c.Kill(shards[slices.IndexFunc(shards, func(s rig.Shard) bool { return s.From == "r" })].Leader)
	l.check()
}
