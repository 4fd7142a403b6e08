package upgrade_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/internal/server/backup"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestTheReleaseNeverTakesABaseForTheWholeBackup(t *testing.T) {
	c := newCluster(t, 1)
	c.runOld(append([]string{"init"}, c.InitFlags()...)...).Want(t, 0)
	c.StartAll()
	dir, restored := filepath.Join(t.TempDir(), "backup"), filepath.Join(t.TempDir(), "restored")
	c.askOld("backup", dir).Want(t, 0)
	c.Run("backup", dir, "--follow").Want(t, 2, "needs the feed", "upgrade")
	c.runOld("restore", dir, "--dir", filepath.Join(t.TempDir(), "sound")).Want(t, 0)

	c.Must("upgrade")
	follower := rig.Spawn(t, c.Command("backup", dir, "--follow", "--timeout", "60s"))
	rig.Eventually(t, "a history", func() bool {
		_, err := backup.Covered(t.Context(), dir)
		return err == nil
	})
	follower.Kill()
	c.askOld("backup", dir).Want(t, 2, newer)
	c.runOld("restore", dir, "--dir", restored).Want(t, 2, "backup.json", newer)
	if _, err := os.Stat(restored); err == nil {
		t.Error("the release made a cluster")
	}
}
