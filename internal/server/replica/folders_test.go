package replica

import (
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

// A host that could not tell would take the replica for one that was removed, and delete it.
func TestAShardsFolderNamesItsMember(t *testing.T) {
	cfg := engine.Config{FS: oshost.FS, Dir: t.TempDir(), FileBytes: 1 << 20}
	cfg.Cluster, cfg.Shard, cfg.Self, cfg.Logs = 7, 3, 5, 1
	if err := engine.Format(cfg); err != nil {
		t.Fatal(err)
	}
	if own, other := memberIn(cfg.Dir, 7, 3), memberIn(cfg.Dir, 7, 4); own != 5 || other != 0 {
		t.Fatalf("it is member %d of its shard, and %d of another", own, other)
	}
}
