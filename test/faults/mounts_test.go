package faults_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

// away renames paths, and returns what puts them back.
func away(t *testing.T, paths ...string) (back func()) {
	for _, path := range paths {
		check(t, os.Rename(path, path+".away"))
	}
	return func() {
		for _, path := range paths {
			check(t, os.RemoveAll(path))
			check(t, os.Rename(path+".away", path))
		}
	}
}

// After a power cut every host may start before its volumes are mounted.
func TestAStartWithoutAVolumeLosesNothing(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Options{Durability: "disk", Tuning: small})
	flushed := c.fill(1 << 20)
	c.Must("flush", patience)
	logged := c.fill(1 << 20)
	c.Kill(1, 2, 3)
	for _, id := range c.IDs() {
		for _, name := range []string{"flashlog", "rocksdb"} {
			volume := filepath.Join(t.TempDir(), "eyewall")
			check(t, os.Mkdir(volume, 0o700))
			check(t, os.Rename(c.path(id, name), filepath.Join(volume, name)))
			check(t, os.Symlink(filepath.Join(volume, name), c.path(id, name)))
			mount := away(t, volume)
			c.Run("serve", "--dir", c.ReplicaDir(id)).Want(t, 4, volume, "mount its volume")
			c.Run("recover", c.ReplicaDir(id), "--dir", t.TempDir(), "--accept-loss").Want(t, 4, "mount its volume")
			mount()
		}
	}
	c.StartAll()
	flushed()
	logged()
}

// tmpfs stands in for NVM, so auto falls back to disk even once it is back. It must still read the ring.
func TestAutoDoesNotStartWithoutTheLastRunsNVM(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Options{Durability: "memory", Tuning: small})
	logged := c.fill(1 << 20)
	c.Kill(1, 2, 3)
	for _, id := range c.IDs() {
		rewrite(t, c.path(id, "replica.toml"), `durability = "memory"`, `durability = "auto"`)
		nvm, err := os.Readlink(c.path(id, "nvm"))
		check(t, err)
		mount := away(t, nvm)
		c.Run("serve", "--dir", c.ReplicaDir(id)).Want(t, 4, nvm, "mount its volume")
		c.Run("recover", c.ReplicaDir(id), "--dir", t.TempDir(), "--accept-loss").Want(t, 4, "mount its volume")
		mount()
	}
	c.StartAll()
	logged()
}

func TestTwoReplicasNeverShareTheirNVM(t *testing.T) {
	t.Parallel()
	c, nvm := plan(t, testnet.New(t, 1), rig.Options{Durability: "memory"}), filepath.Join(t.TempDir(), "nvm")
	c.create()
	for _, id := range []int{1, 2} {
		rewrite(t, c.path(id, "replica.toml"), "\n[tuning]\n", fmt.Sprintf("\n[tuning]\nnvm = %q\n", nvm))
	}
	c.Start(1)
	rig.Eventually(t, "replica 1 to make its NVM", func() bool {
		info, err := os.Stat(nvm)
		return err == nil && info.Size() > 0
	})
	c.Run("serve", "--dir", c.ReplicaDir(2)).Want(t, 2, nvm, "a file of its own")
	check(t, os.Symlink(nvm, c.path(2, "nvm")))
	c.Run("serve", "--dir", c.ReplicaDir(2)).Want(t, 2, nvm, "in use")
}

func rewrite(t *testing.T, path, from, to string) {
	text, err := os.ReadFile(path)
	check(t, err)
	if !bytes.Contains(text, []byte(from)) {
		t.Fatalf("%s lacks %s", path, from)
	}
	check(t, os.WriteFile(path, bytes.Replace(text, []byte(from), []byte(to), 1), 0o600))
}
