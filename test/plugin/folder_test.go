package plugin_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// Recovery in the copy would skip the family's records, and then delete the WAL.
func testCopyLacksAColumnFamily(t *testing.T, c *rig.Cluster, name string) {
	db, p := t.TempDir(), startProgram(t, uri(c, name))
	p.ok("open", db)
	stale := copyFolder(t, db)
	p.ok("add-family")
	p.ok("sync 0 10")
	p.Kill()

	p = startProgram(t, uri(c, name))
	p.fails("out-of-date copy", "open", stale)
	p.ok("open-family", db)
	p.gives("10", "count")
}

func testUnfinishedRestamp(t *testing.T, c *rig.Cluster, name string) {
	db, p := t.TempDir(), startProgram(t, uri(c, name))
	current := filepath.Join(db, "CURRENT")
	p.ok("open", db)
	// With this in the way CURRENT cannot be replaced. RocksDB ignores the error.
	if err := os.Mkdir(current+durable.TempSuffix, 0o700); err != nil {
		t.Fatal(err)
	}
	p.ok("add-family")
	p.fails("CURRENT", "sync 0 1")
	p.Kill()
	if err := os.Remove(current + durable.TempSuffix); err != nil {
		t.Fatal(err)
	}

	// A crash between the two halves leaves the folder a stamp ahead of the cluster.
	stale := copyFolder(t, db)
	text, err := os.ReadFile(current)
	if err != nil {
		t.Fatal(err)
	}
	ahead := regexp.MustCompile(`"stamp":("\w+"),"previous":"\w+"`).ReplaceAllString(string(text), `"stamp":"ahead","previous":$1`)
	if ahead == string(text) {
		t.Fatalf("CURRENT has no stamps: %s", text)
	}
	if err := os.WriteFile(current, []byte(ahead), 0o600); err != nil {
		t.Fatal(err)
	}
	p = startProgram(t, uri(c, name))
	p.ok("open-family", db)
	p.ok("sync 0 10")
	startProgram(t, uri(c, name)).fails("out-of-date copy", "open", stale)
}

func testLeaveWithChangedWALDir(t *testing.T, c *rig.Cluster, name string) {
	old, changed := "wal_dir="+t.TempDir(), "wal_dir="+t.TempDir()
	db, leaver := crashAfter(t, uri(c, name), old, "10"), startProgram(t, uri(c, name)+"&leave=true")
	// A refusal must not lift the guard, or the second try would get through.
	for range 2 {
		leaver.fails("with the old wal_dir", "open", db, changed)
	}
	leaver.ok("open", db, old)
	leaver.gives("10", "count")
	leaver.ok("sync 10 20")
	leaver.Kill()
	local := startProgram(t)
	local.ok("open", db, old)
	local.gives("20", "count")
}

func testEnvWrapper(t *testing.T, c *rig.Cluster, name string) {
	db, walDir, checkpoint := t.TempDir(), t.TempDir(), filepath.Join(t.TempDir(), "checkpoint")
	settings, p := "wal_dir="+walDir+"/", startProgram(t, uri(c, name))
	p.ok("wrap")
	p.ok("open", db, settings)
	p.ok("sync 0 10")
	p.ok("flush")
	p.ok("sync 10 20")
	p.ok("checkpoint", checkpoint)
	p.Kill()
	wantNoLocalWAL(t, walDir)
	wantKeys(t, uri(c, name), db, settings, "20")
	local := startProgram(t)
	local.ok("open", checkpoint)
	local.gives("20", "count")
}

func testFileModes(t *testing.T, c *rig.Cluster, name string) {
	const settings = "avoid_flush_during_recovery=true"
	db := crashAfter(t, uri(c, name), settings, "10")
	wantModes := func(files ...string) {
		t.Helper()
		own, err := os.Stat(filepath.Join(db, "IDENTITY"))
		if err != nil {
			t.Fatal(err)
		}
		for _, file := range files {
			if info, err := os.Stat(filepath.Join(db, file)); err != nil {
				t.Error(err)
			} else if info.Mode() != own.Mode() {
				t.Errorf("%s has mode %v, but RocksDB's own files have %v", file, info.Mode(), own.Mode())
			}
		}
	}
	wantModes("CURRENT")
	p := startProgram(t, uri(c, name))
	p.ok("open", db, settings)
	p.ok("close")
	wantModes("CURRENT")
	leaver := startProgram(t, uri(c, name)+"&leave=true")
	leaver.ok("open", db, settings)
	wantModes(strings.Fields("CURRENT " + leaver.ok("list", db))...)
}

func testDestroyWithLeftovers(t *testing.T, c *rig.Cluster, name string) {
	wantFree := func(after string) {
		t.Helper()
		if list := c.Must("log", "list"); strings.Contains(list, "rocksdb/"+name) {
			t.Fatalf("streams are left after %s:\n%s", after, list)
		}
	}
	db, p := crashAfter(t, uri(c, name), "", "10"), startProgram(t, uri(c, name))
	p.ok("repair", db)
	if p.ok("list", db+"/lost") == "" {
		t.Fatal("the repair set no WAL file aside")
	}
	p.ok("destroy", db)
	wantFree("a repair")

	db = t.TempDir()
	p.ok("open", db)
	p.ok("create", db+"/000900.log.trash")
	p.ok("finish")
	p.ok("close")
	p.ok("destroy", db)
	wantFree("an unfinished deletion")

	// Without its wal_dir DestroyDB misses a live WAL, whatever that folder is called.
	db = crashAfter(t, uri(c, name), "wal_dir="+filepath.Join(t.TempDir(), "lost"), "10")
	p.ok("destroy", db)
	if streams := walStreams(c, name); len(streams) != 1 {
		t.Errorf("the live file has the streams %q", streams)
	}
}
