package plugin_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// In either mode, the plugin must give a program whatever a local disk would.
func TestBothModesKeepWhatALocalDiskWould(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	for name, test := range map[string]func(t *testing.T, c *rig.Cluster, uri string){
		"leave": testSecondaryOutlivesALeave, "current": testRepairOfAnEmptyCurrent, "exit": testExitWithoutClose,
		"updates": testOpenFileOutlivesItsName, "secondary": testSecondaryKeepsDeletedFiles, "import": testImport,
		"keeping": testRestoreKeepingTheWAL,
	} {
		t.Run(name+"/wal", func(t *testing.T) { test(t, c, uri(c, name)) })
		t.Run(name+"/all", func(t *testing.T) { test(t, c, allFiles(c, name+"-all")) })
	}
}

func isAll(uri string) bool { return strings.Contains(uri, "files=all") }

func testSecondaryOutlivesALeave(t *testing.T, _ *rig.Cluster, uri string) {
	const settings = "avoid_flush_during_recovery=true"
	db, primary, secondary := filepath.Join(t.TempDir(), "db"), startProgram(t, uri), startProgram(t, uri)
	primary.ok("open", db, settings)
	primary.ok("sync 0 100")
	secondary.ok("open-secondary", db)
	primary.ok("sync 100 200")
	primary.ok("close")
	leaver := startProgram(t, uri+"&leave=true")
	leaver.ok("open", db, settings)
	leaver.ok("sync 200 300")
	secondary.ok("catch-up")
	secondary.gives("300", "count")
}

func testRepairOfAnEmptyCurrent(t *testing.T, _ *rig.Cluster, uri string) {
	for i, current := range []string{"", "MANIFEST-00", "absent"} {
		uri, db := strings.Replace(uri, "name=", fmt.Sprint("name=", i), 1), filepath.Join(t.TempDir(), "db")
		p := startProgram(t, uri)
		p.ok("open", db)
		p.ok("sync 0 100")
		p.ok("flush")
		p.ok("sync 100 200")
		p.Kill()
		must(t, os.WriteFile(filepath.Join(db, "CURRENT"), []byte(current), 0o600))
		if current == "absent" {
			must(t, os.Remove(filepath.Join(db, "CURRENT")))
		}
		for range 2 {
			if !isAll(uri) {
				startProgram(t, uri).fails("CURRENT", "open", db)
			}
		}
		startProgram(t, uri).ok("repair", db)
		wantKeys(t, uri, db, "", "200")
	}
}

func testExitWithoutClose(t *testing.T, _ *rig.Cluster, uri string) {
	db := filepath.Join(t.TempDir(), "db")
	for n := 0; n < 500; n += 100 {
		p := startProgram(t, uri)
		p.ok("open", db)
		p.send(fmt.Sprintf("write %d %d\nexit", n, n+100))
		p.Wait().Want(t, 0)
	}
	wantKeys(t, uri, db, "", "500")
}

func streamBytes(t *testing.T, c *rig.Cluster, uri string) (database struct{ Bytes, Deleted uint64 }) {
	t.Helper()
	name := regexp.MustCompile(`name=([^&]+)`).FindStringSubmatch(uri)[1]
	for line := range strings.Lines(c.Must("rocksdb", "list", "--json")) {
		var d struct {
			Name    string
			Bytes   uint64
			Deleted uint64 `json:"deleted_bytes"`
		}
		if must(t, json.Unmarshal([]byte(line), &d)); d.Name == name {
			database.Bytes, database.Deleted = d.Bytes, d.Deleted
			return database
		}
	}
	t.Fatalf("%s is not listed", name)
	return database
}

func awaitNoGarbage(t *testing.T, c *rig.Cluster, uri string) {
	t.Helper()
	rig.Eventually(t, "the deleted files' streams to go", func() bool { return streamBytes(t, c, uri).Deleted == 0 })
}

// awaitCollection returns once the writer has dropped a file that it deleted after all others, so it has judged those too.
func awaitCollection(t *testing.T, c *rig.Cluster, uri string, writer *program, db string) {
	t.Helper()
	before := c.Must("log", "list")
	writer.ok("create", db+"/000900.log")
	writer.ok("append", strings.Repeat("x", 4321))
	writer.ok("finish")
	marker := regexp.MustCompile(`(?m)^(\S+) +0 +1 +4321 `).FindStringSubmatch(c.Must("log", "list"))
	if marker == nil || strings.Contains(before, marker[1]) {
		t.Fatalf("%s has no new stream of that size", uri)
	}
	writer.ok("delete", db+"/000900.log")
	rig.Eventually(t, "the marker's stream to go", func() bool { return !strings.Contains(c.Must("log", "list"), marker[1]) })
}

func testOpenFileOutlivesItsName(t *testing.T, c *rig.Cluster, uri string) {
	db, p := t.TempDir(), startProgram(t, uri)
	p.ok("open", db)
	p.ok("write 0 600 20000") // more than is read ahead
	p.ok("updates-begin")
	p.ok("flush")
	awaitCollection(t, c, uri, p, db)
	p.gives("600", "updates-end")
	awaitNoGarbage(t, c, uri)
}

func testSecondaryKeepsDeletedFiles(t *testing.T, c *rig.Cluster, uri string) {
	db, primary, secondary := filepath.Join(t.TempDir(), "db"), startProgram(t, uri), startProgram(t, uri)
	primary.ok("open", db)
	primary.ok("sync 0 10")
	secondary.ok("open-secondary", db)
	primary.ok("sync 10 20")
	primary.ok("flush")
	awaitCollection(t, c, uri, primary, db)
	if streamBytes(t, c, uri).Deleted == 0 {
		t.Error("the WAL that the secondary has open is gone")
	}
	primary.ok("sync 20 30")
	secondary.ok("catch-up")
	secondary.gives("30", "count")
	awaitNoGarbage(t, c, uri)
}

func testImport(t *testing.T, c *rig.Cluster, uri string) {
	settings := "wal_dir=" + t.TempDir()
	db, p := filepath.Join(t.TempDir(), "db"), startProgram(t, uri)
	p.ok("open", db, settings)
	p.ok("sync 0 60")
	p.ok("flush")
	p.ok("sync 60 100")
	p.Kill()
	c.Run("import", "--from-rocksdb", db).Want(t, 0, "keys imported: 100")
	rig.Init(t, rig.Options{Replicas: 1}).Run("import", "--from-rocksdb", db).Want(t, 2, "take a checkpoint")
	wantKeys(t, uri, db, settings, "100")
}

// A backup without the WAL is restored under the WAL that has been kept since.
func testRestoreKeepingTheWAL(t *testing.T, _ *rig.Cluster, uri string) {
	db, backups, p := filepath.Join(t.TempDir(), "db"), t.TempDir(), startProgram(t, uri)
	p.ok("open", db)
	p.ok("sync 0 10")
	p.ok("flush")
	p.ok("backup-tables", backups)
	p.ok("sync 10 20")
	p.Kill()
	p = startProgram(t, uri)
	p.ok("restore-keeping", backups, db)
	if !isAll(uri) {
		refusal := p.fails("restored with keep_log_files", "open", db)
		p = startProgram(t, uri+regexp.MustCompile(`&adopt=\w+`).FindString(refusal))
	}
	p.ok("open", db)
	p.gives("20", "count")
}

// RocksDB's secondary ignores a failure to read the WAL, and never reads that file again.
func TestASecondaryThatMissedWritesSaysSo(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	for _, mode := range []string{"wal", "all"} {
		uri := uri(c, mode) + "&files=" + mode
		db, primary, secondary := filepath.Join(t.TempDir(), "db"), startProgram(t, uri), startProgram(t, uri)
		primary.ok("open", db)
		primary.ok("sync 0 10")
		secondary.ok("open-secondary", db)
		primary.ok("sync 10 20")
		for _, stream := range walStreams(c, mode) {
			// A deleted file's stream may be collected between the listing and this read.
			if strings.Contains(c.Run("log", "read", "--raw", stream).Stdout, "key1000019") {
				c.Must("log", "trim", stream, "--before", "15")
			}
		}
		secondary.send("catch-up")
		secondary.answer()
		secondary.fails("open it again", "catch-up")
	}
}

// RocksDB reads a WAL until a read finds nothing new, and a slow reader's never would.
func TestASlowSecondaryDoesNotChaseItsPrimary(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	slowly := []string{"strace", "-o", os.DevNull, "-e", "trace=sendmmsg", "-e", "inject=sendmmsg:delay_enter=20ms"}
	for _, mode := range []string{"wal", "all"} {
		uri := uri(c, mode) + "&files=" + mode
		db, primary, secondary := elsewhere(t), startProgram(t, uri), startUnder(t, slowly, uri)
		primary.ok("open", db)
		acknowledged := 0
		// writeDuring has the primary write until the secondary has answered a command.
		writeDuring := func(command ...string) {
			before, answer := acknowledged, make(chan string, 1)
			secondary.send(command...)
			must(t, secondary.output.SetReadDeadline(time.Now().Add(rig.Patience)))
			go func() {
				secondary.lines.Scan()
				answer <- secondary.lines.Text()
			}()
			pace := time.NewTicker(5 * time.Millisecond)
			defer pace.Stop()
			for ; len(answer) == 0; <-pace.C {
				primary.ok(fmt.Sprint("sync ", acknowledged, " ", acknowledged+1))
				acknowledged++
			}
			if got := <-answer; got != "OK" {
				t.Fatalf("%s: %q gave %q, %v", mode, command, got, secondary.lines.Err())
			}
			if seen := secondary.count(); seen < before {
				t.Fatalf("%s: after %q the secondary has %d of %d keys", mode, command, seen, before)
			}
		}
		writeDuring("open-secondary", db)
		writeDuring("catch-up")
		secondary.ok("catch-up")
		secondary.gives(fmt.Sprint(acknowledged), "count")
		secondary.send("exit")
		secondary.Wait()
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
