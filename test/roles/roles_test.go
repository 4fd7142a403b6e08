// Package roles_test runs witnesses and readers as real processes, through the command line.
package roles_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type cluster struct {
	*rig.Cluster
	t *testing.T
}

// start makes three replicas, of which the last so many are witnesses.
func start(t *testing.T, witnesses int) cluster {
	t.Parallel()
	return cluster{rig.Start(t, options(witnesses)), t}
}

func options(witnesses int) rig.Options {
	return rig.Options{
		Durability: "disk", InitArgs: []string{"--witnesses", strconv.Itoa(witnesses)},
		Tuning: []string{`election_timeout = "300ms"`, `arena = "16MiB"`, `flashlog = "2MiB"`},
	}
}

func (c cluster) connect() *client.Client {
	db, err := client.Open(c.t.Context(), client.Config{ClusterFile: c.File, Timeout: rig.Patience})
	must(c.t, err)
	c.t.Cleanup(func() { _ = db.Close() })
	return db
}

// waitRole waits until a replica reports a role and no problem. A leader counts as a follower.
func (c cluster) waitRole(id int, role string) {
	c.t.Helper()
	rig.Eventually(c.t, fmt.Sprintf("replica %d to be a %s", id, role), func() bool {
		r := c.Status().Replica(id)
		return r.Problem == "" && r.Leader != 0 && (r.Role == role || role == "follower" && r.Role == "leader")
	})
}

func (c cluster) hasStore(id int) bool {
	tables, err := filepath.Glob(filepath.Join(c.ReplicaDir(id), "rocksdb*"))
	must(c.t, err)
	return len(tables) > 0
}

// getAt is `get --replica`, which must give a value.
func (c cluster) getAt(id int, key, want string, flags ...string) {
	c.t.Helper()
	if got := c.Must(append([]string{"get", key, "--replica", strconv.Itoa(id)}, flags...)...); got != want {
		c.t.Fatalf("replica %d has %q, want %q", id, got, want)
	}
}

// churn writes more than a flashlog keeps.
func churn(t *testing.T, db *client.Client, mebibytes int) {
	for i := range mebibytes * 8 {
		must(t, db.Put(t.Context(), fmt.Append(nil, "churn", i%8), bytes.Repeat([]byte{byte(i)}, 128<<10)))
	}
}

func TestTwoStoresAndAWitnessSurviveAnyOneFailure(t *testing.T) {
	c := start(t, 1)
	db := c.connect()
	c.waitRole(3, "witness")
	for id := 1; id <= 3; id++ {
		c.Kill(id)
		must(t, db.Put(t.Context(), []byte("k"), fmt.Append(nil, "without ", id)))
		c.Start(id)
		rig.Eventually(t, "a margin", func() bool { return c.Run("member", "ok-to-stop", strconv.Itoa(id%3+1), "--timeout", "2s").Code == 0 })
	}

	// Only the leader and the witness have this, and then the leader's disk is lost.
	c.Kill(2)
	churn(t, db, 4)
	must(t, db.Put(t.Context(), []byte("k"), []byte("the newest")))
	c.Kill(1, 3)
	for _, part := range []string{"meta", "flashlog", "rocksdb"} {
		must(t, os.RemoveAll(filepath.Join(c.ReplicaDir(1), part)))
	}
	c.Start(3)
	c.Start(2)
	c.getAt(2, "k", "the newest")
	c.Start(1)
	c.waitRole(1, "follower")
	c.Run("verify").Want(t, 0, "replicas 1, 2: equal")
	c.Run("scrub").Want(t, 0, "replica 3: checked")
	if c.hasStore(3) {
		t.Error("the witness has a store")
	}
}

func TestAWitnessOutlivesItsFilesAndALongAbsence(t *testing.T) {
	c := start(t, 1)
	db := c.connect()
	for _, harm := range []func(record string) error{
		func(string) error { churn(t, db, 24); c.Run("flush").Want(t, 0); return nil },
		func(record string) error { return os.WriteFile(filepath.Join(record, "state"), []byte("rot"), 0o600) },
		os.RemoveAll,
	} {
		c.Kill(3)
		must(t, harm(filepath.Join(c.ReplicaDir(3), "witness")))
		c.Start(3)
		rig.Eventually(t, "the witness to count", func() bool { return c.Run("member", "ok-to-stop", "2", "--timeout", "2s").Code == 0 })
		if c.hasStore(3) {
			t.Fatal("the witness has a store")
		}
	}
	if !strings.Contains(c.Log(3), "skipped the entries") {
		t.Error("the witness never skipped ahead")
	}
}

func TestAFullWitnessSaysSoUntilTheStoreIsReplaced(t *testing.T) {
	c := start(t, 1)
	c.Must("put", "k", "v")
	c.Kill(2)
	value := bytes.Repeat([]byte("f"), 2<<20)
	rig.Eventually(t, "a write to be refused", func() bool {
		result := c.RunInput(bytes.NewReader(value), "put", "filler", "-", "--timeout", "2s")
		return result.Code == 3 && strings.Contains(result.Stderr, "witness 3 is full")
	})
	c.Run("status").Want(t, 0, "witness 3 is full")
	c.Must("backup", filepath.Join(t.TempDir(), "backup"))
	c.Run("member", "remove", "2", "--timeout", "4s").Want(t, 2, "most voters must keep a store")
	c.Must("member", "replace", "2", c.Addr(4), "--no-wait")
	c.Start(4)
	c.Must("put", "k", "again")
	c.getAt(4, "k", "again")
}

func TestRolesChangeWhileServing(t *testing.T) {
	c := start(t, 0)
	db := c.connect()
	c.Must("member", "add", c.Addr(4), "--role", "reader", "--no-wait")
	c.Start(4)
	c.Run("member", "add", c.Addr(4), "--role", "reader").Want(t, 0, "Replica 4 is a reader")
	for n, step := range []struct {
		id   int
		role string
	}{{1, "witness"}, {4, "voter"}, {1, "reader"}, {1, "witness"}, {1, "voter"}, {4, "reader"}} {
		if sum, err := db.Increment(t.Context(), []byte("n"), 1); err != nil || sum != int64(n+1) {
			t.Fatalf("the counter is %d: %v", sum, err)
		}
		rig.Eventually(t, "the role to change", func() bool {
			result := c.Run("member", "role", strconv.Itoa(step.id), step.role)
			if result.Code != 0 && !strings.Contains(result.Stderr, "in step") {
				result.Want(t, 0)
			}
			return result.Code == 0
		})
		if step.role != "witness" {
			c.getAt(step.id, "n", strconv.Itoa(n+1))
			continue
		}
		c.Run("get", "n", "--replica", "1").Want(t, 2, "replica 1 is a witness")
		c.Run("leader", "transfer", "1").Want(t, 2, "replica 1 is a witness")
		c.Run("set", "preferred-leader", "1").Want(t, 2, "not a voter with a store")
		c.Run("member", "role", "2", "witness").Want(t, 2, "most voters must keep a store")
		if c.hasStore(1) {
			t.Fatal("the witness has kept its store")
		}
	}
	c.Run("verify").Want(t, 0, "replicas 1, 2, 3, 4: equal")
	c.Run("member", "role", "2", "arbiter").Want(t, 2, `"arbiter" is not a role`)
	c.Run("member", "replace", "4", c.Addr(5)).Want(t, 2, "replica 4 is a reader")
	c.Run("get", "n", "--replica", "9").Want(t, 2, "there is no replica 9")
}

func TestReadsAtAReader(t *testing.T) {
	c := start(t, 1)
	c.Must("member", "add", c.Addr(4), "--role", "reader", "--no-wait")
	c.Start(4)
	c.waitRole(4, "reader")
	db, ctx := c.connect(), t.Context()
	near, keys := db.Reading(client.Linearizable).Prefer(4), [][]byte{[]byte("a"), []byte("b"), []byte("c"), []byte("d")}
	queries := func() uint64 {
		var s struct {
			Replicas []struct{ Counters struct{ Queries uint64 } }
		}
		must(t, json.Unmarshal([]byte(c.Must("status", "--json")), &s))
		return s.Replicas[3].Counters.Queries
	}
	for n, read := range []func() ([]byte, error){
		func() ([]byte, error) { return near.Get(ctx, keys[3]) },
		func() ([]byte, error) {
			results, err := near.GetMany(ctx, keys...)
			if err != nil {
				return nil, err
			}
			return results[3].Value, nil
		},
		func() (last []byte, _ error) {
			for pair, err := range near.Scan(ctx, client.Range{}) {
				if err != nil {
					return nil, err
				}
				last = pair.Value
			}
			return last, nil
		},
	} {
		// A reader that is slow for a moment is passed over, so this goes on until it has served.
		before := queries()
		rig.Eventually(t, "the reader to serve", func() bool {
			want := fmt.Sprint(n, " ", before)
			c.Must("put", "d", want)
			if got, err := read(); err != nil || string(got) != want {
				t.Fatalf("read %d gave %q, %v; want %q", n, got, err, want)
			}
			return queries() > before
		})
	}
	c.Must("put", "d", "last")
	c.getAt(4, "d", "last")
	c.getAt(4, "d", "last", "--read", "weak")

	c.Pause(4)
	c.Must("put", "d", "while it is paused")
	if got, err := near.Get(ctx, keys[3]); err != nil || string(got) != "while it is paused" {
		t.Errorf("with the reader paused: %q, %v", got, err)
	}
	c.Run("get", "d", "--replica", "4", "--timeout", "3s").Want(t, 3)
	c.Resume(4)

	// With no leader it can vouch for nothing, and still has what it had.
	c.getAt(4, "d", "while it is paused")
	c.Kill(1, 2, 3)
	c.getAt(4, "d", "while it is paused", "--read", "causal")
	c.Run("get", "d", "--replica", "4", "--timeout", "1s").Want(t, 3)
}

func TestShardsFollowTheirHostsRoles(t *testing.T) {
	c := start(t, 1)
	c.Must("put", "a", "left")
	c.Must("put", "z", "right")
	c.Must("shard", "split", "m")
	c.AddHost(4, "--role", "reader")
	c.Must("host", "add", c.Addr(4), "--role", "reader")
	c.Must("shard", "split", "t")
	c.getAt(4, "a", "left")
	c.getAt(4, "z", "right")
	c.Run("get", "z", "--replica", "3").Want(t, 2, "replica 3 is a witness")
	c.Run("host", "role", "2", "witness").Want(t, 2, "each shard needs 2 voters with a store")
	c.Run("set", "witnesses", "2").Want(t, 2, "most voters must keep a store")
	stores := func(id int) int {
		found, err := filepath.Glob(filepath.Join(c.ReplicaDir(id), "shards", "*", "rocksdb"))
		must(t, err)
		return len(found)
	}
	if stores(3) > 0 || stores(4) != 2 {
		t.Fatalf("the witness has %d stores of new shards, and the reader %d", stores(3), stores(4))
	}

	c.Must("host", "role", "4", "voter")
	c.Must("host", "remove", "1")
	c.Kill(1, 2)
	c.Must("put", "z", "after the loss")
	c.getAt(4, "z", "after the loss")
	c.Start(2)
	backup := filepath.Join(t.TempDir(), "backup")
	c.Must("backup", backup)

	restored := cluster{rig.New(t, options(1)), t}
	restored.Must(append([]string{"restore", backup}, restored.InitFlags()...)...)
	restored.StartAll()
	rig.Eventually(t, "the restored cluster to split", func() bool { return len(restored.Shards()) == 3 })
	restored.getAt(2, "z", "after the loss")
	if restored.hasStore(3) {
		t.Error("the restored witness has a store")
	}
}

func TestWitnessesMustBeAMinority(t *testing.T) {
	t.Parallel()
	for _, counts := range [][2]string{{"1", "1"}, {"3", "2"}, {"5", "3"}, {"3", "-1"}} {
		rig.Run(t, "init", "--dir", t.TempDir(), "--replicas", counts[0], "--witnesses", counts[1]).Want(t, 2, "most voters must keep a store")
	}
	c := rig.Init(t, options(1))
	rig.Run(t, "recover", c.ReplicaDir(3), "--dir", t.TempDir(), "--accept-loss").Want(t, 2, "it is a witness")
}
