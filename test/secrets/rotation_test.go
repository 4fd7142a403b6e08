package secrets_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// wantRefused requires every replica to refuse a client's key, on both ports.
func (c cluster) wantRefused(flag string) {
	c.t.Helper()
	// A causal read is tried on every replica.
	c.Run("get", "k", "--read=causal", "--timeout=700ms", flag).Want(c.t, 3, "no replica answers")
	// A replica may be late to answer, but none may ever accept.
	rig.Watch(func() rig.Result {
		r := c.Run("status", flag)
		r.Want(c.t, 3)
		return r
	}).Want(c.t, 3, "replica 1: this key of", "replica 2: this key of", "replica 3: this key of", "retired")
}

func (c cluster) waitForKeyring(id int) {
	c.t.Helper()
	rig.Eventually(c.t, "a replica to catch up with the keyring", func() bool {
		want, _ := os.ReadFile(filepath.Join(c.Dir, config.KeyringFile))
		got, err := os.ReadFile(filepath.Join(c.ReplicaDir(id), config.KeyringFile))
		return err == nil && string(got) == string(want)
	})
}

func TestARetiredClientKeyIsRefused(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 0)
	c.StartAll()
	finish, old := c.appendMeanwhile(), c.keep(config.ClientKeyFile, config.AdminKeyFile)
	c.key("retire", "client").Want(t, 0, "no old client key")
	c.Stop(3)
	check(t, os.Chmod(filepath.Join(c.Dir, config.ClientKeyFile), 0o640))
	c.key("rotate", "client").Want(t, 0, "Replica 3 missed the change")
	if info, err := os.Stat(filepath.Join(c.Dir, config.ClientKeyFile)); err != nil || info.Mode() != 0o640 {
		t.Errorf("the new client.key: %v, %v", info, err)
	}
	c.Must("put", "k", "old key", old)
	c.Run("get", "k").Want(t, 0, "old key")
	c.Run("key", "retire", "client", old).Want(t, 2, "is not the newest client key")
	c.key("retire", "client").Want(t, 0, "retired: 1")
	finish()

	c.StartAll()
	c.waitForKeyring(3)
	c.wantRefused(old)
	c.restartAll()
	c.wantRefused(old)
	c.lead(3)
	c.Run("get", "k").Want(t, 0, "old key")

	c.Stop(1, 2)
	c.Run("key", "rotate", "client", "--timeout=1s").Want(t, 3, "needs a majority")
}

func TestARetiredReplicaKeyIsRefused(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 0)
	c.StartAll()
	keyOf2, old := filepath.Join(c.ReplicaDir(2), config.ReplicaKeyFile), filepath.Join(t.TempDir(), "old")
	c.copyFile(keyOf2, old)
	finish := c.appendMeanwhile()
	c.Stop(3)
	c.key("rotate", "replica").Want(t, 0, "Replica 3 keeps its replica.key")
	c.key("retire", "replica").Want(t, 0, "retired: 1")
	c.StartAll()
	c.lead(3)
	finish()
	c.restartAll()
	c.Must("verify")

	// Replica 2's files from before the rotation get it neither the new secret nor a hearing.
	c.lead(1)
	c.Stop(2)
	c.copyFile(old, keyOf2)
	check(t, os.Remove(filepath.Join(c.ReplicaDir(2), config.KeyringFile)))
	c.Start(2)
	rig.Eventually(t, "replica 2 to be told", func() bool { return strings.Contains(c.Log(2), "this key of replica 2 has been retired") })
	c.Must("put", "k", "two of three")
	c.Stop(3)
	c.Run("put", "k", "one of three", "--timeout=2s").Want(t, 3)
}

func TestARetiredAdminKeyIsRefused(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 0, "--encrypt")
	c.StartAll()
	old := c.keep(config.ClientKeyFile, config.AdminKeyFile)
	c.Stop(3)
	c.key("rotate", "admin").Want(t, 0, config.AdminKeyFile)
	c.Must("set", "preferred-leader", "none", old)
	c.key("retire", "admin").Want(t, 0, "retired: 1")
	// Replica 3 has never heard of the admin who signs these.
	for _, role := range []string{"admin", "replica"} {
		c.key("rotate", role).Want(t, 0)
		c.key("retire", role).Want(t, 0, "retired: 1")
	}
	c.restartAll()
	c.waitForKeyring(3)
	c.Run("key", "rotate", "client", old).Want(t, 2, "replica 3: this key of admin has been retired")
	c.Must("put", "k", "the client's key is untouched", old)

	// An admin with only the key file can still add a replica, which then fetches the keyring.
	c.Must("member", "add", member(4), "--no-wait", "--dir", c.ReplicaDir(4), c.keep(config.ClientKeyFile, config.AdminKeyFile))
	c.Start(4)
	c.waitForKeyring(4)
	rig.Eventually(t, "replica 4 to vote", func() bool { return c.Status().Replica(4).Role == "follower" })
	c.Must("verify")
}

func TestAdminsAtOnceUndoNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 0)
	c.StartAll()
	flags := []string{c.keep(config.ClientKeyFile, config.AdminKeyFile), c.keep(config.ClientKeyFile, config.AdminKeyFile), c.keep(config.ClientKeyFile, config.AdminKeyFile)}
	var admins []*rig.Process
	for _, flag := range flags {
		admins = append(admins, rig.Spawn(t, c.Command("key", "rotate", "client", "--timeout=60s", flag)))
	}
	for _, admin := range admins {
		admin.Wait().Want(t, 0)
	}
	for _, flag := range flags {
		c.Must("put", "k", "v", flag)
	}
	c.key("rotate", "client").Want(t, 2, "retire the old ones first")
	c.Must("put", "k", "the file is as it was")
}

func TestAReadOnlyKeyCannotWrite(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 0)
	c.StartAll()
	c.Must("put", "k", "v")
	c.RunInput(strings.NewReader("record\n"), "log", "append", "s").Want(t, 0)
	c.key("rotate", "read-only").Want(t, 0, "read-only/client.key")
	reader := c.keep(filepath.Join(config.ReadOnlyDir, config.ClientKeyFile))

	for _, args := range []string{"put k w", "put big " + strings.Repeat("x", 50_000), "delete k", "import -", "log append s", "log trim s --before=1", "log delete s", "bench --duration=50ms"} {
		c.RunInput(strings.NewReader(`{"key":"k","value":"w"}`+"\n"), append(strings.Fields(args), reader)...).Want(t, 2, "read-only")
	}
	for _, command := range []string{"flush", "scrub"} {
		if r := c.Run(command, reader); r.Code == 0 || !strings.Contains(r.Stderr, "not of read-only") {
			t.Errorf("%s: exit %d, %s", command, r.Code, r.Stderr)
		}
	}
	c.restartAll() // the refusals are replayed
	c.Must("verify")
	c.Must("status", reader)
	c.Run("get", "k", reader).Want(t, 0, "v")
	if got := c.Must("export", reader) + c.Must("log", "read", "s", reader); got != `{"key":"k","value":"v"}`+"\nrecord\n" {
		t.Errorf("the cluster holds %q", got)
	}

	c.key("rotate", "read-only").Want(t, 0, "eyewall key retire read-only")
	c.key("retire", "read-only").Want(t, 0, "retired: 1")
	c.wantRefused(reader)
	c.Run("get", "k", "--cluster", filepath.Join(c.Dir, config.ReadOnlyDir)).Want(t, 0, "v")
}

func TestAnAddedHostGetsEveryChange(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 0)
	c.StartAll()
	c.Must("host", "add", member(4), "--no-wait", "--dir", c.ReplicaDir(4), "--timeout=60s")
	c.Start(4)
	rig.Eventually(t, "host 4 to be heard", func() bool { return strings.Count(c.Must("host", "list", "--timeout=60s"), " up") == 4 })
	keyOf4 := filepath.Join(c.ReplicaDir(4), config.ReplicaKeyFile)
	before, err := os.ReadFile(keyOf4)
	check(t, err)
	c.Must("set", "encryption", "on")
	for _, role := range []string{"admin", "replica", "client"} {
		c.key("rotate", role).Want(t, 0)
		c.key("retire", role).Want(t, 0, "retired: 1")
	}
	c.waitForKeyring(4)
	if after, err := os.ReadFile(keyOf4); err != nil || string(after) == string(before) {
		t.Errorf("host 4 has no new replica.key (%v)", err)
	}
	// The steward needs the hosts' key for this, which has changed with the replicas'.
	c.Must("shard", "split", "m", "--timeout=60s")
	c.Must("put", "z", "right")
	c.Run("get", "z").Want(t, 0, "right")
}
