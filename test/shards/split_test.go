package shards_test

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func on(hosts ...int) func(rig.Shard) bool {
	return func(s rig.Shard) bool { return slices.Equal(s.Replicas, hosts) }
}

func wantBoundaries(t *testing.T, c *rig.Cluster, want ...string) {
	t.Helper()
	var got []string
	for _, s := range c.WaitShards("at rest", func(rig.Shard) bool { return true })[1:] {
		got = append(got, s.From)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the shards begin at %q, not %q", got, want)
	}
}

func shardDir(c *rig.Cluster, host, shard int) string {
	return filepath.Join(c.ReplicaDir(host), "shards", strconv.Itoa(shard))
}

func waitLogged(t *testing.T, c *rig.Cluster, host int, text string, times int) {
	t.Helper()
	rig.Eventually(t, "host "+strconv.Itoa(host)+" to say "+text, func() bool { return strings.Count(c.Log(host), text) >= times })
}

// Writers keep their clients throughout, as in YDB's issue 11036. The harness measures their pause.
func TestSplitsAndMergesUnderLoadSurviveAKillOfAll(t *testing.T) {
	for _, durability := range []string{"disk", "memory"} {
		t.Run(durability, func(t *testing.T) {
			c := start(t, durability)
			l := startLoad(t, c)
			for _, key := range []string{"k", "r", "h/key/00000002"} {
				c.Must("shard", "split", key)
				l.advance()
			}
			wantBoundaries(t, c, "h/key/00000002", "k", "r")
			c.Kill(1, 2, 3)
			c.StartAll()
			l.advance()
			c.Must("shard", "merge", "k")
			c.Must("shard", "merge", "h/key/00000002")
			wantBoundaries(t, c, "r")
			c.Stop(1, 2, 3)
			c.StartAll()
			l.check()
		})
	}
}

// In each case the host's new replica then makes the quorum.
func TestAHostGetsAShardThatItCouldNotClone(t *testing.T) {
	remove := func(t *testing.T, path string) { must(t, os.RemoveAll(path)) }
	for name, test := range map[string]struct {
		lose func(t *testing.T, c *rig.Cluster)
		logs string
	}{
		"it was down":                   {nil, "as=join"},
		"it lost the shard's folder":    {func(t *testing.T, c *rig.Cluster) { remove(t, shardDir(c, 3, 1)) }, "has lost state"},
		"it lost all its shards' files": {func(t *testing.T, c *rig.Cluster) { remove(t, filepath.Join(c.ReplicaDir(3), "shards")) }, "as=rejoin"},
	} {
		t.Run(name, func(t *testing.T) {
			c := start(t, "disk")
			l := startLoad(t, c)
			if test.lose == nil {
				c.Kill(3)
			}
			c.Must("shard", "split", "k")
			l.advance()
			if test.lose != nil {
				waitVotes(t, c, 3, 1) // with a clone or, if it was too slow for that, a copy
				c.Kill(3)
				test.lose(t, c)
			}
			c.Start(3)
			waitLogged(t, c, 3, test.logs, 1)
			waitVotes(t, c, 3, 1)
			c.Kill(1)
			l.check()
		})
	}
}

func TestALostLedgerCostsNoCopy(t *testing.T) {
	c := start(t, "disk")
	l := startLoad(t, c)
	c.Must("shard", "split", "k")
	l.advance()
	c.Kill(1, 2, 3)
	for host := 1; host <= 3; host++ {
		must(t, os.WriteFile(filepath.Join(c.ReplicaDir(host), "shards", "ledger"), []byte("garbage"), 0o600))
	}
	c.StartAll()
	l.check()
}
