package cli_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/rocksdb"
)

// realData returns every stanza of dpkg's status file, with 4 MiB binary values among them.
func realData(t *testing.T) (lines []byte, pairs map[string]string) {
	var out bytes.Buffer
	pairs = map[string]string{}
	add := func(l line) {
		check(t, json.NewEncoder(&out).Encode(l))
		pairs[l.Key] = l.Value + string(l.ValueBase64)
	}
	stanzas := strings.Split(strings.TrimSpace(read(t, "/var/lib/dpkg/status")), "\n\n")
	for i, stanza := range stanzas {
		name, _, _ := strings.Cut(strings.TrimPrefix(stanza, "Package: "), "\n")
		add(line{Key: name, Value: strings.ToValidUTF8(stanza, "?")})
		if i%(len(stanzas)/3+1) == 0 {
			blob := make([]byte, 4<<20)
			_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(blob)
			add(line{Key: fmt.Sprintf("blob/%d", i), ValueBase64: blob})
		}
	}
	return out.Bytes(), pairs
}

func TestImportSurvivesKills(t *testing.T) {
	t.Parallel()
	lines, want := realData(t)
	for _, mode := range []string{"disk", "memory"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			c := rig.Start(t, rig.Options{Durability: mode})
			leader := c.WaitLeader()
			if got := c.StatusOf(leader); got.Durability != mode || got.Dataplane != "udp" {
				t.Fatalf("status says %+v", got)
			}
			cmd := c.Command("import", "-", "--timeout", "60s")
			stdin, err := cmd.StdinPipe()
			check(t, err)
			importing := rig.Spawn(t, cmd)

			// The leader dies when the first blob is stored, the second has just been read, and the third has not.
			begun, cut := len(lines)/2, len(lines)*3/4
			_, err = stdin.Write(lines[:begun])
			check(t, err)
			rig.Eventually(t, "the import to begin", func() bool { return c.Run("get", "blob/0").Code == 0 })
			_, err = stdin.Write(lines[begun:cut])
			check(t, err)
			c.Kill(leader)
			_, err = io.Copy(stdin, bytes.NewReader(lines[cut:]))
			check(t, errors.Join(err, stdin.Close()))
			importing.Wait().Want(t, 0)
			if !maps.Equal(export(t, c), want) {
				t.Fatal("the export differs after the leader was killed")
			}

			c.StartAll()
			c.Kill(1, 2, 3)
			c.StartAll()
			if !maps.Equal(export(t, c), want) {
				t.Fatal("the export differs after all replicas were killed")
			}
			verify(t, c)
		})
	}
}

// Jepsen, NATS 2.12.1: the defaults acknowledged before syncing.
func TestAutoNeverPicksMemory(t *testing.T) {
	t.Parallel()
	tmpfs, err := os.MkdirTemp("/dev/shm", "eyewall-test")
	check(t, err)
	t.Cleanup(func() { check(t, os.RemoveAll(tmpfs)) })
	c := rig.Init(t, rig.Options{})
	rewrite(t, filepath.Join(c.ReplicaDir(2), "replica.toml"), "\n[tuning]\n", fmt.Sprintf("\n[tuning]\nnvm = %q\n", filepath.Join(tmpfs, "nvm")))
	c.StartAll()
	if got := c.StatusOf(1).Durability; got != "disk" && got != "pmem" {
		t.Errorf("the default durability is %q", got)
	}
	if got := c.StatusOf(2).Durability; got != "disk" {
		t.Errorf("with nvm on tmpfs, auto picks %q", got)
	}
}

func TestKeysAndBatches(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{})
	batch := func(lines ...string) rig.Result {
		return c.RunInput(strings.NewReader(strings.Join(lines, "\n")), "batch", "-")
	}
	c.Must("put", "gone", "soon")
	c.RunInput(strings.NewReader("\x00\xff\n"), "put", "binary", "-").Want(t, 0)
	batch(`{"key":"a","value":"1"}`, `{"key":"b","value":"2"}`, `{"key":"c","value":"3"}`, `{"key":"gone","delete":true}`).Want(t, 0)
	for _, kind := range []string{"linearizable", "weak"} {
		if got := c.Must("get", "binary", "--read", kind); got != "\x00\xff\n" {
			t.Errorf("a %s get gave %q", kind, got)
		}
	}
	c.Run("get", "gone").Want(t, 1, "not found")
	if got := c.Must("scan", "--from", "b", "--limit", "1"); got != `{"key":"b","value":"2"}`+"\n" {
		t.Errorf("scan gave %q", got)
	}

	before := export(t, c)
	large := func(key string) string { return fmt.Sprintf(`{"key":%q,"value":%q}`, key, strings.Repeat("x", 3<<20)) }
	batch(`{"key":"a","value":"changed"}`, `{"key":"b","value":`).Want(t, 2, ":2:")
	batch(`{"key":"a","value":"changed"}`, large("x"), large("y"), large("z")).Want(t, 2, "8 MiB")
	c.RunInput(strings.NewReader(strings.Repeat("x", 4<<20+1)), "put", "a", "-").Want(t, 2, "4 MiB")
	c.Run("put", strings.Repeat("k", 16<<10+1), "v").Want(t, 2, "16 KiB")
	file := write(t, filepath.Join(t.TempDir(), "bad.jsonl"), "\n\n"+`{"kay":"a"}`)
	c.Run("import", file).Want(t, 2, file+":3:")
	if !maps.Equal(export(t, c), before) {
		t.Error("a refused write changed something")
	}
	c.Run("flush").Want(t, 0, "replica 1: flushed", "replica 2: flushed", "replica 3: flushed")
	c.Run("verify").Want(t, 0, "replicas 1, 2, 3: equal", "4 keys")
}

func TestVerifyNamesTheReplicaAndTheKeys(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, rig.Options{})
	for _, key := range []string{"a", "b", "c", "d"} {
		c.Must("put", key, "right")
	}
	c.Must("flush")
	odd := c.Followers(c.WaitLeader())[0]
	c.Stop(odd)
	// The timeout is waited out but must also cover making the cut, so it starts short and grows.
	timeout := time.Second
	rig.Eventually(t, "verify to name the replica that is down", func() bool {
		result := c.Run("verify", "--timeout", timeout.String())
		result.Want(t, 3)
		timeout *= 2
		return strings.Contains(result.Stderr, "not every replica was compared") && strings.Contains(result.Stderr, fmt.Sprintf("replica %d at", odd))
	})

	db, err := rocksdb.Open(rocks.Config{Dir: filepath.Join(c.ReplicaDir(odd), "rocksdb")})
	check(t, err)
	var b store.Batch
	b.Put(store.Keys, []byte("b"), []byte("wrong"))
	b.Delete(store.Keys, []byte("c"))
	check(t, errors.Join(db.Write(&b), db.Close()))
	c.StartAll()
	c.Run("verify").Want(t, 1, fmt.Sprintf(`replica %d: different from the majority in keys "b" to "c"`, odd))
}
