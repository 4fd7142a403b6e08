// Package faults_test puts real processes, RocksDB and files through faults that
// the simulator can only model.
package faults_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

func TestMain(m *testing.M) { os.Exit(rig.AsRoot(m)) }

var (
	patience = "--timeout=" + rig.Patience.String()
	small    = []string{`arena = "8MiB"`, `election_timeout = "200ms"`}
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// cluster has network and mount namespaces of its own. Commands and clients run on host 0.
type cluster struct {
	*rig.Cluster
	t   *testing.T
	lan *testnet.LAN
	db  *client.Client
}

// plan reserves a cluster. Unless o has a Prefix, its replicas are on host 0's loopback.
func plan(t *testing.T, lan *testnet.LAN, o rig.Options) *cluster {
	if o.Prefix == nil {
		o.Prefix = func(int) []string { return lan.Prefix(0) }
	}
	return &cluster{Cluster: rig.New(t, o), t: t, lan: lan}
}

func start(t *testing.T, o rig.Options) *cluster {
	c := plan(t, testnet.New(t, 1), o)
	c.create()
	c.StartAll()
	return c
}

func (c *cluster) create() {
	c.Must(append([]string{"init"}, c.InitFlags()...)...)
	c.lan.Within(0, func() (err error) {
		c.db, err = client.Open(c.t.Context(), client.Config{ClusterFile: c.File, Timeout: rig.Patience})
		return err
	})
	c.t.Cleanup(func() { _ = c.db.Close() })
}

// on runs a command on host 0.
func (c *cluster) on(args ...string) string {
	c.t.Helper()
	return rig.Spawn(c.t, c.lan.Command(0, args...)).Wait().Want(c.t, 0)
}

func (c *cluster) path(id int, part string) string { return filepath.Join(c.ReplicaDir(id), part) }

// report returns all that a replica says of itself, once it answers with its logs open.
func (c *cluster) report(id int) (r status.Replica) {
	c.t.Helper()
	rig.Eventually(c.t, fmt.Sprintf("replica %d to report", id), func() bool {
		if !c.Running(id) {
			c.t.Fatalf("replica %d has exited", id)
		}
		var s struct{ Replicas []status.Replica }
		if result := c.Run("status", "--json", "--timeout", "2s"); result.Code != 3 {
			check(c.t, json.Unmarshal([]byte(result.Want(c.t, 0)), &s))
		}
		if i := slices.IndexFunc(s.Replicas, func(r status.Replica) bool { return int(r.ID) == id }); i >= 0 {
			r = s.Replicas[i]
		}
		return len(r.Logs) > 0
	})
	return r
}

// waitVoter waits until a replica is whole again.
func (c *cluster) waitVoter(id int) {
	c.t.Helper()
	rig.Eventually(c.t, fmt.Sprintf("replica %d to vote", id), func() bool {
		r := c.report(id)
		return (r.Role == status.Follower || r.Role == status.Leader) && r.Leader != 0 && r.Problem == ""
	})
}

func (c *cluster) lead(id int) {
	c.t.Helper()
	c.waitVoter(id)
	c.Must("leader", "transfer", patience, strconv.Itoa(id))
}

// flusher returns a flush for when some replica cannot do it. Each call waits out
// its timeout, so that starts short, and grows in case the machine is slow.
func (c *cluster) flusher() func() {
	timeout := 200 * time.Millisecond
	return func() {
		c.Run("flush", "--timeout", timeout.String())
		timeout += timeout / 2
	}
}

// join adds a member, or replaces one, and starts it.
func (c *cluster) join(id int, args ...string) {
	c.t.Helper()
	p := rig.Spawn(c.t, c.Command(slices.Concat([]string{"member"}, args, []string{patience})...))
	rig.Eventually(c.t, "the newcomer's folder", func() bool {
		stdout, _ := p.Output()
		return p.Exited() || strings.Contains(stdout, "eyewall serve --dir "+c.ReplicaDir(id))
	})
	if !p.Exited() {
		c.Start(id)
	}
	p.Wait().Want(c.t, 0)
}

// keyOn returns a key that a given log orders.
func keyOn(log int, prefix string) []byte {
	for salt := 0; ; salt++ {
		if key := fmt.Appendf(nil, "%s/%d", prefix, salt); wire.LogOf(key, config.DefaultLogs) == log {
			return key
		}
	}
}

const blobSize = 128 << 10

// blob returns a value that does not compress.
func blob() []byte {
	value := make([]byte, blobSize)
	_, _ = rand.Read(value) // it never fails
	return value
}

// fill stores some bytes, and returns a check that they are all still there.
func (c *cluster) fill(size int) (intact func()) {
	c.t.Helper()
	prefix, values := rand.Text(), make([][]byte, size/blobSize)
	for i := range values {
		values[i] = blob()
		check(c.t, c.db.Put(c.t.Context(), fmt.Append(nil, prefix, i), values[i]))
	}
	return func() {
		c.t.Helper()
		for i, want := range values {
			if got, err := c.db.Get(c.t.Context(), fmt.Append(nil, prefix, i)); err != nil || !bytes.Equal(got, want) {
				c.t.Fatalf("value %d is not what was written: %d bytes, %v", i, len(got), err)
			}
		}
	}
}

// background repeats work until stop is called, which waits for the round under way.
func background(t *testing.T, work func(context.Context) error) (stop func()) {
	stopping, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		for stopping.Err() == nil {
			if err := work(t.Context()); err != nil {
				if t.Context().Err() == nil {
					t.Error(err)
				}
				return
			}
		}
	}()
	stop = func() { cancel(); <-done }
	t.Cleanup(stop)
	return stop
}

// diskUse sums the files under a folder, which may be changing or missing.
func diskUse(dir string) (size int64) {
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			if info, err := entry.Info(); err == nil {
				size += info.Size()
			}
		}
		return nil
	})
	return size
}
