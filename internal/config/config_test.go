package config

import (
	"bytes"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func spec() Spec {
	return Spec{Logs: 4, MTU: 1500, Durability: Disk, Members: must(Loopback(3, 7400))}
}

func create(t testing.TB) (string, Admin) {
	dir := filepath.Join(t.TempDir(), "new", "cluster")
	return dir, must(Create(dir, spec(), nil))
}

func edit(t *testing.T, path string, change func(string) string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(change(string(must(os.ReadFile(path))))), 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestCreatedFilesLoad(t *testing.T) {
	dir, admin := create(t)
	cluster, replica := must(LoadCluster(dir)), must(LoadReplica(ReplicaDir(dir, 2)))
	want := wire.Members{Version: 1, Highest: 3, List: spec().Members}
	for _, c := range []Cluster{cluster, replica.Cluster} {
		if c.ID != admin.Cluster.ID || c.Logs != 4 || c.MTU != 1500 || !reflect.DeepEqual(c.Members, want) || c.ClientKey != admin.Cluster.ClientKey {
			t.Errorf("loaded %+v", c)
		}
	}
	if replica.Self().Addr.String() != "127.0.0.1:7500" || replica.Durability != Disk || replica.Joined || replica.Tuning != DefaultTuning() {
		t.Errorf("loaded %+v", replica)
	}
	if replica.ReplicaKey == (wire.Key{}) || replica.ReplicaKey == cluster.ClientKey {
		t.Error("replicas need a key of their own")
	}

	newcomer := must(ParseMember("7=127.0.0.1:9000,control=127.0.0.2:9001"))
	newcomer.Learner, newcomer.Replaces = true, 2
	next := want.With(newcomer)
	if err := admin.CreateJoiner(ReplicaDir(dir, 7), 7, next, Memory, nil); err != nil {
		t.Fatal(err)
	}
	joiner := must(LoadReplica(ReplicaDir(dir, 7)))
	if !joiner.Joined || joiner.Self() != newcomer || joiner.ReplicaKey != replica.ReplicaKey || joiner.Cluster.Members.Version != 2 {
		t.Errorf("loaded %+v", joiner)
	}
	cluster.Members = next.Without(7)
	if err := SaveCluster(dir, cluster); err != nil || !reflect.DeepEqual(must(LoadCluster(dir)).Members, cluster.Members) {
		t.Errorf("the saved membership differs: %v", err)
	}
}

func TestEachKeyFileHoldsOnlyItsRolesSecrets(t *testing.T) {
	dir, _ := create(t)
	for name, want := range map[string][2]bool{ClientKeyFile: {false, false}, "1/" + ReplicaKeyFile: {true, false}, AdminKeyFile: {true, true}} {
		path := filepath.Join(dir, name)
		k := must(parseKeyFile(must(os.ReadFile(path))))
		if got := [2]bool{k.replica != wire.Key{}, k.authority.key != nil}; got != want {
			t.Errorf("%s: has the replica key and the authority: %v, want %v", name, got, want)
		}
		if mode := must(os.Stat(path)).Mode(); mode != 0o600 {
			t.Errorf("%s has mode %v", name, mode)
		}
	}
}

func TestKeysAreNeverPrinted(t *testing.T) {
	dir, admin := create(t)
	replica := must(LoadReplica(ReplicaDir(dir, 1)))
	var out bytes.Buffer
	fmt.Fprintf(&out, "%v %+v %#v %v %+v %#v", admin, admin, admin, replica, replica, replica)
	slog.New(slog.NewTextHandler(&out, nil)).Info("", "admin", admin, "replica", replica)
	for _, key := range [][]byte{replica.ReplicaKey[:6], replica.Cluster.ClientKey[:6], admin.secrets.authority.key[:6]} {
		for _, spelt := range []string{hex.EncodeToString(key), strings.Trim(fmt.Sprintf("%d", key), "[]"), strings.Trim(fmt.Sprintf("%#v", key), "[]byte{}")} {
			if strings.Contains(out.String(), spelt) {
				t.Errorf("a key is printed as %s", spelt)
			}
		}
	}
}

func TestCreateOverwritesNothingAndLeavesNoHalfCluster(t *testing.T) {
	dir, admin := create(t)
	if _, err := Create(dir, spec(), nil); !errors.Is(err, fs.ErrExist) || must(LoadAdmin(dir)).Cluster.ID != admin.Cluster.ID {
		t.Errorf("a second Create: %v", err)
	}
	if err := admin.CreateJoiner(ReplicaDir(dir, 1), 1, admin.Cluster.Members, Disk, nil); !errors.Is(err, fs.ErrExist) || must(LoadReplica(ReplicaDir(dir, 1))).Joined {
		t.Errorf("a joiner over replica 1: %v", err)
	}

	dir, full := t.TempDir(), errors.New("disk full")
	_, err := Create(dir, spec(), func(path string) error {
		if path == ReplicaDir(dir, 3) {
			return full
		}
		return nil
	})
	if left := must(os.ReadDir(dir)); !errors.Is(err, full) || len(left) > 0 {
		t.Errorf("%v, leaving %v", err, left)
	}
}

func TestBadLinesAreNamed(t *testing.T) {
	dir, _ := create(t)
	path := filepath.Join(ReplicaDir(dir, 1), ReplicaFile)
	good := string(must(os.ReadFile(path)))
	for _, c := range []struct{ old, bad, want string }{
		{"logs = 4", "logs = 17", "must be from 1 to 16"},
		{"logs = 4", `logs = "four"`, "expected a whole number"},
		{"logs = 4", "logs = = 4", ""},
		{"mtu = 1500", "mtu =\u00a01500", "no-break space"},
		{"mtu = 1500", "mtu = 100", "from 1280 to 9000"},
		{"mtu = 1500", "mut = 1500", `unknown key "mut"`},
		{"mtu = 1500", "logs = 5", "already"},
		{"\nid = 1\n", "\nid = 9\n", "no [[member]] has that id"},
		{`durability = "disk"`, `durability = "fast"`, "auto, pmem, disk or memory"},
		{"\nversion = 1", "\nversion = 2\nshards = 3", "newer version"},
		{`# arena = "64MiB"`, `arena = "64MB"`, "KiB, MiB"},
		{`# arena = "64MiB"`, `arena = "1MiB"`, "from 8MiB to 2GiB"},
		{`# arena = "64MiB"`, `arena = 64`, "expected a string in quotes"},
		{`# arena = "64MiB"`, `arean = "64MiB"`, `unknown key "tuning.arean"`},
		{`# arena = "64MiB"`, `nvm = "here"`, "absolute path"},
		{`# lanes = 0`, `election_timeout = "5"`, "such as"},
		{`# lanes = 0`, `lanes = -1`, "lanes is -1"},
		{`# repair = true`, `repair = "yes"`, "true or false"},
		{`address = "127.0.0.1:7500"`, `address = "db 2:7500"`, "not a host and port"},
		{"[[member]]\nid = 3", "[[member]]\nid = 2", "two members have the id 2"},
		{"[[member]]\nid = 3\naddress = \"127.0.0.1:7600\"", "[[member]]\nid = 3\naddress = \"127.0.0.1:7503\"", "overlap"},
	} {
		at := strings.Index(good, c.old) + len(c.old) - len(strings.TrimLeft(c.old, "\n"))
		where := fmt.Sprintf("%s:%d: ", path, 1+strings.Count(good[:at], "\n"))
		edit(t, path, func(string) string { return strings.Replace(good, c.old, c.bad, 1) })
		if _, err := LoadReplica(filepath.Dir(path)); err == nil || !strings.HasPrefix(err.Error(), where) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: got %v, want %s...%s", c.bad, err, where, c.want)
		}
	}
}

func TestTuningAndWindowsEditors(t *testing.T) {
	dir, _ := create(t)
	dir = ReplicaDir(dir, 1)
	edit(t, filepath.Join(dir, ReplicaFile), func(s string) string {
		return strings.Replace(s, "[tuning]\n", "[tuning]\nnvm = '/mnt/é'\narena = '1 GiB'\nflashlog = '2mib'\nrocksdb_memory = '9MiB'\n"+
			"election_timeout = '2s'\nlanes = 3\nscrub_rate = '0'\nrepair = false\n", 1)
	})
	for _, name := range []string{ReplicaFile, ReplicaKeyFile} {
		edit(t, filepath.Join(dir, name), func(s string) string {
			var out []byte
			for _, unit := range utf16.Encode([]rune("\ufeff" + strings.ReplaceAll(s, "\n", "\r\n"))) {
				out = append(out, byte(unit), byte(unit>>8))
			}
			return string(out)
		})
	}
	want := Tuning{NVM: "/mnt/é", ArenaBytes: 1 << 30, FlashlogBytes: 2 << 20, RocksDBBytes: 9 << 20, ElectionTimeout: 2 * time.Second, Lanes: 3, MoveRate: 128 << 20}
	if r, err := LoadReplica(dir); err != nil || r.Tuning != want {
		t.Fatalf("got %+v, %v", r.Tuning, err)
	}
}

func TestWrongKeysAreRefused(t *testing.T) {
	dir, _ := create(t)
	other, _ := create(t)
	path := filepath.Join(ReplicaDir(dir, 1), ReplicaKeyFile)
	good := must(os.ReadFile(path))
	changed := func(at int) []byte {
		block, rest := pem.Decode(good)
		block.Bytes[at]++
		return append(pem.EncodeToMemory(block), rest...)
	}
	for name, c := range map[string]struct {
		text []byte
		want error
	}{
		"another cluster's": {must(os.ReadFile(filepath.Join(other, "1", ReplicaKeyFile))), host.ErrForeign},
		"another replica's": {must(os.ReadFile(filepath.Join(dir, "2", ReplicaKeyFile))), host.ErrForeign},
		"a client's":        {must(os.ReadFile(filepath.Join(dir, ClientKeyFile))), host.ErrForeign},
		"newer":             {changed(0), host.ErrNewerFormat},
		"damaged":           {changed(20), errBadKeyFile},
		"cut short":         {good[:len(good)-40], errBadKeyFile},
	} {
		edit(t, path, func(string) string { return string(c.text) })
		if _, err := LoadReplica(filepath.Dir(path)); !errors.Is(err, c.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if err := os.Chmod(filepath.Join(dir, ClientKeyFile), 0o644); err != nil {
		t.Fatal(err)
	}
	if _, err := LoadCluster(dir); err == nil || !strings.Contains(err.Error(), "chmod 600") {
		t.Errorf("a public key file: %v", err)
	}
}

func FuzzReplicaFile(f *testing.F) {
	dir, _ := create(f)
	f.Add(must(os.ReadFile(filepath.Join(dir, "1", ReplicaFile))))
	parse := func(text []byte) (Replica, error) {
		file := replicaFile{Durability: string(Auto), Tuning: tuningTable(DefaultTuning())}
		doc, err := decode("f", text, &file)
		if err != nil {
			return Replica{}, err
		}
		return file.replica(doc)
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		if r, err := parse(text); err == nil {
			if again, err := parse(renderReplica(r)); err != nil || !reflect.DeepEqual(again.Cluster, r.Cluster) {
				t.Fatalf("%+v was written and read as %+v, %v", r, again, err)
			}
		}
	})
}

func FuzzKeyFile(f *testing.F) {
	dir, _ := create(f)
	f.Add(must(os.ReadFile(filepath.Join(dir, AdminKeyFile))))
	f.Fuzz(func(t *testing.T, text []byte) {
		if k, err := parseKeyFile(text); err == nil && must(parseKeyFile(must(k.encode()))).client != k.client {
			t.Fatal("the key changed")
		}
	})
}

func FuzzValues(f *testing.F) {
	f.Add("64MiB")
	f.Add("1=10.0.0.1:7400,control=10.1.0.1:7400")
	f.Fuzz(func(t *testing.T, s string) {
		if n, err := ParseSize(s); err == nil && (n < 0 || must(ParseSize(FormatSize(n))) != n) {
			t.Fatalf("size %d", n)
		}
		if m, err := ParseMember(s); err == nil && (!m.Addr.Addr().Is4() || m.Control.Port() == 0) {
			t.Fatalf("member %v", m)
		}
	})
}
