package plugin_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

var progress = regexp.MustCompile(`thread 0: \(\d+,(\d+)\) ops`)

// acknowledged returns how many writes db_bench has reported as done.
func acknowledged(p *rig.Process) int {
	_, stderr := p.Output()
	const tail = 4096 // it may report every write, and this is asked often
	reports := progress.FindAllStringSubmatch(stderr[max(len(stderr)-tail, 0):], -1)
	if len(reports) == 0 {
		return 0
	}
	n, _ := strconv.Atoi(reports[len(reports)-1][1])
	return n
}

func awaitWrites(t *testing.T, p *rig.Process, more int) {
	t.Helper()
	goal := acknowledged(p) + more
	rig.Eventually(t, "db_bench's writes", func() bool {
		if p.Exited() {
			t.Fatalf("db_bench ended: %+v", p.Wait())
		}
		return acknowledged(p) >= goal
	})
}

// wantSequence checks that a database holds fillseq's keys, with no hole, up to at least count.
func wantSequence(t *testing.T, uri, db string, count int) {
	t.Helper()
	keys := strings.Fields(ldb(t, uri, db, "scan", "--key_hex", "--no_value").Want(t, 0))
	if len(keys) < count {
		t.Fatalf("%d writes were acknowledged, but there are %d keys", count, len(keys))
	}
	for i, key := range keys {
		if want := fmt.Sprintf("0x%016X", i); !strings.HasPrefix(key, want) {
			t.Fatalf("key %d is %s", i, key)
		}
	}
}

func TestSyncedKeysSurviveKillingTheLeaderAndTheWriter(t *testing.T) {
	t.Parallel()
	for _, durability := range []string{"memory", "disk"} {
		t.Run(durability, func(t *testing.T) {
			c := startWith(t, rig.Options{Durability: durability})
			uri, db := uri(c, "bench"), filepath.Join(t.TempDir(), "db")
			writer := preloaded(t, "db_bench", uri, db, "--benchmarks=fillseq", "--sync=1", "--num=100000000",
				"--stats_interval=1", "--value_size=1000", "--write_buffer_size=100000", "--benchmark_write_rate_limit="+rig.Scale("500000", "0"))
			for range rig.Scale(1, 20) {
				awaitWrites(t, writer, 200)
				leader := c.WaitLeader()
				c.Kill(leader)
				awaitWrites(t, writer, 200)
				c.Start(leader)
			}
			c.WaitUp(c.IDs()...)
			awaitWrites(t, writer, 50)
			writer.Kill()
			c.Kill(c.WaitLeader())

			wantNoLocalWAL(t, db)
			wantSequence(t, uri, db, acknowledged(writer))
			// That open was read-only. This one recovers into tables.
			ldb(t, uri, db, "compact").Want(t, 0)
			wantSequence(t, uri, db, acknowledged(writer))
			wantNoLocalWAL(t, db)
		})
	}
}

func TestDebiansTools(t *testing.T) {
	t.Parallel()
	c := startCluster(t)

	t.Run("db_bench destroys, fills and reads", func(t *testing.T) {
		uri, db := uri(c, "bench"), filepath.Join(t.TempDir(), "db")
		for num, args := range map[string][]string{"100": {"--sync=1", "--threads=4"}, "20000": {"--sync=0", "--write_buffer_size=500000"}} {
			preloaded(t, "db_bench", uri, db, append(args, "--num="+num, "--benchmarks=fillrandom,fillseq")...).Wait().Want(t, 0, "fillseq")
			preloaded(t, "db_bench", uri, db, "--use_existing_db", "--benchmarks=readrandom", "--num="+num).Wait().
				Want(t, 0, fmt.Sprintf("(%s of %s found)", num, num))
			wantNoLocalWAL(t, db)
		}
	})

	t.Run("unsynced writes survive as a prefix", func(t *testing.T) {
		uri, db := uri(c, "unsynced"), filepath.Join(t.TempDir(), "db")
		writer := preloaded(t, "db_bench", uri, db, "--benchmarks=fillseq", "--num=100000000", "--stats_interval=1000", "--write_buffer_size=300000")
		awaitWrites(t, writer, 30000)
		writer.Kill()
		// At most one buffer waits and one is in flight, and a write takes over 100 bytes.
		wantSequence(t, uri, db, acknowledged(writer)-2<<20/100)
	})

	t.Run("switching to the plugin and leaving it", func(t *testing.T) {
		uri, db := uri(c, "switch"), filepath.Join(t.TempDir(), "db")
		stockLdb(t, db, "put", "before", "local", "--create_if_missing").Want(t, 0)
		ldb(t, uri, db, "get", "before").Want(t, 0, "local")
		ldb(t, uri, db, "put", "during", "remote").Want(t, 0)
		wantNoLocalWAL(t, db)

		stockLdb(t, db, "scan").Want(t, 1, "CURRENT file corrupted")
		stockLdb(t, db, "put", "x", "y", "--create_if_missing").Want(t, 1, "CURRENT file corrupted")
		ldb(t, uri, db, "scan").Want(t, 0, "before : local\nduring : remote\n")

		ldb(t, uri+"&leave=true", db, "query").Want(t, 0)
		stockLdb(t, db, "scan").Want(t, 0, "before : local\nduring : remote\n")
		if list := c.Must("log", "list"); strings.Contains(list, "rocksdb/switch") {
			t.Errorf("streams are left:\n%s", list)
		}
		ldb(t, uri+"&leave=true", db, "put", "after", "local").Want(t, 0)
		stockLdb(t, db, "get", "after").Want(t, 0, "local")
	})

	t.Run("a bad URI is explained", func(t *testing.T) {
		for uri, text := range map[string]string{
			"eyewall://":                             "eyewall://PATH/cluster.toml?name=NAME",
			"eyewall://" + c.File:                    "needs ?name=NAME",
			uri(c, "a/b"):                            `"a/b"`,
			uri(c, "a") + "&colour=red":              `unknown parameter "colour"`,
			"eyewall://" + c.File + ".absent?name=a": "cluster.toml.absent",
		} {
			ldb(t, uri, t.TempDir(), "scan").Want(t, 1, text)
		}
	})
}

// A preloaded plugin reaches every child process, which must not each get a Go runtime.
func TestPreloadingAloneLoadsNoGo(t *testing.T) {
	cmd := exec.Command("cat", "/proc/self/maps")
	cmd.Env = append(os.Environ(), "LD_PRELOAD="+filepath.Join(rig.Libs(t), "libeyewall_rocksdb.so"))
	if maps := rig.Spawn(t, cmd).Wait().Want(t, 0, "libeyewall_rocksdb.so"); strings.Contains(maps, "libeyewall.so") {
		t.Errorf("libeyewall.so is loaded:\n%s", maps)
	}
}
