package plugin_test

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

var patience = "--timeout=" + rig.Patience.String()

// impatient is short enough to wait out, and long enough for a healthy open on a starved machine.
func impatient(c *rig.Cluster, name string) string {
	return fmt.Sprintf("eyewall://%s?name=%s&timeout=%s", c.File, name, rig.Patience/4)
}

// RocksDB 6288: an error while reading the WAL was taken for its end. Some options
// still ignore such an error, and here the cluster is even back before the open's next step.
func TestOpenFailsIfTheClusterStopsDuringRecovery(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	type database struct{ name, dir, settings string }
	var databases []database
	for _, mode := range []string{"kTolerateCorruptedTailRecords", "kAbsoluteConsistency", "kPointInTimeRecovery", "kSkipAnyCorruptedRecords"} {
		for _, paranoid := range []bool{true, false} {
			d := database{fmt.Sprint(mode, "-", paranoid), filepath.Join(t.TempDir(), "db"), fmt.Sprintf("wal_recovery_mode=%s;paranoid_checks=%t", mode, paranoid)}
			p := startProgram(t, uri(c, d.name))
			p.ok("open", d.dir, d.settings)
			p.ok("write 0 220 10000") // more than the 2 MiB that the plugin may read ahead
			p.ok("sync-wal")
			p.Kill()
			databases = append(databases, d)
		}
	}

	opens := map[string]*program{}
	for _, d := range databases {
		for _, open := range []string{"open-readonly", "open"} {
			p := startProgram(t, impatient(c, d.name))
			p.ok("watch")
			if p.send(open, d.dir, d.settings); p.answer() != "reading" {
				t.Fatalf("%s with %s: %s", open, d.settings, p.lines.Text())
			}
			opens[open+" with "+d.settings] = p
		}
	}
	step := func(want ...string) {
		t.Helper()
		for _, p := range opens {
			p.send("go on")
		}
		for what, p := range opens {
			if got := p.answer(); !strings.HasPrefix(got, want[0]) || !strings.Contains(got, want[len(want)-1]) {
				t.Fatalf("%s gave %q, want %q", what, got, want)
			}
		}
	}
	c.Kill(c.IDs()...)
	step("read failed")
	c.StartAll()
	step("IO error", "unavailable")

	for _, d := range databases {
		wantKeys(t, uri(c, d.name), d.dir, d.settings, "220")
	}
}

func TestAnUnreachableClusterIsAnIOError(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	db, written := crashAfter(t, uri(c, "db"), "", "10"), filepath.Join(t.TempDir(), "db")
	writer := startProgram(t, impatient(c, "written"))
	writer.ok("open", written)
	writer.ok("sync 0 10")

	c.Kill(c.IDs()...)
	hasty := fmt.Sprintf("eyewall://%s?name=db&timeout=100ms", c.File)
	writer.send("sync 10 11")
	ldb(t, hasty, db, "scan").Want(t, 1, "IO error")
	ldb(t, hasty, db, "put", "a", "b", "--create_if_missing").Want(t, 1, "IO error")
	ldb(t, hasty, filepath.Join(t.TempDir(), "new"), "put", "a", "b", "--create_if_missing").Want(t, 1, "IO error")
	p := startProgram(t, hasty)
	for _, open := range []string{"open", "open-readonly", "destroy"} {
		p.fails("IO error", open, db, "paranoid_checks=false;wal_recovery_mode=kSkipAnyCorruptedRecords")
	}
	for _, open := range []string{"open", "open-readonly", "destroy"} {
		startProgram(t, hasty+"&files=all").fails("IO error", open, t.TempDir(), "paranoid_checks=false")
	}
	if got := writer.answer(); !strings.HasPrefix(got, "IO error") {
		t.Fatalf("a write without a cluster gave %q", got)
	}

	c.StartAll()
	wantKeys(t, uri(c, "db"), db, "", "10")
	// Nothing may follow an append whose fate is unknown, whatever RocksDB makes of the error.
	writer.fails("IO error", "sync 11 12")
	writer.fails("reopen the database", "create", written+"/000900.log")
	writer.send("close")
	writer.answer()
	writer.ok("open", written)
	if n := writer.ok("count"); n != "10" && n != "11" {
		t.Fatalf("there are %s keys", n)
	}
	writer.ok("sync 10 20")
}

// BookKeeper 4812: replicas that joined after a fence did not know of it.
func TestAPausedWriterStaysFencedAfterReplicasAreReplaced(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	uri, db := uri(c, "db"), filepath.Join(t.TempDir(), "db")
	old := startProgram(t, uri)
	old.ok("open", db)
	old.ok("sync 0 10")
	old.Signal(syscall.SIGSTOP)

	// The old WAL file has to stay, or its absence alone would stop the old writer.
	const settings = "avoid_flush_during_recovery=true"
	moved, successor := copyFolder(t, db), startProgram(t, uri)
	successor.ok("open", moved, settings)
	successor.ok("sync 10 20")

	replace(t, c, 1, 4)
	replace(t, c, 2, 5)
	c.Must("leader", "transfer", "5", patience)

	old.Signal(syscall.SIGCONT)
	old.fails("fenced", "sync 100 101")
	successor.ok("sync 20 30")
	successor.Kill()
	wantKeys(t, uri, moved, settings, "30")
}

func replace(t *testing.T, c *rig.Cluster, old, next int) {
	t.Helper()
	args := []string{"member", "replace", strconv.Itoa(old), c.Addr(next), patience}
	c.Must(append(args, "--no-wait")...)
	c.Start(next)
	c.Must(args...)
	c.Kill(old)
}
