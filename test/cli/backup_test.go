package cli_test

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func statTables(t *testing.T, backup string) map[string]os.FileInfo {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(backup, "rocksdb", "*.sst"))
	check(t, err)
	tables := map[string]os.FileInfo{}
	for _, path := range paths {
		tables[path], err = os.Stat(path)
		check(t, err)
	}
	return tables
}

func TestBackupUnderLoadAndRestore(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{})
	c.Must("put", "greeting", "hello")
	c.RunInput(strings.NewReader("one\ntwo\n"), "log", "append", "events").Want(t, 0)
	load, dir := startLoad(t, c), filepath.Join(t.TempDir(), "backup")
	c.Run("backup", dir).Want(t, 0, " 0 B reused")
	load.advance()
	acknowledged := load.acknowledged()
	// A new leader or a compaction has other tables, which only the next backup can reuse.
	rig.Eventually(t, "a backup to reuse a table", func() bool {
		before := statTables(t, dir)
		out := c.Must("backup", dir)
		for path, now := range statTables(t, dir) {
			if os.SameFile(before[path], now) { // reuse makes a hard link
				return !strings.Contains(out, " 0 B reused")
			}
		}
		return false
	})
	load.finish(c)
	c.Run("backup", c.Dir).Want(t, 2, "holds other files")

	ldb := exec.Command("ldb", "--db="+filepath.Join(dir, "rocksdb"), "get", "greeting")
	rig.Spawn(t, ldb).Wait().Want(t, 0, "hello")

	// The new cluster takes the old one's addresses, as it would after a disaster.
	old := connect(t, c)
	check(t, old.Put(t.Context(), []byte("late"), []byte("not in the backup")))
	c.Kill(1, 2, 3)
	restored := rig.New(t, rig.Options{Logs: 2, Members: []string{"1=" + c.Addr(1), "2=" + c.Addr(2), "3=" + c.Addr(3)}})
	restore := slices.Concat([]string{"restore", dir}, restored.InitFlags())

	tables, err := filepath.Glob(filepath.Join(dir, "rocksdb", "*.sst"))
	check(t, err)
	table := read(t, tables[0])
	write(t, tables[0], table[:10]+string(table[10]^1)+table[11:])
	restored.Run(restore...).Want(t, 2, tables[0], "damaged")
	check(t, os.Remove(tables[0]))
	restored.Run(restore...).Want(t, 2, tables[0], "missing")
	write(t, tables[0], table)

	untouched(t, dir, func() { restored.Must(restore...) })
	restored.StartAll()
	holds(t, restored, acknowledged)
	restored.Run("log", "read", "events").Want(t, 0, "one", "two")
	restored.Run("backup", dir).Want(t, 2, "holds a backup of cluster")

	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	if _, err := old.Get(ctx, []byte("late")); !errors.Is(err, client.ErrUnavailable) {
		t.Errorf("a client of the old cluster got %v", err)
	}

	// The restored data is in no log, so a replica that loses it must get a checkpoint.
	wiped := restored.Followers(restored.WaitLeader())[0]
	restored.Kill(wiped)
	check(t, os.RemoveAll(filepath.Join(restored.ReplicaDir(wiped), "rocksdb")))
	restored.StartAll()
	verify(t, restored)
}

// A replica may restart between a backup's look at it and its checkpoint.
func TestNoCheckpointComesFromBeforeTheCut(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{Replicas: 1})
	admin, err := config.LoadAdmin(c.File)
	check(t, err)
	caller := control.NewClient(admin.Cluster.TLS)
	defer caller.Close()
	_, err = control.FetchFolder(t.Context(), caller, admin.Cluster.Members.List[0], "/v1/checkpoint", control.Fetch{Dir: t.TempDir(), Cut: 1 << 40})
	if control.CodeOf(err) != control.Unavailable || !strings.Contains(err.Error(), "has not reached the cut") {
		t.Fatal(err)
	}
}

func TestRecoverFromOneSurvivor(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"disk", "memory"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			c := rig.Start(t, rig.Options{Durability: mode})
			load := startLoad(t, c)
			c.Must("flush") // so that some writes are in the store, and the rest only in the logs
			load.advance()
			load.stop()
			verify(t, c)
			survivor := c.Followers(c.WaitLeader())[0]

			next := rig.New(t, rig.Options{})
			command := slices.Concat([]string{"recover", c.ReplicaDir(survivor)}, next.InitFlags())
			next.Run(command...).Want(t, 2, "still serving")
			c.Kill(1, 2, 3)
			if err := os.WriteFile(filepath.Join(c.ReplicaDir(survivor), "failed-reads"), []byte("rubbish"), 0o600); err != nil {
				t.Fatal(err)
			}
			untouched(t, c.ReplicaDir(survivor), func() {
				next.Run(command...).Want(t, 2, "may be lost", "replica "+strconv.Itoa(survivor), "their list is unreadable", "--accept-loss")
				if _, err := os.Stat(next.File); err == nil {
					t.Fatal("recover went ahead without confirmation")
				}
				next.Must(append(command, "--accept-loss")...)
			})
			next.StartAll()
			holds(t, next, load.acknowledged())
			next.Must("put", "serving", "again")
			verify(t, next)
		})
	}
}
