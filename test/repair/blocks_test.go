package repair_test

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestBackgroundScrubFindsWhatNobodyReads(t *testing.T) {
	t.Parallel()
	c := seeded(t, rig.Options{Tuning: []string{`scrub_rate = "4MiB"`}})
	c.wreck(2, 1500)
	c.awaitBlocks(2, 1)
	c.checkWhole()
}

func TestReadMeetsDamageOnTheLeader(t *testing.T) {
	t.Parallel()
	c := seeded(t, rig.Options{})
	leader := c.WaitLeader()
	c.wreck(leader, 1500)
	rig.Eventually(t, "a read to have the block repaired", func() bool {
		// An election would take the reads to a replica with no damage.
		c.Must("leader", "transfer", strconv.Itoa(leader))
		for n := 1500; n < 1503; n++ { // shadowing, deleted, and beneath the block
			must(t, c.get(n))
		}
		return c.StatusOf(leader).Repairs.Blocks > 0
	})
	if r := c.StatusOf(leader).Repairs; r.Rebuilds != 0 || r.BytesFetched == 0 || r.BytesFetched > 32<<10 {
		t.Errorf("one block cost %+v", r)
	}
	c.checkWhole()
}

// Each increment comes before the patch in the log, so its replica must take the read from a peer.
func TestIncrementsOnKeysDamagedOnTwoReplicas(t *testing.T) {
	t.Parallel()
	c := seeded(t, rig.Options{})
	keys := []int{300, 1501, 2700}
	for i, n := range keys {
		c.wreck(i+1, n)
		c.wreck((i+1)%3+1, n)
	}
	for _, n := range keys {
		must(t, c.increment(n))
		must(t, c.increment(n+1))
	}
	for _, id := range c.IDs() {
		c.awaitBlocks(id, 2)
		if r := c.StatusOf(id).Repairs; r.Rebuilds != 0 {
			t.Errorf("replica %d: %+v", id, r)
		}
	}
	c.checkWhole()
}

func TestScrubRepairsEveryFamilyOnAllReplicasAtOnce(t *testing.T) {
	t.Parallel()
	c := seeded(t, rig.Options{})
	var records bytes.Buffer
	for n := range 2000 {
		fmt.Fprintln(&records, n, strings.Repeat("r", 100))
	}
	c.RunInput(bytes.NewReader(records.Bytes()), "log", "append", "s").Want(t, 0)
	c.flush(store.Streams)
	for _, id := range c.IDs() {
		for n := 200 * id; n < seededKeys; n += 900 {
			c.wreck(id, n)
		}
		c.newest(id, store.Meta).Wreck(t, 0)
	}
	c.newest(1, store.Streams).Wreck(t, 0)
	c.Run("scrub").Want(t, 0, "replica 1: checked", "blocks 5", "blocks 3", "metadata 1")
	if got := c.Must("log", "read", "s"); got != records.String() {
		t.Errorf("the stream has %d bytes, want %d", len(got), records.Len())
	}
	c.checkWhole()
}

func TestNoGoodCopy(t *testing.T) {
	t.Parallel()
	c := seeded(t, rig.Options{})
	for _, id := range c.IDs() {
		c.wreck(id, 1500)
	}
	c.Run("scrub").Want(t, 4, "no replica has a good copy")
	c.Run("get", string(key(1501))).Want(t, 4, "no replica has a good copy")
	c.RunInput(strings.NewReader(fmt.Sprintf(`{"key":%q,"increment":1}`, key(1500))), "batch", "-").Want(t, 4, "damaged")
	must(t, c.increment(300))
	must(t, c.scan(0, 1200))
	must(t, c.scan(1800, seededKeys))

	// Giving the range up makes the cluster whole again.
	must(t, c.client.DeleteRange(t.Context(), key(1300), key(1700)))
	clear(c.want[1300:1700])
	c.checkWhole()
}

func TestKilledDuringRepair(t *testing.T) {
	t.Parallel()
	c := seeded(t, rig.Options{})
	table := c.newest(1, store.Keys)
	for i := range table.Blocks {
		table.Wreck(t, i)
	}
	for _, step := range []string{"found a damaged block", "repaired a block"} {
		scrub := rig.Spawn(t, c.Command("scrub"))
		rig.Eventually(t, step, func() bool { return strings.Contains(c.Log(1), step) })
		c.Kill(1)
		scrub.Kill()
		must(t, c.increment(1501))
		c.StartAll()
	}
	c.checkWhole()
}

func TestDamagedReplicaIsMadeLeader(t *testing.T) {
	t.Parallel()
	c := seeded(t, rig.Options{})
	victim := c.Followers(c.WaitLeader())[0]
	for n := 0; n < seededKeys; n += 500 {
		c.wreck(victim, n)
	}
	c.Must("leader", "transfer", strconv.Itoa(victim))
	must(t, c.scan(0, seededKeys))
	c.checkWhole()
}

func TestLoneReplicaCorrectsOneBit(t *testing.T) {
	t.Parallel()
	c := seeded(t, rig.Options{Replicas: 1})
	table := c.newest(1, store.Keys)
	table.Flip(t, table.BlockOf(key(1501)))
	must(t, c.get(1501))
	c.checkWhole()
}

func TestRepairSwitchedOff(t *testing.T) {
	t.Parallel()
	c := seeded(t, rig.Options{Tuning: []string{"repair = false"}})
	c.wreck(2, 1500)
	c.Run("scrub").Want(t, 4, "NOT REPAIRED")
	if r := c.StatusOf(2).Repairs; r.Blocks != 0 {
		t.Errorf("repairs: %+v", r)
	}
}

// The rebuilt replica has only damaged peers to copy from.
func TestRebuildWhenBothCopiesOfAnIndexAreDamaged(t *testing.T) {
	t.Parallel()
	c := seeded(t, rig.Options{})
	c.wreck(2, 300)
	c.wreck(3, 2700)
	table := c.newest(1, store.Keys)
	c.Stop(1)
	must(t, bitrot.Flip(table.Path, 8*table.Tail))
	must(t, bitrot.Flip(strings.Replace(table.Path, "/rocksdb/", "/rocksdb/spare/", 1)+".copy", 0, 1))
	c.StartAll()
	rig.Eventually(t, "the rebuild", func() bool { return c.Status().Replica(1).Repairs.Rebuilds > 0 })
	if out := c.Must("scrub"); !strings.Contains(strings.Split(out, "\n")[0], "blocks 0") {
		t.Errorf("the checkpoint brought damage:\n%s", out)
	}
	c.checkWhole()
}
