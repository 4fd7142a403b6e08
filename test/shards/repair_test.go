package shards_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// One bad sector is then in two stores, each of which must get its patch from its own peers.
func TestATableThatASplitLeftSharedIsRepairedInBothShards(t *testing.T) {
	c := start(t, "disk")
	db := connect(t, c)
	// Nothing is written later, or a compaction would replace the table.
	var b client.Batch
	for _, prefix := range prefixes {
		for n := range int64(20) {
			b.Put(keyOf(prefix, n), valueOf(prefix, n))
		}
	}
	_, err := db.Apply(t.Context(), &b)
	must(t, err)
	c.Must("flush")
	parent := filepath.Join(c.ReplicaDir(2), "rocksdb")
	rig.Eventually(t, "the table to settle", func() bool { return bitrot.Settled(t, parent, store.Keys) })
	shared := bitrot.Tables(t, parent, store.Keys)[0]
	// The split needs only a quorum. With host 3 gone, host 2 must clone its store, and not be sent a copy.
	c.Kill(3)
	c.Must("shard", "split", "k")
	c.Start(3)
	waitVotes(t, c, 3, 1)
	inParent, err := os.Stat(shared.Path)
	must(t, err)
	inChild, err := os.Stat(filepath.Join(shardDir(c, 2, 1), "rocksdb", filepath.Base(shared.Path)))
	if must(t, err); !os.SameFile(inParent, inChild) {
		t.Fatalf("the shards do not share %s", shared.Path)
	}
	for block := range shared.Blocks {
		shared.Wreck(t, block)
	}
	c.Must("scrub")
	for shard := range uint16(2) {
		if repairs := replicaStatus(t, c, 2, shard).Repairs; repairs.Blocks == 0 || repairs.Rebuilds != 0 {
			t.Errorf("shard %d: %+v", shard, repairs)
		}
	}
	c.Run("verify").Want(t, 0, "equal")
}
