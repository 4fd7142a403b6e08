package upgrade_test

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

type version bool

const (
	old     version = true
	current version = false
)

// newer is how the release says that it has met a later one's data.
const newer = "newer version"

// cluster is replicas that each run either version.
type cluster struct {
	*rig.Cluster
	t        *testing.T
	released string
	versions map[int]version
}

func newCluster(t *testing.T, replicas int) *cluster {
	c := &cluster{t: t, released: release(t, "build", "eyewall"), versions: map[int]version{}}
	c.Cluster = rig.New(t, rig.Options{
		Replicas: replicas, Logs: 2, Durability: "disk", Tuning: []string{`arena = "16MiB"`},
		Prefix: func(id int) []string {
			if c.versions[id] == old {
				return []string{"sh", "-c", `shift; exec "$0" "$@"`, c.released} // in place of this build
			}
			return nil
		},
	})
	return c
}

// oldCommand returns one of the release's commands, aimed at the cluster.
func (c *cluster) oldCommand(args ...string) *exec.Cmd {
	cmd := exec.Command(c.released, args...)
	cmd.Env = append(os.Environ(), "EYEWALL_CLUSTER="+c.File)
	return cmd
}

func (c *cluster) runOld(args ...string) rig.Result {
	c.t.Helper()
	return rig.Spawn(c.t, c.oldCommand(args...)).Wait()
}

// askOld is runOld for a command that waits for the cluster.
func (c *cluster) askOld(args ...string) rig.Result {
	c.t.Helper()
	return c.runOld(append(args, "--timeout=60s")...)
}

func (c *cluster) start(id int, v version) {
	c.t.Helper()
	c.versions[id] = v
	c.Start(id)
}

// swap kills a replica, and waits until a version has taken its place and votes.
func (c *cluster) swap(id int, v version) {
	c.t.Helper()
	c.Kill(id)
	c.start(id, v)
	c.awaitVoting(id)
}

func (c *cluster) awaitVoting(id int) {
	c.t.Helper()
	c.WaitUp(id)
	rig.Eventually(c.t, fmt.Sprintf("replica %d to catch up and vote", id), func() bool {
		s := c.levels()
		r := s.replica(id)
		return s.Leader != 0 && (r.Role == "follower" || r.Role == "leader") && r.Lag < 100 && r.Problem == ""
	})
}

func (c *cluster) lead(id int) {
	c.t.Helper()
	c.Must("leader", "transfer", fmt.Sprint(id))
}

// levels is declared apart from the product's types, so that a renamed field is noticed.
type levels struct {
	Leader   int            `json:"leader"`
	Level    int            `json:"level"`
	Replicas []replicaLevel `json:"replicas"`
}

type replicaLevel struct {
	ID       int    `json:"id"`
	Role     string `json:"role"`
	Problem  string `json:"problem"`
	Lag      int    `json:"lag"`
	Level    int    `json:"level"`
	MaxLevel int    `json:"max_level"`
}

func (s levels) replica(id int) replicaLevel {
	for _, r := range s.Replicas {
		if r.ID == id {
			return r
		}
	}
	return replicaLevel{}
}

func (c *cluster) levels() (s levels) {
	c.t.Helper()
	if result := c.Run("status", "--json"); result.Code != 3 {
		check(c.t, json.Unmarshal([]byte(result.Want(c.t, 0)), &s))
	}
	return s
}

// wantLevels waits for status to show a level, and each replica's highest. The Go client must agree.
func (c *cluster) wantLevels(level int, highest ...int) {
	c.t.Helper()
	rig.Eventually(c.t, fmt.Sprintf("level %d, on replicas that support %v", level, highest), func() bool {
		s := c.levels()
		ok := s.Level == level && len(s.Replicas) == len(highest)
		for i, r := range s.Replicas {
			ok = ok && r.Level == level && r.MaxLevel == highest[i]
		}
		return ok
	})
	if got, err := c.connect().Level(c.t.Context()); got != level || err != nil {
		c.t.Fatalf("the client says level %d (%v), want %d", got, err, level)
	}
}

func (c *cluster) connect() *client.Client {
	c.t.Helper()
	db, err := client.Open(c.t.Context(), client.Config{ClusterFile: c.File, Timeout: rig.Patience})
	check(c.t, err)
	c.t.Cleanup(func() { _ = db.Close() })
	return db
}

func (c *cluster) remove(id int, names ...string) {
	c.t.Helper()
	for _, name := range names {
		check(c.t, os.RemoveAll(filepath.Join(c.ReplicaDir(id), name)))
	}
}

// wantRefused requires the release to refuse a stopped replica's folder, and to leave it as it is.
func (c *cluster) wantRefused(id int) {
	c.t.Helper()
	before := fingerprint(c.t, c.ReplicaDir(id))
	if result := c.runOld("serve", "--dir", c.ReplicaDir(id)); result.Code <= 0 {
		c.t.Fatalf("the release did not refuse the folder: %+v", result)
	} else {
		result.Want(c.t, result.Code, newer)
	}
	after := fingerprint(c.t, c.ReplicaDir(id))
	for path, was := range before {
		if after[path] != was {
			c.t.Errorf("the release changed %s from %q to %q", path, was, after[path])
		}
	}
	if len(after) != len(before) {
		c.t.Errorf("the release made files: %v", after)
	}
}

func fingerprint(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			files[path] = "no file"
			return err
		}
		data, err := os.ReadFile(path)
		files[path] = fmt.Sprintf("%x", sha256.Sum256(data))
		return err
	}))
	return files
}
