package plugin_test

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/front/plugin/cache"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestAllFiles(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	for name, test := range map[string]func(t *testing.T, c *rig.Cluster, name string){
		"features": testFeatures, "transactions": testPreparedTransaction, "folders": testOtherFolders, "options": testOptionsWithAllFiles,
		"cache": testCache, "standby": testStandby, "paused": testPausedOwner, "backup": testBackupAndRestore,
		"refusals": testRefusals, "destroy": testDestroy, "commands": testCommands, "files": testAppendAndTruncate,
		"repair": testUnfinishedRepair, "unwritten": testRepairCannotWrite,
		"stalled": testStalledReader, "absent": testFoldersThatOnlyTheClusterHas, "wrapped": testWrapperHidesAFolder,
	} {
		t.Run(name, func(t *testing.T) {
			if name == "standby" || name == "stalled" {
				t.Parallel() // they mostly wait for a view to go idle
			}
			test(t, c, name)
		})
	}
}

// elsewhere is a folder on a host that has never seen the database.
func elsewhere(t *testing.T) string { return filepath.Join(t.TempDir(), "db") }

func wantOnlyACache(t *testing.T, dirs ...string) {
	t.Helper()
	for _, dir := range dirs {
		must(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
			if name := filepath.Base(path); paths.IsFileName(name) && name != "CURRENT" {
				t.Errorf("%s is on the local disk", path)
			}
			return err
		}))
	}
}

func wantPlain(t *testing.T, db, settings, count string) {
	t.Helper()
	p := startProgram(t)
	p.ok("open", db, "create_if_missing=false;"+settings)
	p.gives(count, "count")
	p.ok("close")
}

func wantNoStreams(t *testing.T, c *rig.Cluster, name string) {
	t.Helper()
	if list := c.Must("log", "list"); regexp.MustCompile(`rocksdb/` + name + `[ /]`).MatchString(list) {
		t.Errorf("streams of %s are left:\n%s", name, list)
	}
}

func testFeatures(t *testing.T, c *rig.Cluster, name string) {
	const settings = "merge_operator=stringappend;enable_blob_files=true;min_blob_size=500"
	uri, db, checkpoint := allFiles(c, name), elsewhere(t), elsewhere(t)
	p := startProgram(t, uri)
	p.ok("open", db, settings)
	p.ok("merge m a")
	p.ok("merge big", strings.Repeat("b", 1000))
	p.ok("flush")
	p.ok("merge m b")
	p.ok("add-family")
	p.ok("sync 0 10")
	p.ok("ingest 5 20", db+"/new.sst")
	p.ok("ingest-move 20 30", filepath.Join(t.TempDir(), "new.sst"))
	p.ok("compact")
	p.ok("sync 30 40")
	p.ok("checkpoint", checkpoint)
	p.Kill()
	wantOnlyACache(t, db)

	moved, local := startProgram(t, uri), startProgram(t)
	moved.ok("open-family", elsewhere(t), settings)
	local.ok("open-family", checkpoint, settings)
	for _, p := range []*program{moved, local} {
		p.gives("40", "count")
		p.gives("a,b", "get m")
		p.gives(strings.Repeat("b", 1000), "get big")
	}
}

func testPreparedTransaction(t *testing.T, c *rig.Cluster, name string) {
	p := startProgram(t, allFiles(c, name))
	p.ok("open-transactions", elsewhere(t))
	p.ok("sync 0 10")
	p.ok("prepare 10 20")
	p.ok("flush")
	p.Kill()
	p = startProgram(t, allFiles(c, name))
	p.ok("open-transactions", elsewhere(t))
	p.gives("10", "count")
	p.ok("commit")
	p.gives("20", "count")
}

// A database that already has files in a wal_dir and in db_paths switches, fails over, is exported and leaves.
func testOtherFolders(t *testing.T, c *rig.Cluster, name string) {
	uri, db, walDir, tables := allFiles(c, name), elsewhere(t), t.TempDir(), t.TempDir()
	settings := "wal_dir=" + walDir
	start := func(db string, uri ...string) *program {
		p := startProgram(t, uri...)
		p.ok("second-path", tables)
		p.ok("open", db, settings)
		return p
	}
	for i, p := range []func() *program{func() *program { return start(db) }, func() *program { return start(db, uri) }} {
		p, n := p(), 30*i
		p.ok(fmt.Sprint("sync ", n, " ", n+20))
		p.ok("flush")
		p.ok(fmt.Sprint("sync ", n+10, " ", n+20))
		p.ok("compact")
		p.ok(fmt.Sprint("sync ", n+20, " ", n+30))
		p.Kill()
		if found, _ := filepath.Glob(tables + "/*.sst"); i == 0 && len(found) == 0 {
			t.Fatal("no table is in the second path")
		}
	}
	wantOnlyACache(t, db, walDir, tables)
	exported := elsewhere(t)
	c.Must("rocksdb", "export", name, exported)
	local := startProgram(t)
	local.ok("second-path", exported)
	local.ok("open", exported)
	local.gives("60", "count")
	if options, _ := filepath.Glob(exported + "/OPTIONS-*"); strings.Contains(exportedFiles(t, c, name)[filepath.Base(options[0])], walDir) {
		t.Error("the exported options name the old wal_dir")
	}

	changed := startProgram(t, uri)
	changed.ok("second-path", tables)
	changed.fails("wal_dir has changed", "open", elsewhere(t), "wal_dir="+t.TempDir())
	db = elsewhere(t)
	for _, uri := range [][]string{{uri}, {uri + "&leave=true"}, nil} {
		p := start(db, uri...)
		p.gives("60", "count")
		p.Kill()
	}
	wantNoStreams(t, c, name)
}

func testOptionsWithAllFiles(t *testing.T, c *rig.Cluster, name string) {
	for i, settings := range []string{
		"recycle_log_file_num=2;wal_recovery_mode=kSkipAnyCorruptedRecords", "WAL_ttl_seconds=1000;avoid_flush_during_recovery=true",
		"use_direct_reads=true;use_direct_io_for_flush_and_compaction=true", "allow_mmap_reads=true;allow_mmap_writes=true",
		"bytes_per_sync=4096;strict_bytes_per_sync=true;max_open_files=20", "max_manifest_file_size=1;track_and_verify_wals_in_manifest=true",
		"best_efforts_recovery=true;manual_wal_flush=true;paranoid_file_checks=true",
	} {
		uri := allFiles(c, fmt.Sprint(name, i))
		p := startProgram(t, uri)
		p.ok([]string{"open", "open-trash"}[i%2], elsewhere(t), settings)
		for n := 0; n < 300; n += 100 {
			p.ok(fmt.Sprint("write ", max(n-1, 0), " ", n+100, " 1000"))
			p.ok("flush")
		}
		p.ok("compact")
		p.Kill()
		wantKeys(t, uri, elsewhere(t), settings, "300")
	}
}

const uncompressed = "compression=kNoCompression"

func cached(t *testing.T, db string) (files []string, bytes int64) {
	t.Helper()
	files, err := filepath.Glob(filepath.Join(db, cache.Folder, "*"))
	must(t, err)
	for _, file := range files {
		var stat syscall.Stat_t
		if syscall.Stat(file, &stat) == nil {
			bytes += 512 * stat.Blocks
		}
	}
	return files, bytes
}

func testCache(t *testing.T, c *rig.Cluster, name string) {
	const size = 4_000_000
	uri, first, db := allFiles(c, name), elsewhere(t), elsewhere(t)
	p := startProgram(t, uri)
	p.ok("open", first, uncompressed)
	p.ok("write 0 2000 1000")
	p.ok("flush")
	p.ok("write 2000 4000 1000")
	p.ok("flush")
	p.Kill()
	if _, bytes := cached(t, first); bytes < size {
		t.Errorf("the writer cached %d bytes of its own tables", bytes)
	}

	p = startProgram(t, uri)
	p.ok("open", db, uncompressed)
	rig.Eventually(t, "the cache to fill with no read", func() bool { _, bytes := cached(t, db); return bytes >= size })
	files, _ := cached(t, db)
	sound, err := os.ReadFile(files[0])
	must(t, err)
	other, err := os.ReadFile(files[1])
	must(t, err)
	flipped := bytes.Clone(sound)
	flipped[len(sound)/2] ^= 1
	for what, damaged := range map[string][]byte{"a bit": flipped, "zeros": make([]byte, len(sound)), "short": sound[:1000], "another's": other[:len(other)/2]} {
		must(t, os.WriteFile(files[0], damaged, 0o600))
		p.gives("4000", "count")
		if mended, _ := os.ReadFile(files[0]); !bytes.HasPrefix(mended, sound[:len(sound)*9/10]) {
			t.Errorf("%s was not fetched again", what)
		}
	}

	// A warm cache needs no stream, and so no cluster.
	p.gives("4000", "count")
	for _, file := range files {
		c.Must("log", "trim", "rocksdb/"+name+"/"+strings.TrimSuffix(filepath.Base(file), ".v1"), "--before", "1")
	}
	p.gives("4000", "count")
	p.ok("close")
	must(t, os.RemoveAll(filepath.Join(db, cache.Folder)))
	p.ok("open", db, uncompressed)
	p.fails("deleted or trimmed", "count")
}

func testStandby(t *testing.T, c *rig.Cluster, name string) {
	uri, db, standbyDB := allFiles(c, name), elsewhere(t), elsewhere(t)
	primary, standby, reader := startProgram(t, uri), startProgram(t, uri), startProgram(t, uri)
	primary.ok("open", db, uncompressed+";max_manifest_file_size=1")
	primary.ok("write 0 1000 1000")
	primary.ok("flush")
	primary.ok("sync 1000 1010")
	standby.ok("open-secondary", standbyDB)

	// This reader can cache nothing, so it needs the streams of tables that are compacted away.
	cold := t.TempDir()
	must(t, os.WriteFile(filepath.Join(cold, cache.Folder), nil, 0o600))
	reader.ok("open-readonly", cold, uncompressed)
	for n := 1010; n < 1040; n += 10 {
		primary.ok("sync 0 1")
		primary.ok("compact")
		primary.ok(fmt.Sprint("sync ", n, " ", n+10))
		standby.ok("catch-up")
		standby.gives(fmt.Sprint(n+10), "count")
	}
	rig.Eventually(t, "all but the reader's table to go", func() bool { return streamBytes(t, c, uri).Deleted < 1_500_000 })
	reader.gives("1010", "count")
	reader.ok("close")
	awaitNoGarbage(t, c, uri)
	if size := streamBytes(t, c, uri).Bytes; size < 1_000_000 || size > 1_200_000 {
		t.Errorf("the cluster holds %d bytes of a database of a million", size)
	}
	if files, _ := cached(t, standbyDB); len(files) != 1 {
		t.Errorf("the standby keeps %q", files)
	}

	standby.ok("close")
	standby.ok("open", standbyDB)
	standby.gives("1040", "count")
	primary.fails("fenced", "sync 1040 1041")
}

func testPausedOwner(t *testing.T, c *rig.Cluster, name string) {
	const settings = "avoid_flush_during_recovery=true;disable_auto_compactions=true"
	uri, db := allFiles(c, name), elsewhere(t)
	for i, power := range []string{"sync 100 101", "flush", "compact", "ingest 100 101 " + db + ".sst", "add-family", "close"} {
		old, n := startProgram(t, uri), 20*i
		old.ok("open", db, settings)
		old.ok(fmt.Sprint("sync ", n, " ", n+5))
		old.ok("flush")
		old.ok(fmt.Sprint("sync ", n+4, " ", n+10))
		old.Signal(syscall.SIGSTOP)

		next := startProgram(t, uri)
		next.ok("open", elsewhere(t), settings)
		next.ok(fmt.Sprint("sync ", n+10, " ", n+15))
		before := exportedFiles(t, c, name)
		old.Signal(syscall.SIGCONT)
		if old.send(power); strings.HasPrefix(old.answer(), "OK") && power != "close" {
			t.Errorf("the fenced writer could %s", power)
		}
		if after := exportedFiles(t, c, name); !maps.Equal(before, after) {
			t.Errorf("the fenced writer's %q changed the files from %v to %v", power, slices.Sorted(maps.Keys(before)), slices.Sorted(maps.Keys(after)))
		}
		next.ok(fmt.Sprint("sync ", n+15, " ", n+20))
		next.gives(fmt.Sprint(n+20), "count")
		old.Kill()
		next.Kill()
	}
}

func exportedFiles(t *testing.T, c *rig.Cluster, name string) map[string]string {
	dir, files := t.TempDir(), map[string]string{}
	c.Must("rocksdb", "export", name, dir)
	entries, err := os.ReadDir(dir)
	must(t, err)
	for _, e := range entries {
		data, err := os.ReadFile(filepath.Join(dir, e.Name()))
		must(t, err)
		files[e.Name()] = string(data)
	}
	return files
}

func testBackupAndRestore(t *testing.T, c *rig.Cluster, name string) {
	uri, db, backups, walDir := allFiles(c, name), elsewhere(t), t.TempDir(), t.TempDir()
	settings, p := "wal_dir="+walDir, startProgram(t, uri)
	p.ok("open", db, settings)
	p.ok("sync 0 10")
	p.ok("flush")
	p.ok("sync 10 20")
	p.ok("backup", backups)
	beside := elsewhere(t)
	p.ok("restore", backups, beside)
	wantPlain(t, beside, "", "20")
	p.Kill()

	// Until the restored folder is opened, the cluster has what it had.
	p = startProgram(t, uri)
	p.ok("open", db, settings)
	p.ok("sync 20 30")
	p.Kill()
	scratch := startProgram(t, uri)
	scratch.ok("restore", backups, beside+"-2")
	scratch.fails("belongs to another", "open", beside+"-2")
	p = startProgram(t, uri)
	p.ok("restore", backups, db, walDir)
	exported := elsewhere(t)
	c.Must("rocksdb", "export", name, exported)
	wantPlain(t, exported, "", "30")
	p.ok("open", db, settings)
	p.Kill()
	db = elsewhere(t)
	wantKeys(t, uri, db, settings, "20")

	// A restore does not replace writes that came after it.
	late := startProgram(t, uri)
	late.ok("restore", backups, db)
	p = startProgram(t, uri)
	p.ok("open", elsewhere(t), settings)
	p.ok("sync 20 21")
	late.fails("belongs to another", "open", db)
	p.ok("sync 21 22")
}

func testRefusals(t *testing.T, c *rig.Cluster, name string) {
	db, p := elsewhere(t), startProgram(t, allFiles(c, name))
	p.ok("open", db)
	p.ok("sync 0 10")
	stale, plain := copyFolder(t, db), elsewhere(t)
	stockLdb(t, plain, "put", "a", "b", "--create_if_missing").Want(t, 0)
	walOnly := crashAfter(t, uri(c, name+"-wal"), "", "10")

	startProgram(t, allFiles(c, name)).fails("holds a database of its own", "open", plain)
	startProgram(t, allFiles(c, name+"-typo")).fails("is a cache of the database", "open", stale)
	startProgram(t, allFiles(c, name+"-wal")).fails("keeps only its WAL", "open", elsewhere(t))
	startProgram(t, allFiles(c, name+"-typo")).fails("keeps its WAL under the name", "open", walOnly)
	for _, dir := range []string{stale, elsewhere(t)} {
		startProgram(t, uri(c, name)).fails("add &files=all", "open", dir)
	}
	stockLdb(t, stale, "put", "a", "b", "--create_if_missing").Want(t, 1, "CURRENT file corrupted")
	startProgram(t, allFiles(c, name)).fails("only while the database is open for writing", "create", stale+"/MANIFEST-000900")

	newer := []byte("x\ny\neyewall {\"version\":3}\n")
	must(t, os.WriteFile(filepath.Join(stale, "CURRENT"), newer, 0o600))
	startProgram(t, allFiles(c, name)).fails("newer version", "open", stale)
	if now, _ := os.ReadFile(filepath.Join(stale, "CURRENT")); !bytes.Equal(now, newer) {
		t.Errorf("a newer guard became %q", now)
	}
	p.ok("sync 10 20") // none of those has fenced the writer
	stockLdb(t, plain, "get", "a").Want(t, 0, "b")
}

func testDestroy(t *testing.T, c *rig.Cluster, name string) {
	uri, db := allFiles(c, name), elsewhere(t)
	p, other := startProgram(t, uri), startProgram(t, uri)
	p.ok("open", db)
	p.ok("sync 0 10")
	p.ok("flush")
	// This one looks like a backup's, so DestroyDB is shown no files in it.
	unseen := filepath.Join(t.TempDir(), "shared")
	must(t, os.Mkdir(unseen, 0o700))
	for range 2 {
		other.send("destroy", unseen)
		other.answer()
	}
	for _, dir := range []string{t.TempDir(), copyFolder(t, db)} {
		for _, how := range []string{"destroy-trash", "destroy-trash", "destroy"} {
			other.fails("only that one can destroy it", how, dir)
		}
	}
	p.ok("sync 10 20")
	p.ok("close")

	// Nor can a copy that is put in the same place, once the original has been opened again.
	copied := copyFolder(t, db)
	p.ok("open", db)
	p.ok("close")
	swap := func() { must(t, unix.Renameat2(unix.AT_FDCWD, db, unix.AT_FDCWD, copied, unix.RENAME_EXCHANGE)) }
	swap()
	other.fails("only that one can destroy it", "destroy", db)
	swap()
	p.ok("repair", db)
	p.ok("destroy", db)
	wantNoStreams(t, c, name)
	if files, _ := cached(t, db); len(files) > 0 {
		t.Errorf("the cache keeps %q", files)
	}
	p.ok("open", db)
	p.gives("0", "count")
}

func testCommands(t *testing.T, c *rig.Cluster, name string) {
	db, p := elsewhere(t), startProgram(t, allFiles(c, name))
	p.ok("open", db)
	lastWrite := func() string {
		return regexp.MustCompile(`"name":"` + name + `".*"last_write":"(.*)"`).FindStringSubmatch(c.Must("rocksdb", "list", "--json"))[1]
	}
	opened := lastWrite()
	p.ok("sync 0 10")
	rig.Eventually(t, "the last write to move", func() bool { return lastWrite() != opened })
	c.Run("rocksdb", "list").Want(t, 0, name, fmt.Sprintf("%s (pid %d)", db, p.Pid()))

	exported := elsewhere(t)
	c.Run("rocksdb", "export", name, exported).Want(t, 0, "exported")
	c.Run("rocksdb", "export", name, exported).Want(t, 2, "not empty")
	c.Run("rocksdb", "export", "unused", elsewhere(t)).Want(t, 1, "no such database")
	c.Run("rocksdb", "delete", "unused").Want(t, 1, "no such database")
	c.Run("rocksdb", "delete", "a/b").Want(t, 2, "letters")
	wantPlain(t, exported, "", "10")
	p.ok("sync 10 20")

	c.Run("rocksdb", "delete", name).Want(t, 0)
	p.fails("fenced", "sync 20 21")
	wantNoStreams(t, c, name)
	startProgram(t, allFiles(c, name)).fails("does not exist", "open", elsewhere(t), "create_if_missing=false")
}

func testAppendAndTruncate(t *testing.T, c *rig.Cluster, name string) {
	db, p := t.TempDir(), startProgram(t, allFiles(c, name))
	p.ok("open", db)
	long := strings.Repeat("0123456789", cache.BlockSize/8)
	for _, file := range []string{db + "/000900.log", db + "/000900.sst", db + "/000900.dbtmp"} {
		p.ok("create", file)
		p.ok("append", long+"hello")
		p.gives(fmt.Sprint(len(long)+5), "size", file)
		p.ok("cut", fmt.Sprint(len(long)+4))
		p.ok("append", "-fire")
		p.ok("finish")
		p.ok("reopen", file)
		p.ok("append", "works")
		p.ok("finish")
		p.gives(long+"hell-fireworks", "cat", file)
		p.fails("cannot truncate", "truncate", file, "99999")
		p.ok("truncate", file, "6")

		p.ok("rename", file, db+"/mine")
		p.fails("NotFound", "exists", file)
		p.ok("rename", db+"/mine", file)
		p.gives("012345", "cat", file)
		p.ok("delete", file)
		p.fails("No such file", "delete", file)
	}
	awaitNoGarbage(t, c, allFiles(c, name))
}
