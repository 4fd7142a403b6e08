package cli_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

type listedShard struct {
	ID, Leader int
	From, To   string
	Replicas   []int
	Moving     bool
}

func listShards(t *testing.T, c *rig.Cluster) (shards []listedShard) {
	t.Helper()
	if err := json.Unmarshal([]byte(c.Must("shard", "list", "--json")), &shards); err != nil {
		t.Fatal(err)
	}
	return shards
}

// waitForShards waits until no shard is moving and each has a leader and fits.
func waitForShards(t *testing.T, c *rig.Cluster, what string, fits func(listedShard) bool) {
	t.Helper()
	rig.Eventually(t, what, func() bool {
		return !slices.ContainsFunc(listShards(t, c), func(s listedShard) bool { return s.Moving || s.Leader == 0 || !fits(s) })
	})
}

func wantRanges(t *testing.T, c *rig.Cluster, want string) {
	t.Helper()
	var got []string
	for _, s := range listShards(t, c) {
		got = append(got, s.From+"-"+s.To)
	}
	if strings.Join(got, " ") != want {
		t.Fatalf("the shards are %q, not %q", got, want)
	}
}

// importAlphabet stores keys that start with each letter, and returns the cluster's export.
func importAlphabet(t *testing.T, c *rig.Cluster, perLetter, size int) string {
	var lines strings.Builder
	for i := range 26 * perLetter {
		fmt.Fprintf(&lines, "{\"key\":\"%c%03d\",\"value\":\"%0*d\"}\n", 'a'+i%26, i/26, size, i)
	}
	c.RunInput(strings.NewReader(lines.String()), "import", "-").Want(t, 0)
	return c.Must("export")
}

func wantExport(t *testing.T, c *rig.Cluster, want string) {
	t.Helper()
	if got := c.Must("export"); got != want {
		t.Fatalf("the export has %d bytes, and had %d", len(got), len(want))
	}
}

func TestShardsAreSplitAndMergedByCommandAndBySize(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{Logs: 2})
	data := importAlphabet(t, c, 10, 1000)
	wantRanges(t, c, "-")
	c.Run("set", "--json").Want(t, 0, `"replicas": "3"`, `"split-size": "off"`, `"replace-after": "10m"`)
	c.Run("shard", "split", "").Want(t, 2, "1 to 256 bytes")
	c.Run("shard", "merge", "m").Want(t, 2, `no shard begins at "m"`)

	c.Run("shard", "split", "m").Want(t, 0, `Shard 1 begins at "m"; there are 2 shards.`)
	c.Run("shard", "split", "m").Want(t, 0, "there are 2 shards")
	c.Must("shard", "split", "t\x1b[2J\xff")
	c.Run("shard", "list").Want(t, 0, `"t\x1b[2J\xff"`)
	c.Run("shard", "list", "--json").Want(t, 0, `"from_base64": "dBtbMkr/"`)
	wantExport(t, c, data)
	c.Run("member", "add", c.Addr(4)).Want(t, 2, "host add")

	c.Run("shard", "merge", "t\x1b[2J\xff").Want(t, 0, "leaving 2 shards")
	c.Run("shard", "merge", "t\x1b[2J\xff").Want(t, 2, "no shard begins")
	wantRanges(t, c, "-m m-")
	wantExport(t, c, data)

	c.Must("set", "split-size", "100KiB")
	rig.Eventually(t, "both halves to split", func() bool { return len(listShards(t, c)) == 4 })
	wantExport(t, c, data)
	c.Must("set", "split-size", "1MiB")
	rig.Eventually(t, "them to merge again", func() bool { return len(listShards(t, c)) == 2 })
	wantRanges(t, c, "-m m-")
	wantExport(t, c, data)
}

func TestHostsAreAddedReplacedAndRemoved(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{Logs: 2})
	data := importAlphabet(t, c, 2, 10)
	c.Run("host", "list").Want(t, 0, c.Addr(3), "up")
	c.Run("host", "remove", "3").Want(t, 2, "add a host first")
	c.Run("host", "add", c.Addr(3), "--zone", "a b").Want(t, 2, "a zone's name")
	c.Run("host", "add", "2="+c.Addr(4)).Want(t, 2, "never used twice")
	c.Run("set", "replicas", "5").Want(t, 2, "only 3 hosts could hold them")
	c.Must("shard", "split", "m")

	c.Run("host", "add", c.Addr(4), "--zone", "east", "--no-wait").Want(t, 0, "expects host 4", c.ReplicaDir(4))
	c.Run("host", "list", "--json").Want(t, 0, `"zone": "east"`, `"state": "expected"`)
	c.Start(4)
	c.Run("host", "add", c.Addr(4)).Want(t, 0, "Host 4 is up with 1 replica;")
	c.Run("set", "--json").Want(t, 0, `"split-size": "32GiB"`)

	c.Must("set", "replace-after", "1s")
	c.Kill(2)
	waitForShards(t, c, "host 2 to be replaced", func(s listedShard) bool { return slices.Equal(s.Replicas, []int{1, 3, 4}) })
	c.Watch("host", "list").Want(t, 0, "lost")
	c.Run("host", "add", c.Addr(2)).Want(t, 2, "remove that host first")
	c.Run("host", "remove", "2").Want(t, 0, "leaving 3 hosts")
	wantExport(t, c, data)

	c.Must("set", "replicas", "1")
	c.Must("host", "remove", "1")
	c.Must("host", "remove", "3")
	c.Kill(1, 3)
	waitForShards(t, c, "all to be on host 4", func(s listedShard) bool { return slices.Equal(s.Replicas, []int{4}) })
	wantExport(t, c, data)
}
