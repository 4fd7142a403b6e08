package cli_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

type event struct {
	Key   string `json:"key"`
	Token string `json:"token"`
	Time  string `json:"time"`
}

func watched(t *testing.T, c *rig.Cluster, args ...string) (events []event) {
	t.Helper()
	for text := range strings.Lines(c.Must(append([]string{"watch", "--until-now", "--timeout", "60s"}, args...)...)) {
		var e event
		check(t, json.Unmarshal([]byte(text), &e))
		events = append(events, e)
	}
	return events
}

func TestRestoreToJustBeforeAMistake(t *testing.T) {
	t.Parallel()
	c, dir, ctx := rig.Start(t, alone()), filepath.Join(t.TempDir(), "backup"), t.Context()
	conn := connect(t, c)
	check(t, conn.PutWithTTL(ctx, []byte("greeting"), []byte("hello"), time.Hour)) // a deadline in the base
	c.Must("backup", dir)
	_, refusal := restoreCommand(t, dir, "--until", "2026-01-01T00:00:00Z")
	refusal.Want(t, 2, "not made with --follow")
	follower := startFollower(t, c, dir)
	awaitCovered(t, follower, dir, through(1))
	c.Run("backup", dir, "--follow").Want(t, 2, "keeps it current")
	c.Run("backup", dir).Want(t, 2, "keeps it current")

	large := []byte(strings.Repeat("r", 100_000)) // for a chunk file
	_, err := conn.Stream("trimmed").Append(ctx, large, large, []byte("kept"))
	check(t, errors.Join(err, conn.Stream("trimmed").Trim(ctx, 1)))
	_, err = conn.Stream("dropped").Append(ctx, []byte("gone"))
	check(t, errors.Join(err, conn.Stream("dropped").Delete(ctx)))
	check(t, conn.Stream("retained").Retain(ctx, client.Retention{Bytes: 1}))
	for _, name := range []string{"owned", "taken"} {
		c.RunInput(strings.NewReader("first\n"), "log", "append", name, "--fence").Want(t, 0)
	}
	c.Must("put", "\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff", "high")
	for _, key := range []string{"lasting", "spared"} {
		check(t, conn.PutWithTTL(ctx, []byte(key), []byte("1"), time.Hour))
	}
	c.Must("put", "spared", "2")
	want := contentsOf(t, conn)
	before := watched(t, c, "--snapshot")

	var mistake client.Batch
	mistake.DeleteRange(nil, nil)
	mistake.Put([]byte("mistake"), nil)
	mistake.PutWithTTL([]byte("brief"), nil, time.Millisecond)
	mistake.Append(conn.Stream("retained"), []byte("1"), []byte("2"))
	_, err = conn.Apply(ctx, &mistake)
	check(t, errors.Join(err, conn.Stream("trimmed").Delete(ctx)))
	c.RunInput(strings.NewReader("second\n"), "log", "append", "taken", "--fence").Want(t, 0)
	successor, err := conn.Stream("taken").Info(ctx)
	check(t, err)
	events := watched(t, c, "--from", before[len(before)-1].Token)
	made := events[0]

	rig.Eventually(t, "a report of the lag", func() bool {
		stdout, _ := follower.Output()
		return strings.HasPrefix(stdout, "lag ")
	})
	follower.Signal(syscall.SIGTERM)
	follower.Wait().Want(t, 0, "The feed was off", "which covers")
	c.Must("put", "late", "1")
	c.Run("backup", dir).Want(t, 0, "which covers")
	rig.Spawn(t, exec.Command("ldb", "--db="+filepath.Join(dir, "rocksdb"), "get", "greeting")).Wait().Want(t, 0, "hello")

	var restored *rig.Cluster
	untouched(t, dir, func() { restored = startRestored(t, dir, "--before", made.Time) })
	again := connect(t, restored)
	got := contentsOf(t, again)
	taken := want.streams["taken"]
	if taken.Epoch = got.streams["taken"].Epoch; taken.Epoch <= successor.Epoch {
		t.Errorf("the stream has epoch %d, and its writers had up to %d", taken.Epoch, successor.Epoch)
	}
	want.streams["taken"] = taken
	got.mustEqual(t, want)
	restored.Run("watch", "--until-now", "--from", made.Token).Want(t, 2, "cluster")
	for key, expires := range map[string]bool{"greeting": true, "lasting": true, "spared": false} {
		if ttl, err := again.TTL(ctx, []byte(key)); err != nil || (ttl > 0) != expires || ttl > time.Hour {
			t.Errorf("%s has %v to live (%v)", key, ttl, err)
		}
	}
	check(t, again.DeleteRange(ctx, []byte("t"), nil))
	if keys := contentsOf(t, again).keys; len(keys) != 3 {
		t.Errorf("after a delete to the end, there is %q", keys)
	}

	// At the mistake's own time, an expiry and a trim were still to come.
	restored = startRestored(t, dir, "--until", made.Time)
	if keys := export(t, restored); fmt.Sprint(keys) != "map[mistake:]" {
		t.Errorf("at the time of the mistake, there is %q", keys)
	}
	rig.Eventually(t, "the trim", func() bool { return restored.Run("log", "read", "retained").Stdout == "2\n" })
	startRestored(t, dir).Run("get", "late").Want(t, 0, "1")

	segment := filepath.Join(dir, "history", "1", "00000001.changes")
	rewrite(t, segment, "kept", "kelp")
	next, refusal := restoreCommand(t, dir)
	refusal.Want(t, 2, segment, "damaged")
	if _, err := os.Stat(next.Dir); err == nil {
		t.Error("a refused restore left its folder")
	}
}
