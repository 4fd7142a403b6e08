package upgrade_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// One cluster goes through every stage, since each builds on the data of those before.
func TestARollingUpgrade(t *testing.T) {
	c := newCluster(t, 3)
	c.runOld(append([]string{"init"}, c.InitFlags()...)...).Want(t, 0)
	for id := 1; id <= 3; id++ {
		c.start(id, old)
	}
	c.WaitLeader()
	database, backup := filepath.Join(t.TempDir(), "db"), filepath.Join(t.TempDir(), "backup")
	c.oldPlugin(database, "--create_if_missing", "put", "before", "1").Want(t, 0)
	c.askOld("put", "early", "bird").Want(t, 0)
	l := startLoad(c)
	l.advance()
	c.askOld("backup", backup).Want(t, 0)

	for range rig.Scale(1, 5) {
		rollForward(c, l)
		rollOneBack(c, l)
	}
	c.swap(2, current)
	upgrade(c, l)
	l.finish()
	l.wantAll(c)
	c.Must("verify")

	useOldPrograms(c, database)
	restoreOldBackup(t, backup)
	shutOutOldReplicas(c)
	l.wantAll(c)
	c.Must("verify")
}

// leadAndDie has a replica lead the load, and kills it while it does.
func leadAndDie(c *cluster, l *load, id int, next version) {
	c.t.Helper()
	c.lead(id)
	l.advance()
	c.wantLevelOne()
	c.swap(id, next)
	l.advance()
}

// wantLevelOne requires a call of level 2 to be refused, whoever leads.
func (c *cluster) wantLevelOne() {
	c.t.Helper()
	c.Run("set", "preferred-leader", "1").Want(c.t, 2, "level 2", "`eyewall upgrade`")
	c.Run("set").Want(c.t, 0, "preferred-leader  none")
}

func rollForward(c *cluster, l *load) {
	c.Run("member", "ok-to-stop", "1").Want(c.t, 0, "replica 2's release does not report whom it hears")
	c.swap(1, current)
	c.Run("member", "ok-to-stop", "2").Want(c.t, 0, "replica 3's release does not report whom it hears")
	c.Run("upgrade").Want(c.t, 2, "replica 2 supports only level 1")
	leadAndDie(c, l, 1, current)
	leadAndDie(c, l, 2, current)
	leadAndDie(c, l, 3, current)
	c.wantLevels(1, 2, 2, 2)
	rig.Eventually(c.t, "status to offer the upgrade", func() bool { return strings.Contains(c.Must("status"), "eyewall upgrade") })
}

// rollOneBack has the release read the logs, store and checkpoint that this version wrote.
func rollOneBack(c *cluster, l *load) {
	c.lead(2)
	l.advance()
	c.appendLarge()
	c.Must("flush")
	if files := c.chunkFiles(2); len(files) > 0 {
		c.t.Errorf("at level 1 the store has %v", files)
	}
	l.advance()
	c.swap(2, old)
	if r := c.StatusOf(2); r.Repairs != (rig.ReplicaStatus{}).Repairs {
		c.t.Errorf("the release took the folder for damaged: %+v", r.Repairs)
	}
	c.lead(2)
	c.wantLevels(1, 2, 1, 2)
	c.Run("upgrade").Want(c.t, 2, "replica 2 supports only level 1")
	c.Must("verify")
	l.advance()

	c.Kill(2)
	c.remove(2, "rocksdb", "flashlog")
	c.start(2, old)
	c.awaitVoting(2)
	leadAndDie(c, l, 2, old)
	c.askOld("verify").Want(c.t, 0)
}

func upgrade(c *cluster, l *load) {
	c.lead(1)
	c.Kill(3)
	c.Run("upgrade", "--timeout", "1s").Want(c.t, 3)
	c.start(3, current)
	c.wantLevels(1, 2, 2, 2)

	c.Run("upgrade").Want(c.t, 0, "is at level 2")
	// No store has been flushed since the cut, so only meta/state can shut the release out.
	c.Kill(1, 2, 3)
	for id := 1; id <= 3; id++ {
		c.wantRefused(id)
	}
	c.StartAll()
	l.advance()
	c.wantLevels(2, 2, 2, 2)
	c.Run("upgrade").Want(c.t, 0, "already at level 2")

	c.appendLarge()
	rig.Eventually(c.t, "a chunk file", func() bool { return len(c.chunkFiles(2)) > 0 })
	c.Run("log", "read", "large").Want(c.t, 0, largeRecord+largeRecord) // one from each level
}

// largeRecord goes to a chunk file, where the level allows that.
var largeRecord = strings.Repeat("large", 400) + "\n"

func (c *cluster) appendLarge() {
	c.RunInput(strings.NewReader(largeRecord), "log", "append", "large").Want(c.t, 0)
}

func (c *cluster) chunkFiles(id int) []string {
	paths, err := filepath.Glob(filepath.Join(c.ReplicaDir(id), "rocksdb", "*.chunks"))
	check(c.t, err)
	return paths
}

// oldPlugin runs ldb with the release's plugin. Its writes stay in the WAL, so in the cluster.
func (c *cluster) oldPlugin(database string, args ...string) rig.Result {
	c.t.Helper()
	preload := []string{"LD_PRELOAD=" + release(c.t, "build", "libeyewall_rocksdb.so")}
	uri := fmt.Sprintf("--fs_uri=eyewall://%s?name=app&timeout=%v", c.File, rig.Patience/2)
	return runProgram(c.t, preload, "ldb", append([]string{uri, "--db=" + database}, args...)...)
}

func useOldPrograms(c *cluster, database string) {
	t := c.t
	runProgram(t, nil, release(t, "build", "example-keys"), c.File).Want(t, 0, "example/ada has 70\nexample/bob has 130\n")

	program := filepath.Join(t.TempDir(), "keys")
	check(t, rig.Compile(release(t, "build"), release(t, "examples", "c", "keys.c"), program, "eyewall"))
	// With its own library, and with this one in its place.
	for _, libs := range []string{release(t, "build"), rig.Libs(t)} {
		runProgram(t, []string{"LD_LIBRARY_PATH=" + libs}, program, c.File).Want(t, 0, "account/ada = 70\naccount/bob = 30\n")
	}

	c.oldPlugin(database, "scan").Want(t, 0, "before : 1\n")
	c.oldPlugin(database, "put", "after", "2").Want(t, 0)
	c.oldPlugin(database, "scan").Want(t, 0, "after : 2\nbefore : 1\n")
	c.Run("log", "list").Want(t, 0, "rocksdb/app/")

	c.askOld("get", "early").Want(t, 0, "bird")
	rig.Watch(func() rig.Result { return c.askOld("status") }).Want(t, 0, "is served by")
	c.askOld("verify").Want(t, 0)
}

func restoreOldBackup(t *testing.T, backup string) {
	c := newCluster(t, 1)
	c.Must(append([]string{"restore", backup}, c.InitFlags()...)...)
	c.StartAll()
	c.Run("get", "early").Want(t, 0, "bird")
	c.Run("log", "read", stream).Want(t, 0, "18", "19")
	c.wantLevels(2, 2)
	c.Kill(1)
}

// shutOutOldReplicas starts the release on folders that do not show the level.
func shutOutOldReplicas(c *cluster) {
	t := c.t
	c.Must("put", "late", "worm")
	c.Must("flush")
	c.Kill(3)
	for _, lost := range [][]string{{"meta"}, {"meta", "flashlog", "rocksdb"}} {
		c.remove(3, lost...)
		printed := len(c.Log(3))
		c.start(3, old)
		rig.Eventually(t, fmt.Sprint("the release to stop short, after losing ", lost), func() bool {
			return strings.Contains(c.Log(3)[printed:], newer)
		})
		// It exits at the cut, or else waits for a checkpoint that it can read.
		rig.Eventually(t, "the release to exit, or status to name it", func() bool {
			return !c.Running(3) || strings.Contains(c.Must("status"), "replica 3: its release supports only level 1")
		})
		c.Kill(3)
	}
	c.start(3, current)
	c.awaitVoting(3)
	c.wantLevels(2, 2, 2, 2)

	// The release's own command writes a folder that the release can start.
	c.askOld("member", "add", c.Addr(4), "--no-wait").Want(t, 0)
	c.start(4, old)
	rig.Eventually(t, "the old newcomer to be refused", func() bool { return len(c.levels().Replicas) == 3 })
	if logs := c.Log(1) + c.Log(2) + c.Log(3); !strings.Contains(logs, "too old") {
		t.Error("no leader said why the newcomer was dropped")
	}
	c.Kill(4)

	c.Must("member", "add", c.Addr(5), "--no-wait")
	c.start(5, current)
	c.awaitVoting(5)
	c.wantLevels(2, 2, 2, 2, 2)
}

func TestANewClusterStartsAtTheNewestLevel(t *testing.T) {
	c := newCluster(t, 1)
	c.Must(append([]string{"init"}, c.InitFlags()...)...)
	c.runOld("serve", "--dir", c.ReplicaDir(1)).Want(t, 2, newer)
	c.StartAll()
	c.wantLevels(2, 2)

	backup := filepath.Join(t.TempDir(), "backup")
	c.Must("backup", backup)
	if result := c.runOld("restore", backup, "--dir", filepath.Join(t.TempDir(), "restored")); result.Code == 0 || !strings.Contains(result.Stderr, newer) {
		t.Errorf("the release did not refuse a backup of level 2: %+v", result)
	}
}

func TestTheLevelStaysUntilAnUpgrade(t *testing.T) {
	c := newCluster(t, 1)
	c.runOld(append([]string{"init"}, c.InitFlags()...)...).Want(t, 0)
	c.StartAll()
	c.Must("put", "key", "value")

	// A folder that this version writes for a newcomer, and its backup, suit the release too.
	c.Must("member", "add", c.Addr(2), "--no-wait")
	c.start(2, old)
	c.awaitVoting(2)
	c.wantLevels(1, 2, 1)
	c.lead(1)
	backup := filepath.Join(t.TempDir(), "backup")
	c.Must("backup", backup)
	c.runOld("restore", backup, "--dir", filepath.Join(t.TempDir(), "restored"), "--replicas", "1").Want(t, 0)
	c.Kill(1, 2)

	recovered := newCluster(t, 1)
	recovered.Must(append([]string{"recover", c.ReplicaDir(1), "--accept-loss"}, recovered.InitFlags()...)...)
	recovered.StartAll()
	recovered.Run("get", "key").Want(t, 0, "value")
	recovered.wantLevels(2, 2)
}
