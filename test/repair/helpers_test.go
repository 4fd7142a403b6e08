// Package repair_test damages the files of real replica processes.
package repair_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/rocksdb"
)

const seededKeys = 3000

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// key is padded so that a block holds few.
func key(n int) []byte { return fmt.Appendf(nil, "key%07d-%s", n, strings.Repeat("k", 40)) }

// cluster is a rig with a client, and the counter that each key should hold.
type cluster struct {
	*rig.Cluster
	t      testing.TB
	client *client.Client
	want   []int64 // 0: absent
}

// start leaves the background scrubber off, unless o has its own tuning.
func start(t testing.TB, o rig.Options) *cluster {
	t.Helper()
	if o.Tuning == nil {
		o.Tuning = []string{`scrub_rate = "0"`}
	}
	c := &cluster{Cluster: rig.Start(t, o), t: t}
	c.connect()
	return c
}

func (c *cluster) connect() {
	c.t.Helper()
	var err error
	c.client, err = client.Open(c.t.Context(), client.Config{ClusterFile: c.File, Timeout: rig.Patience})
	must(c.t, err)
	c.t.Cleanup(func() { must(c.t, c.client.Close()) })
}

// seeded returns a cluster with two tables of keys on each replica. The newer
// shadows a third of the older, and holds tombstones for another third.
func seeded(t testing.TB, o rig.Options) *cluster {
	t.Helper()
	c := start(t, o)
	c.want = make([]int64, seededKeys)
	for layer := range 2 {
		var b client.Batch
		for n := range c.want {
			switch {
			case layer == 0 || n%3 == 0:
				c.want[n] = int64(1 + n + layer*1e6)
				b.Put(key(n), strconv.AppendInt(nil, c.want[n], 10))
			case n%3 == 1:
				c.want[n] = 0
				b.Delete(key(n))
			}
		}
		_, err := c.client.Apply(t.Context(), &b)
		must(t, err)
		c.flush(store.Keys)
	}
	return c
}

// flush returns once a family's tables will stay as they are, so that damage to them lasts.
func (c *cluster) flush(f store.Family) {
	c.t.Helper()
	c.Must("flush")
	for _, id := range c.IDs() {
		rig.Eventually(c.t, "the tables to settle", func() bool { return bitrot.Settled(c.t, c.storeDir(id), f) })
	}
}

func (c *cluster) storeDir(id int) string { return filepath.Join(c.ReplicaDir(id), "rocksdb") }

func (c *cluster) newest(id int, f store.Family) bitrot.Table {
	tables := bitrot.Tables(c.t, c.storeDir(id), f)
	return tables[len(tables)-1]
}

// wreck damages the newest block that covers key n, beyond local correction.
func (c *cluster) wreck(id, n int) {
	table := c.newest(id, store.Keys)
	table.Wreck(c.t, table.BlockOf(key(n)))
}

func (c *cluster) get(n int) error {
	value, err := c.client.Get(c.t.Context(), key(n))
	if errors.Is(err, client.ErrNotFound) {
		value, err = []byte("0"), nil
	}
	if err == nil && string(value) != strconv.FormatInt(c.want[n], 10) {
		return fmt.Errorf("key %d is %s, want %d", n, value, c.want[n])
	}
	return err
}

func (c *cluster) increment(n int) error {
	sum, err := c.client.Increment(c.t.Context(), key(n), 1)
	if c.want[n]++; err == nil && sum != c.want[n] {
		return fmt.Errorf("key %d was incremented to %d, want %d", n, sum, c.want[n])
	}
	return err
}

// scan checks the keys in [from, to).
func (c *cluster) scan(from, to int) error {
	var got, want bytes.Buffer
	for pair, err := range c.client.Scan(c.t.Context(), client.Range{From: key(from), To: key(to)}) {
		if err != nil {
			return err
		}
		fmt.Fprintf(&got, "%s=%s\n", pair.Key, pair.Value)
	}
	for n := from; n < to; n++ {
		if c.want[n] != 0 {
			fmt.Fprintf(&want, "%s=%d\n", key(n), c.want[n])
		}
	}
	if !bytes.Equal(got.Bytes(), want.Bytes()) {
		return fmt.Errorf("keys %d to %d are\n%.2000s\nwant\n%.2000s", from, to, &got, &want)
	}
	return nil
}

func (c *cluster) awaitBlocks(id, blocks int) {
	c.t.Helper()
	rig.Eventually(c.t, fmt.Sprintf("replica %d to repair %d blocks", id, blocks), func() bool {
		return c.Status().Replica(id).Repairs.Blocks >= blocks
	})
}

// checkWhole ends a test: nothing is left to repair, the data is right and equal
// everywhere, no process has exited, and every store compacts in full.
func (c *cluster) checkWhole() {
	c.t.Helper()
	c.Must("scrub")
	must(c.t, c.scan(0, len(c.want)))
	c.Must("verify")
	c.Stop(c.IDs()...)
	for _, id := range c.IDs() {
		db, err := rocksdb.Open(rocks.Config{Dir: c.storeDir(id)})
		must(c.t, err)
		must(c.t, errors.Join(db.Compact(), db.Close()))
	}
}

func ldb(t testing.TB, dir string, args ...string) {
	t.Helper()
	if out, err := exec.CommandContext(t.Context(), "ldb", append([]string{"--db=" + dir}, args...)...).CombinedOutput(); err != nil {
		t.Fatalf("ldb %v: %v\n%s", args, err, out)
	}
}

// files lists the files under the given folders of a replica, but for RocksDB's text log.
func (c *cluster) files(id int, folders ...string) (paths []string) {
	for _, folder := range folders {
		entries, _ := os.ReadDir(filepath.Join(c.ReplicaDir(id), folder)) // a rebuild may have it moved aside
		for _, e := range entries {
			if !e.IsDir() && !strings.HasPrefix(e.Name(), "LO") {
				paths = append(paths, filepath.Join(c.ReplicaDir(id), folder, e.Name()))
			}
		}
	}
	return paths
}
