package cli_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// join runs a "member add" or "member replace", and starts the newcomer when told to.
func join(t *testing.T, c *rig.Cluster, id int, args ...string) rig.Result {
	t.Helper()
	p := rig.Spawn(t, c.Command(slices.Concat([]string{"member"}, args, []string{"--timeout", "60s"})...))
	rig.Eventually(t, "the newcomer's folder", func() bool {
		stdout, _ := p.Output()
		return p.Exited() || strings.Contains(stdout, "eyewall serve --dir "+c.ReplicaDir(id))
	})
	if !p.Exited() {
		c.Start(id)
	}
	return p.Wait()
}

func wantMembers(t *testing.T, c *rig.Cluster, want ...int) {
	t.Helper()
	if got := c.IDs(); !slices.Equal(got, want) {
		t.Fatalf("cluster.toml lists %v, want %v", got, want)
	}
}

func TestReplaceEveryReplicaUnderLoad(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{})
	load := startLoad(t, c)
	for old := 1; old <= 3; old++ {
		if old == 2 { // whatever the others were, one that is replaced leads
			c.Must("leader", "transfer", "2")
		}
		join(t, c, old+3, "replace", strconv.Itoa(old), c.Addr(old+3)).Want(t, 0, fmt.Sprintf("Replica %d has replaced replica %d", old+3, old))
		c.Kill(old)
		load.advance()
	}
	wantMembers(t, c, 4, 5, 6)
	load.finish(c)

	c.Kill(4, 5, 6)
	c.StartAll()
	holds(t, c, load.acknowledged())
}

func TestGrowAndShrink(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{Replicas: 1, Durability: "memory"})
	c.Must("put", "k", "v")
	c.WaitOut(2, "quorum", "member", "remove", "1")
	c.Run("member", "remove", "9").Want(t, 2, "no replica 9")
	c.Run("member", "add", "1="+c.Addr(2)).Want(t, 2, "never used twice")
	c.Run("member", "replace", "1", c.Addr(1)).Want(t, 2, "has the address")
	c.Run("member", "replace", "9", c.Addr(2)).Want(t, 2, "no voter 9")
	if _, err := os.Stat(c.ReplicaDir(2)); err == nil {
		t.Fatal("a refused change left a folder")
	}

	// An interrupted command is taken up again by running it again.
	c.Must("member", "add", c.Addr(2), "--no-wait")
	c.Run("member", "add", c.Addr(3)).Want(t, 2, "still joining")
	c.Run("leader", "transfer", "2").Want(t, 2, "not a voting member")
	c.Start(2)
	c.Run("member", "add", c.Addr(2)).Want(t, 0, "Replica 2 votes")
	join(t, c, 3, "add", "3="+c.Addr(3)).Want(t, 0, "3 voters")
	wantMembers(t, c, 1, 2, 3)
	if got := c.StatusOf(3).Durability; got != "memory" {
		t.Errorf("the newcomer's durability is %q", got)
	}
	verify(t, c)

	c.Must("leader", "transfer", "1")
	c.Kill(3)
	c.Must("put", "k", "v")
	c.Run("member", "add", c.Addr(3)).Want(t, 2, "remove that replica first")
	c.Run("leader", "transfer", "3", "--timeout", "2s").Want(t, 3)
	c.Run("member", "remove", "3").Want(t, 0, "leaving 2 voters")
	c.Run("member", "remove", "1").Want(t, 0, "leaving 1 voter")
	c.Kill(1)
	wantMembers(t, c, 2)
	c.Run("member", "list").Want(t, 0, c.Addr(2))
	c.Run("get", "k").Want(t, 0, "v")

	check(t, os.Remove(filepath.Join(c.Dir, "admin.key")))
	c.Run("member", "add", c.Addr(4)).Want(t, 2, "admin.key")
}

// With an election timeout this long no follower would stand by itself, so a
// new leader shows that the old one handed over.
func TestLeaderHandsOverOnSIGTERM(t *testing.T) {
	t.Parallel()
	c := rig.Init(t, rig.Options{})
	c.Start(1, "--election-timeout", "2s")
	c.Start(2, "--election-timeout", "1m")
	c.Start(3, "--election-timeout", "1m")
	c.WaitUp(1, 2, 3)
	c.Must("leader", "transfer", "1", "--timeout", "60s")
	load := startLoad(t, c)
	c.Stop(1)
	c.Must("put", "after", "handover", "--timeout", "30s")
	load.advance()
	load.stop()
	holds(t, c, load.acknowledged())
}
