package faults_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func (c *cluster) table(id int) string {
	tables, err := filepath.Glob(c.path(id, "rocksdb/*.sst"))
	if check(c.t, err); len(tables) == 0 {
		c.t.Fatal("the store has no table")
	}
	return tables[0]
}

func TestALoneReplicaGoesOnOnceLostFilesAreBack(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Options{Replicas: 1, Durability: "memory", Tuning: small})
	flushed := c.fill(1 << 20)
	rig.Eventually(t, "the log to be trimmed", func() bool {
		c.Must("flush")
		return c.report(1).Logs[0].First > 2
	})
	for _, part := range []string{"a table", "meta", "flashlog", "nvm", "rocksdb"} {
		logged := c.fill(1 << 20)
		c.Kill(1)
		path := c.table(1)
		if part != "a table" {
			path = c.resolve(1, part)
		}
		back := away(t, path)
		for range 2 { // as a service manager would
			c.Run("serve", "--dir", c.ReplicaDir(1)).Want(t, 4, "put the lost files back")
		}
		back()
		c.StartAll()
		flushed()
		logged()
	}
}

func TestALoneReplicaRebuildsItsStoreFromAWholeLog(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Options{Replicas: 1, Tuning: small})
	logged := c.fill(1 << 20)
	c.Kill(1)
	check(t, os.RemoveAll(c.path(1, "rocksdb")))
	c.StartAll()
	logged()
}

// Its replica.toml names no peer, and its store has not flushed their joining.
func TestAReplicaThatBeganAloneRejoinsWithoutItsMeta(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Options{Replicas: 1, Tuning: small})
	logged := c.fill(1 << 20)
	for id := 2; id <= 3; id++ {
		c.Must("member", "add", c.Addr(id), "--no-wait")
		c.Start(id)
		c.Must("member", "add", c.Addr(id))
	}
	c.Kill(1)
	check(t, os.RemoveAll(c.path(1, "meta")))
	c.Start(1)
	c.lead(1)
	logged()
}

// No log holds a restored cluster's data, so an empty store would look like a new cluster's.
func TestARestoredReplicaWithoutItsStoreServesNothing(t *testing.T) {
	t.Parallel()
	c, backup := start(t, rig.Options{Replicas: 1, Tuning: small}), t.TempDir()
	c.Must("put", "key", "restored")
	c.Must("backup", backup)
	restore := func(o rig.Options) *cluster {
		next := plan(t, c.lan, o)
		next.Must(slices.Concat([]string{"restore", backup}, next.InitFlags())...)
		return next
	}

	lone := restore(rig.Options{Replicas: 1, Tuning: small})
	back := away(t, lone.table(1))
	lone.Run("serve", "--dir", lone.ReplicaDir(1)).Want(t, 4, "put the lost files back")
	back()
	lone.StartAll()
	lone.Run("get", "key").Want(t, 0, "restored")

	three := restore(rig.Options{Tuning: small})
	for id := 1; id <= 2; id++ {
		check(t, os.RemoveAll(three.path(id, "rocksdb")))
		three.Start(id)
	}
	for id := 1; id <= 2; id++ {
		if three.report(id).Role != status.Rejoining {
			t.Errorf("replica %d would vote with an empty store", id)
		}
	}
}
