package shards_test

import (
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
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
	shared := bitrot.Tables(t, filepath.Join(c.ReplicaDir(2), "rocksdb"), store.Keys)[0]
	c.Must("shard", "split", "k")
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
