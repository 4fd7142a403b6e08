package cli_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/rocksdb"
)

// Each of the load's batches spans two shards: its writer's, and the last, which has "total".
var boundaries = []string{"load/1", "load/2", "m"}

type shardStatus struct {
	ID       int    `json:"id"`
	From     string `json:"from"`
	Replicas []int  `json:"replicas"`
	Leader   int    `json:"leader"`
	Moving   bool   `json:"moving"`
	Pinned   bool   `json:"pinned"`
	Margin   int    `json:"margin"`
}

type ringStatus struct {
	Margin  int           `json:"margin"`
	Planned int           `json:"planned_moves"`
	Shards  []shardStatus `json:"shards"`
	Hosts   []struct {
		ID      int    `json:"id"`
		Up      bool   `json:"up"`
		Address string `json:"address"`
	} `json:"hosts"`
}

// awaitRing waits for a status that passes.
func awaitRing(t *testing.T, c *rig.Cluster, what string, passes func(ringStatus) bool) (s ringStatus) {
	t.Helper()
	rig.Eventually(t, what, func() bool {
		s = ringStatus{}
		return json.Unmarshal([]byte(c.Run("status", "--json").Stdout), &s) == nil && passes(s)
	})
	return s
}

// awaitShards waits until the cluster is at rest and whole, with shards that begin at these keys.
func awaitShards(t *testing.T, c *rig.Cluster, keys ...string) ringStatus {
	t.Helper()
	return awaitRing(t, c, fmt.Sprint("sound shards at ", keys), func(s ringStatus) bool {
		return s.Planned == 0 && slices.EqualFunc(s.Shards, append([]string{""}, keys...), func(s shardStatus, key string) bool {
			return s.From == key && s.Leader != 0 && !s.Moving && s.Margin == len(s.Replicas)/2
		})
	})
}

// small makes a cluster that is quick to start, and to split.
func small(durability string) rig.Options {
	return rig.Options{Logs: 2, Durability: durability, Tuning: []string{`arena = "16MiB"`, `flashlog = "8MiB"`}}
}

func split(t *testing.T, c *rig.Cluster) {
	t.Helper()
	for _, key := range boundaries {
		c.Must("shard", "split", key)
	}
	awaitShards(t, c, boundaries...)
}

func addHost(t *testing.T, c *rig.Cluster, id int) {
	t.Helper()
	c.Must("host", "add", c.Addr(id), "--no-wait")
	c.Start(id)
	c.Must("host", "add", c.Addr(id))
}

// startSpread returns four shards on four hosts, of which one has no replica of shard 0.
func startSpread(t *testing.T) (c *rig.Cluster, s ringStatus, outsider int) {
	t.Helper()
	c = rig.Start(t, small("memory"))
	split(t, c)
	addHost(t, c, 4)
	s = awaitShards(t, c, boundaries...)
	c.Must("host", "list") // brings cluster.toml up to date
	for outsider = 1; slices.Contains(s.Shards[0].Replicas, outsider); {
		outsider++
	}
	return c, s, outsider
}

func TestCommandsCoverAllShardsAndHosts(t *testing.T) {
	t.Parallel()
	c, s, outsider := startSpread(t)
	askEveryShard(t, c, s, outsider)
	reachEveryHost(t, c, outsider)
	loseHosts(t, c, s, outsider)
}

func askEveryShard(t *testing.T, c *rig.Cluster, s ringStatus, outsider int) {
	load := startLoad(t, c)
	c.Watch("status").Want(t, 0, "serves 4 shards on 4 hosts", c.Addr(outsider), `"load/2"`)
	for command, text := range map[string]string{"flush": "flushed", "scrub": "checked"} {
		out := c.Must(command)
		for _, shard := range s.Shards {
			for _, host := range shard.Replicas {
				if want := fmt.Sprintf("shard %d: replica %d: %s", shard.ID, host, text); !strings.Contains(out, want) {
					t.Errorf("no %q in:\n%s", want, out)
				}
			}
		}
	}
	last := s.Shards[len(s.Shards)-1]
	rig.Eventually(t, "a scrub to mend the last shard", func() bool { // a compaction may replace the table first
		for _, table := range bitrot.Tables(t, filepath.Join(shardDir(c, last.Replicas[0], last.ID), "rocksdb"), store.Keys) {
			if block := table.BlockOf([]byte("total")); block >= 0 {
				table.Wreck(t, block)
			}
		}
		c.Must("scrub")
		return regexp.MustCompile(`"blocks": [1-9]`).MatchString(c.Must("status", "--json"))
	})
	c.Run("verify").Want(t, 0, "shard 3: replicas", "all 4 shards are equal")

	for _, host := range s.Shards[0].Replicas[1:] {
		c.Run("leader", "transfer", strconv.Itoa(host)).Want(t, 0, fmt.Sprintf("Host %d leads shard 0", host))
		awaitRing(t, c, "the new leader", func(s ringStatus) bool { return s.Shards[0].Leader == host })
	}
	c.Run("leader", "transfer", strconv.Itoa(outsider)).Want(t, 2, "no vote in shard 0")
	c.Run("member", "list").Want(t, 0, "shard 0 alone")
	c.Run("member", "remove", "2").Want(t, 2, "host remove")
	c.Run("member", "add", c.Addr(5)).Want(t, 2, "eyewall host add")
	c.Run("member", "replace", strconv.Itoa(s.Shards[0].Replicas[0]), c.Addr(5)).Want(t, 2, "eyewall host add")

	for id := 1; id <= 4; id++ {
		awaitSoundPeers(t, c, id)
	}
	load.finish(c)
}

// awaitSoundPeers waits until a host's doctor names the three others, and finds no fault with them.
func awaitSoundPeers(t *testing.T, c *rig.Cluster, id int) {
	t.Helper()
	rig.Eventually(t, fmt.Sprintf("host %d's doctor to reach its peers", id), func() bool {
		findings, sound := c.Run("doctor", "--dir", c.ReplicaDir(id)).Stdout, true
		for peer := 1; peer <= 4; peer++ {
			sound = sound && strings.Contains(findings, fmt.Sprintf("replica %d at", peer)) == (peer != id)
		}
		for line := range strings.Lines(findings) {
			sound = sound && (!strings.Contains(line, " at 127.") || strings.HasPrefix(line, "ok"))
		}
		if !sound {
			t.Log(findings)
		}
		return sound
	})
}

func loseHosts(t *testing.T, c *rig.Cluster, s ringStatus, outsider int) {
	c.Run("member", "ok-to-stop", strconv.Itoa(outsider)).Want(t, 0, "would keep serving")
	c.Run("member", "ok-to-stop", "9").Want(t, 2, "no host 9")

	// Shard 0 misses nothing, so only a look at the others can tell.
	c.Must("flush")
	c.Kill(outsider)
	wounded := s.Shards[slices.IndexFunc(s.Shards, func(s shardStatus) bool { return slices.Contains(s.Replicas, outsider) })]
	partner := slices.DeleteFunc(slices.Clone(wounded.Replicas), func(id int) bool { return id == outsider })[0]
	awaitRing(t, c, "new leaders", func(s ringStatus) bool {
		return s.Margin == 0 && s.Shards[0].Margin == 1 && !slices.ContainsFunc(s.Shards, func(s shardStatus) bool { return s.Leader == 0 })
	})
	c.Watch("status").Want(t, 0, "silent", "no margin", fmt.Sprintf("replica %d at", outsider))
	c.WaitOut(1, fmt.Sprintf("replica %d does not answer", outsider), "member", "ok-to-stop", strconv.Itoa(partner))
	c.WaitOut(3, fmt.Sprintf("shard %d: not every replica was compared", wounded.ID), "verify")
	c.WaitOut(3, fmt.Sprintf("shard %d: gave up", wounded.ID), "scrub")

	// Meanwhile its copy gains a key.
	db, err := rocksdb.Open(rocks.Config{Dir: filepath.Join(shardDir(c, outsider, wounded.ID), "rocksdb")})
	check(t, err)
	var b store.Batch
	b.Put(store.Keys, []byte(wounded.From), []byte("wrong"))
	check(t, errors.Join(db.Write(&b), db.Close()))
	c.Start(outsider)
	awaitShards(t, c, boundaries...)
	c.Run("verify").Want(t, 1, fmt.Sprintf("shard %d: replica %d: different from the majority in keys %q", wounded.ID, outsider, wounded.From))

	c.Kill(s.Shards[0].Replicas[:2]...)
	awaitRing(t, c, "shard 0 to lose its leader", func(s ringStatus) bool { return len(s.Shards) == 4 && s.Shards[0].Leader == 0 })
	c.Watch("status").Want(t, 0, "serves only", "no leader, and not serving")
	c.WaitOut(3, "no leader", "backup", t.TempDir())
}

func reachEveryHost(t *testing.T, c *rig.Cluster, outsider int) {
	for _, role := range []string{"client", "replica"} {
		c.Must("key", "rotate", role)
		c.Run("key", "retire", role).Want(t, 0, "retired: 1")
	}
	c.Must("set", "encryption", "on")
	awaitShards(t, c, boundaries...)

	c.Run("member", "move", strconv.Itoa(outsider), c.Addr(6)).Want(t, 0, "4 running replicas of 4")
	awaitRing(t, c, "the host to answer at its new address", func(s ringStatus) bool {
		return len(s.Hosts) == 4 && s.Hosts[outsider-1].Up && s.Hosts[outsider-1].Address == c.Addr(6) && s.Margin == 1
	})
	c.Kill(1, 2, 3, 4)
	c.Run("member", "move", strconv.Itoa(outsider), c.Addr(8), "--dir", c.ReplicaDir(outsider%4+1)).Want(t, 0, "will tell the others")
	c.Run("member", "move", strconv.Itoa(outsider), c.Addr(7)).Want(t, 0, c.ReplicaDir(outsider), c.ReplicaDir(4))
	for id := 1; id <= 4; id++ {
		c.Start(id)
	}
	if s := awaitShards(t, c, boundaries...); s.Hosts[outsider-1].Address != c.Addr(7) {
		t.Fatalf("host %d is at %s", outsider, s.Hosts[outsider-1].Address)
	}
}
