package plugin_test

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// Histories in which a simpler files=all would lose writes, or give a stale read.

// RepairDB starts from an empty MANIFEST. An open after it was cut short would delete every table.
func testUnfinishedRepair(t *testing.T, c *rig.Cluster, name string) {
	uri, refused := allFiles(c, name), 0
	p := startProgram(t, uri)
	p.ok("open", elsewhere(t))
	p.ok("sync 0 10")
	p.ok("flush")
	p.ok("sync 10 20")
	p.Kill()
	for n, finished := 1, false; !finished; n += rig.Scale(9, 1) {
		p = startUnder(t, killAt("sendmmsg", n), uri)
		p.send("repair", t.TempDir()+"\nexit")
		finished = p.Wait().Code == 0
		p = startProgram(t, uri)
		db := t.TempDir()
		if p.send("open", db); p.answer() != "OK" {
			refused++
			p.fails("run RepairDB again", "open-readonly", db)
			p.fails("run RepairDB again", "open", db, "best_efforts_recovery=true")
			c.Run("rocksdb", "export", name, elsewhere(t)).Want(t, 4, "run RepairDB again")
			p.ok("repair", db)
			p.ok("open", db)
		}
		p.gives("20", "count")
		p.Kill()
	}
	if refused == 0 {
		t.Error("no repair was cut short")
	}
}

// RepairDB ignores a failure to write the table that it makes of a WAL, and then sets the WAL aside.
func testRepairCannotWrite(t *testing.T, c *rig.Cluster, name string) {
	uri := allFiles(c, name)
	db := crashAfter(t, uri, "", "10")
	p := startProgram(t, uri)
	p.ok("watch-tables")
	if p.send("repair", db); p.answer() != "created" {
		t.Fatal(p.lines.Text())
	}
	for _, empty := range regexp.MustCompile(`(?m)^(rocksdb/`+name+`/\w+) +0 +0 `).FindAllStringSubmatch(c.Must("log", "list"), -1) {
		c.Must("log", "delete", empty[1])
		c.Must("log", "append", "--fence", empty[1], os.DevNull)
	}
	p.fails("run RepairDB again", "go on")
	p.ok("repair", db)
	wantKeys(t, uri, db, "", "10")
}

// The reader has the MANIFEST from before a flush, and would list the WAL files from after it.
func testStalledReader(t *testing.T, c *rig.Cluster, name string) {
	uri, db := allFiles(c, name), elsewhere(t)
	primary := startProgram(t, uri)
	primary.ok("open", db)
	primary.ok("sync 0 10")
	stalled := func() *program {
		p := startProgram(t, uri)
		p.ok("watch-listing")
		if p.send("open-readonly", elsewhere(t), "paranoid_checks=false;max_open_files=100;skip_checking_sst_file_sizes_on_db_open=true"); p.answer() != "listing" {
			t.Fatal(p.lines.Text())
		}
		return p
	}
	brief, long := stalled(), stalled()
	primary.ok("flush")
	// On a starved machine even this one may have been overtaken.
	if brief.send("go on"); brief.answer() == "OK" {
		brief.gives("10", "count")
		brief.ok("close")
	}
	awaitNoGarbage(t, c, uri)
	long.fails("while the open stood still", "go on")
	long.ok("open-readonly", elsewhere(t))
	long.gives("10", "count")
}

// ldb ignores a wal_dir that does not exist, and RocksDB an archive.
func testFoldersThatOnlyTheClusterHas(t *testing.T, c *rig.Cluster, name string) {
	uri, walDir := allFiles(c, name), elsewhere(t)
	p := startProgram(t, uri)
	p.ok("open", elsewhere(t), "WAL_ttl_seconds=1000;wal_dir="+walDir)
	p.ok("sync 0 10")
	p.ok("flush")
	p.ok("sync 10 20")
	p.Kill()
	must(t, os.RemoveAll(walDir))
	ldb(t, uri, elsewhere(t), "dump", "--count_only").Want(t, 0, "Keys in range: 20")
	must(t, os.RemoveAll(walDir))
	p = startProgram(t, uri)
	p.ok("open-readonly", elsewhere(t), "wal_dir="+walDir)
	p.gives("20", "updates")
}

// RocksDB's own FileSystemWrapper does not pass on the call that names a column family's folders.
func testWrapperHidesAFolder(t *testing.T, c *rig.Cluster, name string) {
	for _, hidden := range []bool{false, true} {
		tables, p := t.TempDir(), startProgram(t, allFiles(c, fmt.Sprint(name, hidden)))
		if hidden {
			p.ok("hide-paths")
		}
		p.ok("open", elsewhere(t))
		p.ok("add-family", tables)
		p.ok("sync 0 10")
		if hidden {
			p.fails("must pass on RegisterDbPaths", "flush")
		} else {
			p.ok("flush")
			wantOnlyACache(t, tables)
		}
	}
}

// A record that timed out lands after the next open has looked at the catalog, but before it has fenced it.
func TestASwitchThatLandsLateIsFinished(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	db, p := elsewhere(t), startProgram(t)
	p.ok("open", db)
	p.ok("sync 0 10")
	p.Kill()
	// The first rename is the guard that precedes the record, and the second follows it.
	p = startUnder(t, killAt("renameat", 2), allFiles(c, "db"))
	p.send("open", db)
	p.Wait()
	record := c.Must("log", "read", "--raw", "rocksdb/db")
	c.Must("log", "delete", "rocksdb/db")

	// Each of these is killed after its first look at the catalog at most.
	for n := 2; n < 5; n++ {
		p = startUnder(t, killAt("sendmmsg", n), allFiles(c, "db"))
		p.send("open", db)
		p.Wait()
	}
	c.RunInput(strings.NewReader(record), "log", "append", "--fence", "rocksdb/db").Want(t, 0)
	wantKeys(t, allFiles(c, "db"), db, "", "10")
}
