package plugin_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestOnOneCluster(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	for name, test := range map[string]func(t *testing.T, c *rig.Cluster, name string){
		"files": testFileOperations, "options": testOptions, "archive": testArchive, "checkpoint": testCheckpoint,
		"unsynced": testUnsyncedWritesGoOutByThemselves, "readers": testReadersDoNotFence, "fence": testFenceEndsEveryPower,
		"names": testWrongNameOrDatabase, "stale": testOutOfDateCopy, "tampered": testDeletedOrTrimmedStream,
		"cluster": testWrongCluster, "wal_dir": testChangedWALDir, "destroy": testDestroyAndRepair, "both": testBothLibraries,
		"family": testCopyLacksAColumnFamily, "restamp": testUnfinishedRestamp, "leave": testLeaveWithChangedWALDir,
		"wrapper": testEnvWrapper, "modes": testFileModes, "leftovers": testDestroyWithLeftovers,
	} {
		t.Run(name, func(t *testing.T) { test(t, c, name) })
	}
}

func testFileOperations(t *testing.T, c *rig.Cluster, name string) {
	db, began := t.TempDir(), time.Now().Unix()
	a, b := db+"/000900.log", db+"//./000901.log"
	p := startProgram(t, uri(c, name))
	p.ok("open", db)
	live := p.ok("list", db)

	p.ok("create", a)
	p.ok("append", "hello")
	p.gives("5", "size", a)
	p.ok("cut 4")
	p.ok("append", "-fire")
	p.gives("hell-fire", "cat", a)
	p.ok("finish")
	p.ok("reopen", a)
	p.ok("append", "works")
	p.ok("finish")
	p.gives("hell-fireworks", "cat", a)
	if at, _ := strconv.ParseInt(p.ok("mtime", a), 10, 64); at < began || at > time.Now().Unix() {
		t.Errorf("the file was modified at %d, but the test began at %d", at, began)
	}

	p.ok("create", b)
	p.ok("finish")
	p.gives(live+" 000900.log 000901.log", "list", db+"/")
	p.ok("rename", a, b)
	p.fails("NotFound", "exists", a)
	p.fails("cannot truncate", "truncate", b, "99")
	p.ok("truncate", b, "6")
	p.gives("hell-f", "cat", b)
	p.fails("in the cluster", "rename", b, db+"/other")
	wantNoLocalWAL(t, db)
	p.ok("delete", b)
	p.fails("No such file", "delete", b)
	p.gives(live, "list", db)
	if streams := walStreams(c, name); len(streams) != 1 {
		t.Errorf("one file has the streams %q", streams)
	}
}

func testOptions(t *testing.T, c *rig.Cluster, name string) {
	walDir := t.TempDir()
	for i, o := range []struct{ open, settings string }{
		{"open", "recycle_log_file_num=2;wal_recovery_mode=kSkipAnyCorruptedRecords"},
		{"open", "wal_dir=" + walDir},
		{"open", "manual_wal_flush=true;use_fsync=true"},
		{"open", "wal_compression=kZSTD;track_and_verify_wals_in_manifest=true"},
		{"open", "avoid_flush_during_recovery=true;wal_recovery_mode=kAbsoluteConsistency;max_manifest_file_size=1"},
		{"open-trash", ""},
	} {
		name, db := name+strconv.Itoa(i), t.TempDir()
		p := startProgram(t, uri(c, name))
		p.ok(o.open, db, o.settings)
		for round := range 5 {
			p.ok("write", strconv.Itoa(round*10), strconv.Itoa(round*10+10))
			p.ok("flush")
		}
		rig.Eventually(t, "the deletion of flushed WAL files", func() bool { return len(walStreams(c, name)) <= 3 })
		p.ok("write 50 51 3000000")
		p.ok("sync-wal")
		p.Kill()
		wantKeys(t, uri(c, name), db, o.settings, "51")
		wantNoLocalWAL(t, db)
		stockLdb(t, db, "scan").Want(t, 1, "CURRENT file corrupted")
	}
	wantNoLocalWAL(t, walDir)
}

func testArchive(t *testing.T, c *rig.Cluster, name string) {
	const settings = "WAL_ttl_seconds=3600"
	db, p := t.TempDir(), startProgram(t, uri(c, name))
	p.ok("open", db, settings)
	p.ok("write 0 10")
	p.ok("flush")
	rig.Eventually(t, "the archived file", func() bool { return p.ok("list", db+"/archive") != "" })
	p.ok("write 10 20")
	p.gives("20", "updates")
	p.ok("close")
	wantNoLocalWAL(t, db)

	leaver := startProgram(t, uri(c, name)+"&leave=true")
	leaver.ok("open", db, settings)
	leaver.ok("close")
	local := startProgram(t)
	local.ok("open", db, settings)
	local.gives("20", "count")
	local.gives("20", "updates")
}

func testCheckpoint(t *testing.T, c *rig.Cluster, name string) {
	db, checkpoint := t.TempDir(), filepath.Join(t.TempDir(), "checkpoint")
	p := startProgram(t, uri(c, name))
	p.ok("open", db)
	p.ok("write 0 10")
	p.ok("checkpoint", checkpoint)
	// A checkpoint stands alone, and is not allowed to take the name.
	startProgram(t, uri(c, name)).fails("belongs to another database", "open", checkpoint)
	local := startProgram(t)
	local.ok("open", checkpoint)
	local.gives("10", "count")
	p.ok("sync 10 11")
}

func testUnsyncedWritesGoOutByThemselves(t *testing.T, c *rig.Cluster, name string) {
	db, p, reader := t.TempDir(), startProgram(t, uri(c, name)), startProgram(t, uri(c, name))
	p.ok("open", db)
	for i := range 3 {
		p.ok("write", strconv.Itoa(i), strconv.Itoa(i+1))
		rig.Eventually(t, "the write in the cluster", func() bool {
			reader.ok("open-readonly", db)
			defer reader.ok("close")
			return reader.ok("count") == strconv.Itoa(i+1)
		})
	}
}

func testReadersDoNotFence(t *testing.T, c *rig.Cluster, name string) {
	db, p := filepath.Join(t.TempDir(), "db"), startProgram(t, uri(c, name))
	p.ok("open", db)
	p.ok("sync 0 10")
	reader, secondary := startProgram(t, uri(c, name)), startProgram(t, uri(c, name))
	reader.ok("open-readonly", db)
	reader.gives("10", "count")
	reader.fails("open for writing", "delete", filepath.Join(db, p.ok("list", db)))
	secondary.ok("open-secondary", db)
	// RocksDB's own lock turns a second writer of this folder away before it can fence.
	startProgram(t, uri(c, name)).fails("LOCK", "open", db)
	p.ok("sync 10 20")
	secondary.ok("catch-up")
	secondary.gives("20", "count")

	// A reader that a flush overtakes keeps the file that it has open.
	p.ok("write 20 320 40000")
	p.ok("sync-wal")
	reader.ok("close")
	reader.ok("watch")
	if reader.send("open-readonly", db); reader.answer() != "reading" {
		t.Fatal(reader.lines.Text())
	}
	p.ok("flush")
	secondary.ok("close")
	awaitCollection(t, c, uri(c, name), p, db)
	reader.ok("go on")
	reader.gives("320", "count")
	rig.Eventually(t, "the deletion of the flushed file", func() bool { return len(walStreams(c, name)) == 1 })
}

func testFenceEndsEveryPower(t *testing.T, c *rig.Cluster, name string) {
	const settings = "avoid_flush_during_recovery=true"
	db := crashAfter(t, uri(c, name), settings, "10")
	// Each power is tried by a writer that has not yet heard of the fence.
	for _, attempt := range []string{"sync 100 101", "create DB/000900.log", "delete WAL", "rename WAL DB/000900.log", "truncate WAL 1", "flush"} {
		old := startProgram(t, uri(c, name))
		old.ok("open", db, settings)
		wal := filepath.Join(db, strings.Fields(old.ok("list", db))[0])
		old.ok("sync 9 10")
		moved, successor := copyFolder(t, db), startProgram(t, uri(c, name))
		successor.ok("open", moved, settings)
		old.fails("fenced", strings.NewReplacer("DB", db, "WAL", wal).Replace(attempt))
		successor.gives("10", "count")
		successor.ok("sync 9 10")
		successor.Kill()
		db = moved
	}
	wantKeys(t, uri(c, name), db, "", "10")
	if streams := walStreams(c, name); len(streams) != 1 {
		t.Errorf("one file has the streams %q", streams)
	}
}

func testWrongNameOrDatabase(t *testing.T, c *rig.Cluster, name string) {
	db, p := t.TempDir(), startProgram(t, uri(c, name))
	p.ok("open", db)
	p.ok("sync 0 10")
	p.fails("in use", "open", t.TempDir())
	other := startProgram(t, uri(c, name))
	other.fails("belongs to another database", "open", t.TempDir())
	other.fails("belongs to another database", "destroy", t.TempDir())
	misnamed := startProgram(t, uri(c, "misnamed"))
	for _, open := range []string{"open", "open-readonly", "destroy"} {
		misnamed.fails(`under the name "names"`, open, copyFolder(t, db))
	}
	p.ok("sync 10 20")
	p.ok("close")

	// Freeing the name, as the error advises, lets another have it and shuts the first out.
	c.Must("log", "delete", "rocksdb/"+name)
	p.fails("is gone", "open", db)
	other.ok("open", t.TempDir())
	p.fails("now belongs to another database", "open", db)
	if streams := walStreams(c, name); len(streams) != 1 {
		t.Errorf("one file has the streams %q", streams)
	}
}

var adoption = regexp.MustCompile(`&adopt=\w+`)

func testOutOfDateCopy(t *testing.T, c *rig.Cluster, name string) {
	db := crashAfter(t, uri(c, name), "", "10")
	stale, p := copyFolder(t, db), startProgram(t, uri(c, name))
	p.ok("open", db)
	p.ok("sync 10 20")
	late := startProgram(t, uri(c, name))
	late.fails("out-of-date copy", "open-readonly", stale)
	adopt := adoption.FindString(late.fails("out-of-date copy", "open", stale))
	p.ok("sync 20 30")

	startProgram(t, uri(c, name)+adopt).ok("open", stale)
	p.fails("fenced", "sync 30 31")
	p.Kill()
	// The override is spent.
	startProgram(t, uri(c, name)+adopt).fails("another database", "open", db)
}

func testDeletedOrTrimmedStream(t *testing.T, c *rig.Cluster, name string) {
	const settings = "paranoid_checks=false;wal_recovery_mode=kSkipAnyCorruptedRecords"
	for i, damage := range [][]string{{"delete"}, {"trim", "--before", "2"}, {"delete"}, {"trim", "--before", "2"}} {
		name, db := name+strconv.Itoa(i), t.TempDir()
		p := startProgram(t, uri(c, name))
		p.ok("open", db)
		p.ok("sync 0 10")
		if closed := i >= 2; closed {
			p.ok("close")
		}
		p.Kill()
		streams := walStreams(c, name)
		if len(streams) != 1 {
			t.Fatalf("one file has the streams %q", streams)
		}
		c.Must(append([]string{"log", damage[0], streams[0]}, damage[1:]...)...)

		p = startProgram(t, uri(c, name))
		p.fails("deleted or trimmed", "open-readonly", db, settings)
		p.fails("deleted or trimmed", "open", db, settings)
		adopt := adoption.FindString(p.fails("deleted or trimmed", "open", db, settings))
		p = startProgram(t, uri(c, name)+adopt)
		p.ok("open", db)
		p.gives("0", "count")
	}
}

func testWrongCluster(t *testing.T, c *rig.Cluster, name string) {
	db, other := crashAfter(t, uri(c, name), "", "10"), startWith(t, rig.Options{Replicas: 1})
	wantKeys(t, uri(c, name), db, "", "10")
	p := startProgram(t, uri(other, name))
	p.fails("keeps its WAL in cluster", "open-readonly", db)
	adopt := adoption.FindString(p.fails("keeps its WAL in cluster", "open", db))
	wantKeys(t, uri(other, name)+adopt, db, "", "10")
	wantKeys(t, uri(other, name), db, "", "10")
}

func testChangedWALDir(t *testing.T, c *rig.Cluster, name string) {
	db := crashAfter(t, uri(c, name), "", "10")
	startProgram(t, uri(c, name)).fails("wal_dir has changed", "open", db, "wal_dir="+t.TempDir())
	// The folder itself may move, and be reached through a link.
	moved, link := filepath.Join(t.TempDir(), "moved"), filepath.Join(t.TempDir(), "link")
	if err := os.Rename(db, moved); err != nil {
		t.Fatal(err)
	}
	if err := os.Symlink(moved, link); err != nil {
		t.Fatal(err)
	}
	wantKeys(t, uri(c, name), link, "", "10")
}

func testDestroyAndRepair(t *testing.T, c *rig.Cluster, name string) {
	db, p := crashAfter(t, uri(c, name), "", "10"), startProgram(t, uri(c, name))
	p.ok("repair", db)
	wantKeys(t, uri(c, name), db, "", "10")

	name += "2"
	settings := "WAL_ttl_seconds=3600;wal_dir=" + t.TempDir()
	db, p = crashAfter(t, uri(c, name), settings, "10"), startProgram(t, uri(c, name))
	wantKeys(t, uri(c, name), db, settings, "10")
	p.ok("destroy", db, settings)
	if _, err := os.Stat(db); !os.IsNotExist(err) {
		t.Errorf("the folder is left: %v", err)
	}
	if list := c.Must("log", "list"); strings.Contains(list, "rocksdb/"+name) {
		t.Errorf("streams are left:\n%s", list)
	}
}

func testBothLibraries(t *testing.T, c *rig.Cluster, name string) {
	p := startProgram(t, uri(c, name))
	p.ok("open", t.TempDir())
	p.fails("Not implemented: unsupported WriteBatch operation: Merge", "submit", c.File, "merge")
	p.fails("PutLogData", "submit", c.File, "log-data")
	if got := c.Must("export"); got != "" {
		t.Errorf("refused batches wrote %q", got)
	}
	p.ok("submit", c.File)
	if got := c.Must("export"); got != `{"key":"c","value":"3"}`+"\n" {
		t.Errorf("the batch left %q", got)
	}
	p.ok("sync 0 1")

	maps, err := os.ReadFile("/proc/" + strconv.Itoa(p.Pid()) + "/maps")
	if err != nil {
		t.Fatal(err)
	}
	if n := len(regexp.MustCompile(`r-xp .*/libeyewall\.so`).FindAll(maps, -1)); n != 1 {
		t.Errorf("the library, and its Go runtime, is loaded %d times", n)
	}
	if strings.Contains(string(maps), "librte_") {
		t.Error("DPDK is loaded")
	}
}
