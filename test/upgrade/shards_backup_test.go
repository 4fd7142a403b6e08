package upgrade_test

import (
	"os"
	"path/filepath"
	"testing"
)

func TestTheReleaseNeverTakesOneShardForAll(t *testing.T) {
	c := newCluster(t, 1)
	c.Must(append([]string{"init"}, c.InitFlags()...)...)
	c.StartAll()
	c.Must("shard", "split", "m")
	c.askOld("backup", filepath.Join(t.TempDir(), "old")).Want(t, 2, "several shards")

	backup, restored := filepath.Join(t.TempDir(), "backup"), filepath.Join(t.TempDir(), "restored")
	c.Must("backup", backup)
	c.runOld("restore", backup, "--dir", restored).Want(t, 2, "backup.json", newer)
	c.Kill(1)
	c.runOld("recover", c.ReplicaDir(1), "--dir", restored, "--accept-loss").Want(t, 2, newer)
	if _, err := os.Stat(restored); err == nil {
		t.Error("the release made a cluster")
	}
}
