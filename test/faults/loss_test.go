package faults_test

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// parts lists what a replica's folder holds in each mode.
var parts = map[string][]string{"disk": {"meta", "flashlog", "rocksdb"}, "memory": {"meta", "flashlog", "rocksdb", "nvm"}}

// resolve returns where a part of a replica's folder is: in memory mode, nvm is a link.
func (c *cluster) resolve(id int, part string) string {
	path, err := filepath.EvalSymlinks(c.path(id, part))
	check(c.t, err)
	return path
}

func TestAReplicaRebuildsWhateverPartItLoses(t *testing.T) {
	t.Parallel()
	for _, durability := range []string{"disk", "memory"} {
		t.Run(durability, func(t *testing.T) {
			t.Parallel()
			c := start(t, rig.Options{Durability: durability, Tuning: small})
			intact, load := c.fill(1<<20), c.startLedger()
			// The victim then leads, so that the ledger's answers come from what it has.
			lose := func(victim int, spoil func()) {
				// Trimmed, its own log cannot make up for an older store.
				last := c.report(victim).Logs[0].Last
				rig.Eventually(t, "the log to be trimmed", func() bool {
					c.Must("flush", patience)
					return c.report(victim).Logs[0].First > last
				})
				load.advance()
				c.Kill(victim)
				spoil()
				c.Start(victim)
				c.lead(victim)
				load.advance()
				c.Must("verify", patience)
			}
			for _, part := range parts[durability] {
				t.Log("removing", part)
				leader := c.WaitLeader()
				lose(leader, func() { check(t, os.RemoveAll(c.resolve(leader, part))) })

				t.Log("rolling back", part)
				victim, old := c.Followers(leader)[0], filepath.Join(t.TempDir(), part)
				c.Kill(victim)
				path := c.resolve(victim, part)
				c.on("cp", "-a", "--sparse=always", path, old)
				c.Start(victim)
				c.lead(victim) // a later term, and a vote in it
				c.lead(leader)
				lose(victim, func() {
					check(t, os.RemoveAll(path))
					c.on("mv", old, path)
				})
			}
			intact()
			load.finish()
		})
	}
}

// TigerBeetle 2767.
func TestAWipedReplicaAndAStaleOneElectNobody(t *testing.T) {
	t.Parallel()
	const holder, wiped, stale = 1, 2, 3
	c := start(t, rig.Options{Durability: "disk", Tuning: small})
	c.Kill(stale)
	c.Must("put", patience, "k", "acknowledged")
	c.Kill(holder, wiped)
	for _, part := range parts["disk"] {
		check(t, os.RemoveAll(c.resolve(wiped, part)))
	}
	c.Start(wiped)
	c.Start(stale)
	c.WaitUp(wiped, stale)
	rig.Eventually(t, "the wiped replica to notice", func() bool { return c.report(wiped).Role == status.Rejoining })
	c.Run("get", "--timeout", "2s", "k").Want(t, 3) // ten election timeouts
	if leader := c.Status().Leader; leader != 0 {
		t.Fatalf("replica %d leads", leader)
	}
	c.Start(holder)
	c.lead(wiped)
	c.Run("get", patience, "k").Want(t, 0, "acknowledged")
	c.Must("verify", patience)
}

// NATS 7556, where there is no peer to make up for what a replica might delete.
func TestALoneReplicaWithDamagedMetaKeepsItsData(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Options{Replicas: 1, Tuning: small})
	flushed := c.fill(1 << 20)
	c.Must("flush", patience)
	logged := c.fill(1 << 20)
	c.Kill(1)
	path := c.path(1, "meta/state")
	good, err := os.ReadFile(path)
	check(t, err)
	check(t, os.WriteFile(path, bytes.Repeat([]byte{0x5a}, len(good)), 0o600))

	for range 2 { // as a service manager would
		c.Run("serve", "--dir", c.ReplicaDir(1)).Want(t, 4, "put the lost files back")
	}
	check(t, os.WriteFile(path, good, 0o600))
	c.StartAll()
	flushed()
	logged()
}
