// Package cli_test drives the eyewall command as its users do, on real processes.
package cli_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	check(t, err)
	return string(text)
}

func write(t *testing.T, path, text string) string {
	t.Helper()
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// rewrite replaces text in a file, and returns a function that undoes it.
func rewrite(t *testing.T, path, old, text string) (undo func()) {
	t.Helper()
	before := read(t, path)
	if !strings.Contains(before, old) {
		t.Fatalf("%s lacks %q", path, old)
	}
	write(t, path, strings.Replace(before, old, text, 1))
	return func() { write(t, path, before) }
}

// untouched fails the test if action changes any file in dir.
func untouched(t *testing.T, dir string, action func()) {
	t.Helper()
	sums := func() map[string][32]byte {
		files := map[string][32]byte{}
		check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				files[path] = sha256.Sum256([]byte(read(t, path)))
			}
			return err
		}))
		return files
	}
	before := sums()
	action()
	if after := sums(); !maps.Equal(before, after) {
		maps.DeleteFunc(after, func(path string, sum [32]byte) bool { return before[path] == sum })
		t.Fatalf("%s was changed; new or different files: %x", dir, after)
	}
}

type line struct {
	Key         string `json:"key"`
	Value       string `json:"value,omitempty"`
	ValueBase64 []byte `json:"value_base64,omitempty"`
}

func export(t *testing.T, c *rig.Cluster) map[string]string {
	t.Helper()
	pairs, previous := map[string]string{}, ""
	for text := range strings.Lines(c.Must("export", "--timeout", "60s")) {
		var l line
		check(t, json.Unmarshal([]byte(text), &l))
		if l.Key <= previous {
			t.Fatalf("export gave %q after %q", l.Key, previous)
		}
		pairs[l.Key], previous = l.Value+string(l.ValueBase64), l.Key
	}
	return pairs
}

func connect(t *testing.T, c *rig.Cluster) *client.Client {
	t.Helper()
	conn, err := client.Open(t.Context(), client.Config{ClusterFile: c.File, Timeout: rig.Patience})
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

const writers = 3

// load has each writer put its keys in order, each in one batch with an increment
// of "total". So a state shows whether anything was lost, repeated or torn.
type load struct {
	t     *testing.T
	acked [writers]atomic.Int64
	// stop waits for the writes under way, so afterwards acked is exact.
	stop func()
}

func startLoad(t *testing.T, c *rig.Cluster) *load {
	t.Helper()
	return startLoadAt(t, c, rig.Pace)
}

func startLoadAt(t *testing.T, c *rig.Cluster, pace time.Duration) *load {
	t.Helper()
	conn, l := connect(t, c), &load{t: t}
	var stopping atomic.Bool
	var running sync.WaitGroup
	l.stop = func() {
		stopping.Store(true)
		running.Wait()
	}
	t.Cleanup(l.stop)
	for w := range writers {
		running.Go(func() {
			ticks := time.Tick(pace)
			for n := int64(1); !stopping.Load(); n++ {
				<-ticks
				var b client.Batch
				b.Put([]byte(loadKey(w, n)), bytes.Repeat([]byte{'v'}, 100))
				b.Increment([]byte("total"), 1)
				if _, err := conn.Apply(t.Context(), &b); err != nil {
					if t.Context().Err() != context.Canceled {
						t.Errorf("write %d of writer %d failed: %v", n, w, err)
					}
					return
				}
				l.acked[w].Store(n)
			}
		})
	}
	l.advance()
	return l
}

func loadKey(writer int, n int64) string { return fmt.Sprintf("load/%d/%09d", writer, n) }

func (l *load) acknowledged() (counts [writers]int64) {
	for w := range counts {
		counts[w] = l.acked[w].Load()
	}
	return counts
}

// advance waits until every writer has had more writes acknowledged.
func (l *load) advance() {
	l.t.Helper()
	for w, before := range l.acknowledged() {
		rig.Eventually(l.t, "the load to advance", func() bool {
			if l.t.Failed() {
				l.t.FailNow()
			}
			return l.acked[w].Load() >= before+rig.Scale[int64](8, 20)
		})
	}
}

// holds fails the test unless the cluster has a consistent state with at least these writes.
func holds(t *testing.T, c *rig.Cluster, acknowledged [writers]int64) (total int64) {
	t.Helper()
	state := export(t, c)
	for w, least := range acknowledged {
		var n int64
		for state[loadKey(w, n+1)] != "" {
			n++
			delete(state, loadKey(w, n))
		}
		if total += n; n < least {
			t.Fatalf("writer %d had %d writes acknowledged, but write %d is missing", w, least, n+1)
		}
	}
	for key := range state {
		if strings.HasPrefix(key, "load/") {
			t.Fatalf("%s is there, but an earlier write of its writer is not", key)
		}
	}
	if state["total"] != strconv.FormatInt(total, 10) {
		t.Fatalf("the total is %s, but there are %d keys", state["total"], total)
	}
	return total
}

// finish stops the load, and checks that every replica holds exactly what was acknowledged.
func (l *load) finish(c *rig.Cluster) {
	l.t.Helper()
	l.advance()
	l.stop()
	var want int64
	for _, n := range l.acknowledged() {
		want += n
	}
	if got := holds(l.t, c, l.acknowledged()); got != want {
		l.t.Fatalf("%d writes were acknowledged, but %d were applied", want, got)
	}
	verify(l.t, c)
}

func verify(t *testing.T, c *rig.Cluster) {
	t.Helper()
	c.Run("verify", "--timeout", "60s").Want(t, 0, "equal")
}
