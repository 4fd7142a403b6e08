package repair_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

const recordBytes = 4 << 10

func record(stream string, offset uint64) []byte {
	data := make([]byte, recordBytes)
	_, _ = rand.NewChaCha8([32]byte(fmt.Appendf(nil, "%16s%16d", stream, offset))).Read(data) // never fails
	return data
}

// appendRecords gives each stream the records [from, to), in turns and a chunk for each.
func (c *cluster) appendRecords(from, to uint64, streams ...string) error {
	for n := from; n < to; n++ {
		for _, name := range streams {
			if err := c.client.Stream(name).AppendAt(c.t.Context(), n, record(name, n)); err != nil {
				return err
			}
		}
	}
	return nil
}

// readRecords requires a stream to hold the records from one offset on, and to end at another.
func (c *cluster) readRecords(stream string, from, to uint64) error {
	for r, err := range c.client.Stream(stream).Read(c.t.Context(), from) {
		if err != nil {
			return err
		}
		if r.Offset != from || !bytes.Equal(r.Data, record(stream, from)) {
			return fmt.Errorf("record %d of %s is wrong", from, stream)
		}
		from++
	}
	if from != to {
		return fmt.Errorf("%s ends at %d, want %d", stream, from, to)
	}
	return nil
}

// damageRecord flips so many bits of a record in a replica's chunk files.
func (c *cluster) damageRecord(id int, stream string, offset uint64, bits int64) {
	c.t.Helper()
	for _, path := range bitrot.ChunkFiles(c.t, c.storeDir(id)) {
		data, err := os.ReadFile(path)
		must(c.t, err)
		if at := bytes.Index(data, record(stream, offset)); at >= 0 {
			for n := range bits {
				must(c.t, bitrot.Flip(path, 8*int64(at)+1001*n))
			}
			return
		}
	}
	c.t.Fatalf("replica %d has no record %d", id, offset)
}

const seededRecords = 40

func withRecords(t *testing.T, o rig.Options) *cluster {
	t.Helper()
	c := start(t, o)
	must(t, c.appendRecords(0, seededRecords, "s"))
	c.Must("verify") // so that the followers have them too
	c.flush(store.Streams)
	return c
}

func TestChunksAreMendedWithoutARebuild(t *testing.T) {
	t.Parallel()
	c := withRecords(t, rig.Options{})
	leader := c.WaitLeader()
	others := c.Followers(leader)

	c.damageRecord(leader, "s", 20, 4)
	rig.Eventually(t, "a read to have the chunk repaired", func() bool {
		c.Must("leader", "transfer", strconv.Itoa(leader))
		must(t, c.readRecords("s", 0, seededRecords))
		return c.StatusOf(leader).Repairs.Blocks > 0
	})
	if r := c.StatusOf(leader).Repairs; r.BytesFetched < recordBytes || r.BytesFetched > 2*recordBytes {
		t.Errorf("one chunk cost %+v", r)
	}

	// A trim must read the chunk before any patch can come.
	for _, id := range others {
		c.damageRecord(id, "s", 5, 4)
	}
	must(t, c.client.Stream("s").Trim(t.Context(), 5))
	for _, id := range others {
		c.awaitBlocks(id, 1)
	}

	c.Must("flush")
	must(t, os.Remove(bitrot.ChunkFiles(t, c.storeDir(others[0]))[0]))
	c.damageRecord(others[1], "s", seededRecords-1, 4)
	c.newest(others[1], store.Streams).Wreck(t, 0)
	c.Must("scrub")
	for _, id := range c.IDs() {
		if r := c.StatusOf(id).Repairs; r.Rebuilds != 0 || id == others[0] && r.Blocks != seededRecords-5 {
			t.Errorf("replica %d: %+v", id, r)
		}
	}
	must(t, c.readRecords("s", 5, seededRecords))
	c.checkWhole()
}

func TestLoneReplicaLosesOnlyAWreckedChunk(t *testing.T) {
	t.Parallel()
	c := withRecords(t, rig.Options{Replicas: 1})
	c.damageRecord(1, "s", 30, 1)
	table := c.newest(1, store.Streams)
	rig.Eventually(t, "the table of references to have its spare", func() bool {
		return durable.Exists(filepath.Join(c.storeDir(1), "spare", filepath.Base(table.Path)+".sums"))
	})
	table.Flip(t, 0)
	must(t, c.readRecords("s", 0, seededRecords))

	c.damageRecord(1, "s", 10, 4)
	c.Run("scrub").Want(t, 4, ".chunks: no replica has a good copy")
	must(t, c.readRecords("s", 11, seededRecords))
	must(t, c.client.Stream("s").Trim(t.Context(), 11))
	c.Must("flush") // a lone replica repairs without a cut, so the trim must have reached its store
	c.checkWhole()
}

func TestEveryCopyOfAStoreCarriesItsChunks(t *testing.T) {
	t.Parallel()
	const total = seededRecords + 10
	c := withRecords(t, rig.Options{Durability: "disk"})
	must(t, c.appendRecords(seededRecords, total, "s"))
	backup := filepath.Join(t.TempDir(), "backup")
	c.Must("backup", backup)
	must(t, c.appendRecords(0, 10, "unflushed"))
	c.Must("verify")
	c.Kill(c.IDs()...)

	for _, command := range [][]string{{"recover", c.ReplicaDir(1), "--accept-loss"}, {"restore", backup}} {
		next := &cluster{Cluster: rig.New(t, rig.Options{}), t: t}
		next.Must(slices.Concat(command, next.InitFlags())...)
		must(t, os.RemoveAll(next.storeDir(3))) // no log has these records
		next.StartAll()
		next.connect()
		must(t, next.readRecords("s", 0, total))
		if command[0] == "recover" {
			must(t, next.readRecords("unflushed", 0, 10))
		}
		next.awaitRebuild(3)
		next.Must("verify")
		next.Kill(next.IDs()...)
	}

	c.StartAll()
	must(t, c.readRecords("unflushed", 0, 10))
	c.checkWhole()
}

// storedBytes adds up a replica's files that match a pattern.
func (c *cluster) storedBytes(id int, pattern string) (total int64) {
	paths, err := filepath.Glob(filepath.Join(c.storeDir(id), pattern))
	must(c.t, err)
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil { // else it has just been removed
			total += info.Size()
		}
	}
	return total
}

func TestSpaceComesBack(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Options{Replicas: 1, Durability: "memory", Tuning: []string{`rocksdb_memory = "8MiB"`}})
	const each = 600
	must(t, c.appendRecords(0, each, "kept", "dropped", "retained"))
	c.Must("flush")
	if stored := c.storedBytes(1, "*.chunks"); stored < 3*each*recordBytes {
		t.Fatalf("the chunk files hold %d bytes", stored)
	}
	must(t, c.client.Stream("dropped").Delete(t.Context()))
	must(t, c.client.Stream("retained").Retain(t.Context(), client.Retention{Bytes: 10 * recordBytes}))
	rig.Eventually(t, "the space to come back", func() bool { return c.storedBytes(1, "*.chunks") < (each+10)*recordBytes*5/4 })
	must(t, c.readRecords("kept", 0, each))
	must(t, c.readRecords("retained", each-10, each))
	c.checkWhole()
}
