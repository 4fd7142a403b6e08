package cli_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func shardDir(c *rig.Cluster, host, shard int) string {
	return filepath.Join(c.ReplicaDir(host), "shards", strconv.Itoa(shard))
}

func TestBackupOfShardsIsOneState(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, small("disk"))
	// Each stream needs several replies, and its records lie in chunk files.
	records := strings.Repeat(strings.Repeat("r", 9999)+"\n", 500)
	for _, name := range []string{"a", "zebra"} {
		c.RunInput(strings.NewReader(records+name+"\n"), "log", "append", name).Want(t, 0)
	}
	c.Must("set", "replace-after", "7m")
	dir := filepath.Join(t.TempDir(), "backup")
	c.Must("backup", dir) // from before the shards, and to be replaced
	split(t, c)
	c.Must("put", "welcome", "hello")
	load := startLoad(t, c)

	c.Must("shard", "split", "load/0/000000050", "--no-wait")
	c.Run("backup", dir).Want(t, 0, "one state of all")
	c.Must("shard", "split", "load/0/000000050")
	c.Must("shard", "merge", "load/0/000000050")
	c.Kill(c.Followers(c.WaitLeader())[0])
	load.advance()
	acknowledged := load.acknowledged()
	c.Run("backup", dir).Want(t, 0, "one state of all 4 shards")
	load.stop()
	if manifest := read(t, filepath.Join(dir, "rocksdb", "backup.json")); !strings.Contains(manifest, `"version": 2`) {
		t.Fatal(manifest)
	}
	rig.Spawn(t, exec.Command("ldb", "--db="+filepath.Join(dir, "rocksdb"), "get", "welcome")).Wait().Want(t, 0, "hello")

	restored := rig.New(t, rig.Options{Logs: 3})
	untouched(t, dir, func() {
		restored.Run(slices.Concat([]string{"restore", dir}, restored.InitFlags())...).Want(t, 0, "into 4 shards")
	})
	restored.StartAll()
	if s := awaitShards(t, restored, boundaries...); !s.Shards[3].Pinned {
		t.Error("a boundary that a command made is no longer pinned")
	}
	holds(t, restored, acknowledged)
	for _, name := range []string{"a", "zebra"} {
		restored.RunInput(strings.NewReader("more\n"), "log", "append", name).Want(t, 0)
		if got := restored.Must("log", "read", name); got != records+name+"\nmore\n" {
			t.Errorf("stream %s has %d bytes", name, len(got))
		}
	}
	restored.Run("set").Want(t, 0, "7m")
	verify(t, restored)
}

func TestRecoverShards(t *testing.T) {
	t.Parallel()
	c, s, outsider := startSpread(t)
	load := startLoad(t, c)
	c.Must("flush")
	load.advance()
	load.stop()
	c.Must("put", "a", "first")
	verify(t, c)

	next := rig.New(t, rig.Options{Replicas: 1})
	recoverFrom := func(into *rig.Cluster, args ...string) rig.Result {
		return into.Run(slices.Concat([]string{"recover"}, args, into.InitFlags())...)
	}
	other := s.Shards[0].Replicas[0]
	both := []string{c.ReplicaDir(outsider), c.ReplicaDir(other)}
	rig.Watch(func() rig.Result { return recoverFrom(next, both...) }).Want(t, 2, "still serving every shard")
	c.Kill(s.Shards[0].Replicas...)
	rig.Watch(func() rig.Result { return recoverFrom(next, both[1]) }).Want(t, 2, fmt.Sprint("still runs on host ", outsider))
	c.Kill(outsider)
	recoverFrom(next, both[0], both[0]).Want(t, 2, "are both host")

	// Any two of the four hosts have every shard between them.
	untouched(t, c.Dir, func() {
		recoverFrom(next, both...).Want(t, 2, "may be lost", "--accept-loss")
		if r := recoverFrom(next, append(both, "--accept-loss")...); strings.Contains(r.Want(t, 0, "into 4 shards")+r.Stderr, "NOT RECOVERED") {
			t.Fatal(r.Stdout)
		}
	})
	next.StartAll()
	awaitShards(t, next, boundaries...)
	holds(t, next, load.acknowledged())
	next.Run("get", "a").Want(t, 0, "first")
	verify(t, next)

	partial := rig.New(t, rig.Options{Replicas: 1})
	r := recoverFrom(partial, both[0], "--accept-loss")
	r.Want(t, 0, `shard 0 is NOT RECOVERED: all keys and streams from the start to "load/1" are lost`)
	partial.StartAll()
	kept := export(t, partial)
	for i, key := range []string{"a", loadKey(1, 1), loadKey(2, 1), "total"} {
		shard := s.Shards[i]
		held, named := slices.Contains(shard.Replicas, outsider), strings.Contains(r.Stderr, fmt.Sprintf("shard %d is NOT", shard.ID))
		if (kept[key] != "") != held || named == held {
			t.Errorf("shard %d: held %v, named as lost %v, and %s is %q", shard.ID, held, named, key, kept[key])
		}
	}
}

// A crash under load leaves batches that are prepared in one shard and committed in another.
func TestRecoverFinishesBatchesOverShards(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, small("disk"))
	split(t, c)
	// Host 3 falls behind, and is named first.
	c.Kill(3)
	load := startLoadAt(t, c, time.Microsecond) // so that every writer has a batch under way
	c.Kill(1, 2)
	acknowledged := load.acknowledged()
	check(t, os.RemoveAll(filepath.Join(shardDir(c, 3, 2), "rocksdb")))

	next := rig.New(t, rig.Options{Replicas: 1})
	command := []string{"recover", c.ReplicaDir(3), c.ReplicaDir(2), c.ReplicaDir(1), "--accept-loss"}
	next.Run(slices.Concat(command, next.InitFlags())...).Want(t, 0, "replica of shard 2 on host 3", "left out")
	next.StartAll()
	holds(t, next, acknowledged)
}
