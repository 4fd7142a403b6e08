package repair_test

import (
	"bytes"
	"os"
	"strconv"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

const marked = "a value that is easy to find in the flashlog"

// damageEntry flips a bit of the marked value in a replica's flashlog.
func (c *cluster) damageEntry(id int, bit int64) {
	c.t.Helper()
	rig.Eventually(c.t, "the entry to reach the flashlog", func() bool {
		for _, path := range c.files(id, "flashlog") {
			data, _ := os.ReadFile(path) // it may have been recycled
			if at := bytes.Index(data, []byte(marked)); at >= 0 {
				must(c.t, bitrot.Flip(path, 8*int64(at)+bit))
				return true
			}
		}
		return false
	})
}

func (c *cluster) checkMarked() {
	c.t.Helper()
	if got := c.Must("get", "marked"); got != marked {
		c.t.Fatalf("got %q", got)
	}
}

func TestScrubFetchesADamagedEntry(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Options{Durability: "disk"})
	c.Must("put", "marked", marked)
	c.damageEntry(2, 0)
	c.Run("scrub").Want(t, 0, "entries 1")
	c.Kill(c.IDs()...)
	c.StartAll()
	c.checkMarked()
	c.checkWhole()
}

func TestEntryDamagedEverywhereIsOutvoted(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Options{Durability: "disk"})
	c.Must("put", "marked", marked)
	c.Must("verify")
	c.Kill(c.IDs()...)
	for _, id := range c.IDs() {
		c.damageEntry(id, int64(20*id))
	}
	c.StartAll()
	c.checkMarked()
	c.checkWhole()
}

// Damage must not pass for an entry that never was.
func TestMajorityWaitsForTheOnlyGoodCopy(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Options{Durability: "disk"})
	good := c.WaitLeader()
	damaged, without := c.Followers(good)[0], c.Followers(good)[1]
	c.Kill(without)
	c.Must("put", "marked", marked)
	c.Kill(good, damaged)
	c.damageEntry(damaged, 0)
	c.Start(damaged)
	c.Start(without)
	c.WaitUp(damaged, without)
	c.Run("get", "marked", "--timeout", "3s").Want(t, 3)
	c.StartAll()
	c.checkMarked()
	c.Must("leader", "transfer", strconv.Itoa(damaged))
	c.checkMarked()
	c.checkWhole()
}

func TestDamagedMetaDeletesNothing(t *testing.T) {
	t.Parallel()
	c := seeded(t, rig.Options{})
	c.Kill(1)
	tables := bitrot.Tables(t, c.storeDir(1), store.Keys)
	for _, path := range c.files(1, "meta") {
		info, err := os.Stat(path)
		must(t, err)
		for at := int64(0); at < info.Size(); at += 4096 {
			must(t, bitrot.Flip(path, 8*(at+20)))
		}
	}
	c.StartAll()
	must(t, c.increment(0))
	c.Must("verify")
	for _, table := range tables {
		if _, err := os.Stat(table.Path); err != nil {
			t.Error(err)
		}
	}
	c.checkWhole()
}
