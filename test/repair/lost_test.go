package repair_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// spawnIncrement starts an increment that is expected to fail.
func (c *cluster) spawnIncrement(n int) *rig.Process {
	cmd := c.Command("batch", "-", "--timeout", rig.Patience.String())
	cmd.Stdin = strings.NewReader(fmt.Sprintf(`{"key":%q,"increment":1}`, key(n)))
	return rig.Spawn(c.t, cmd)
}

func (c *cluster) awaitLog(id int, text string) {
	c.t.Helper()
	rig.Eventually(c.t, fmt.Sprintf("replica %d to log %q", id, text), func() bool { return strings.Contains(c.Log(id), text) })
}

func (c *cluster) awaitRebuild(id int) {
	c.t.Helper()
	rig.Eventually(c.t, "the rebuild", func() bool { return c.Status().Replica(id).Repairs.Rebuilds > 0 })
}

const trimmedPastFailure = "trimmed the log past a command"

func TestFailedCommandIsNotReplayedIntoAnEmptyStore(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Options{})
	c.Must("put", string(key(0)), "1")
	c.Must("verify")
	c.Stop(c.IDs()...) // this flushes the stores, and keeps the logs
	for _, id := range c.IDs() {
		c.wreck(id, 0)
	}
	c.StartAll()
	c.spawnIncrement(0).Wait().Want(t, 4, "damaged")
	for _, id := range c.IDs() {
		c.awaitLog(id, trimmedPastFailure)
	}
	c.Stop(1)
	must(t, os.RemoveAll(c.storeDir(1)))
	c.StartAll()
	c.awaitRebuild(1)
	c.Run("get", string(key(0))).Want(t, 4) // a replay would have made it 2
	c.awaitLog(1, "from a checkpoint")
}

// The store goes before it can be flushed, so the log is not trimmed and is replayed in full.
func TestFailedCommandFailsAgainInAReplay(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Options{Replicas: 1, Durability: "disk"})
	c.Must("put", string(key(0)), "1")
	c.Stop(1)
	c.wreck(1, 0)
	c.StartAll()
	c.Must("put", "unflushed", "1")
	must(t, os.Rename(c.storeDir(1), c.storeDir(1)+".gone"))
	c.spawnIncrement(0).Wait().Want(t, 4, "damaged")
	c.awaitRebuild(1)
	if got := c.Must("get", string(key(0))); got != "1" {
		t.Fatalf("the key is %s after an increment that failed", got)
	}
}

// As after a crash of every replica between the command and the flush.
func TestFailedCommandOutlastsTheProcess(t *testing.T) {
	t.Parallel()
	c, before := seeded(t, rig.Options{Replicas: 1, Durability: "disk"}), filepath.Join(t.TempDir(), "rocksdb")
	c.Stop(1)
	must(t, os.CopyFS(before, os.DirFS(c.storeDir(1))))
	c.wreck(1, 1500)
	c.StartAll()
	c.Must("put", "unflushed", "1")
	// A file in the folder's place can be neither flushed to nor replaced.
	must(t, os.RemoveAll(c.storeDir(1)))
	must(t, os.WriteFile(c.storeDir(1), nil, 0o600))
	increment := c.spawnIncrement(1500)
	c.awaitLog(1, "will recover and try again")
	c.Kill(1)
	must(t, os.Remove(c.storeDir(1)))
	must(t, os.CopyFS(c.storeDir(1), os.DirFS(before)))

	recovered := rig.New(t, rig.Options{Replicas: 1})
	recovered.Must(append([]string{"recover", c.ReplicaDir(1), "--accept-loss"}, recovered.InitFlags()...)...)
	recovered.StartAll()

	c.StartAll()
	increment.Wait().Want(t, 4, "damaged")
	c.awaitLog(1, trimmedPastFailure)
	if got, want := recovered.Must("get", string(key(1500))), c.Must("get", string(key(1500))); got != want {
		t.Errorf("recover made the key %s, and it was %s", got, want)
	}
	c.checkWhole()
}

func TestLoneReplicaDoesNotFailWhatItHasAcknowledged(t *testing.T) {
	t.Parallel()
	c := seeded(t, rig.Options{Replicas: 1, Durability: "disk"})
	must(t, c.increment(1500))
	c.Kill(1)
	c.wreck(1, 1500)
	c.Start(1)
	c.awaitLog(1, "may already have succeeded")
	c.Kill(1)
	c.wreck(1, 1500) // undoes it
	c.StartAll()
	c.checkWhole()
}

func TestLoneReplicaRestartsAfterAFailedCommand(t *testing.T) {
	t.Parallel()
	c := seeded(t, rig.Options{Replicas: 1, Durability: "disk"})
	c.wreck(1, 1500)
	c.spawnIncrement(1500).Wait().Want(t, 4, "damaged")
	c.awaitLog(1, trimmedPastFailure)
	c.Kill(1)
	c.StartAll()
	must(t, c.increment(300))
}

// The increment holds up the only replicas that could make a checkpoint.
func TestLostRangeWhileAReplicaNeedsACheckpoint(t *testing.T) {
	t.Parallel()
	c := seeded(t, rig.Options{})
	c.Stop(1)
	must(t, os.RemoveAll(c.storeDir(1)))
	c.wreck(2, 1500)
	c.wreck(3, 1500)
	increment := c.spawnIncrement(1500)
	c.awaitLog(2, "found a damaged block")
	c.Start(1)
	increment.Wait().Want(t, 4, "damaged")
	c.awaitRebuild(1)
	must(t, c.increment(300))

	must(t, c.client.DeleteRange(t.Context(), key(1300), key(1700)))
	clear(c.want[1300:1700])
	c.checkWhole()
}
