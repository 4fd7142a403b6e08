// Package compat_test holds every build to the formats of earlier ones.
package compat_test

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

var (
	record    = flag.Bool("record", false, "write the fixture")
	overwrite = flag.Bool("overwrite", false, "with -record, replace the fixture; never after a release")
)

func TestMain(m *testing.M) { os.Exit(rig.AsRoot(m)) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// survivor is the one replica left in a fixture, so that no peer can make up for what it cannot read.
const survivor = 1

// fixture is a cluster in a network of its own, where the recorded ports are free.
type fixture struct {
	*rig.Cluster
	lan *testnet.LAN
}

func newFixture(t *testing.T, o rig.Options) fixture {
	lan := testnet.New(t, 1)
	o.Prefix = func(int) []string { return lan.Prefix(0) }
	return fixture{rig.New(t, o), lan}
}

func (f fixture) connect(t *testing.T) (db *client.Client) {
	f.lan.Within(0, func() (err error) {
		db, err = client.Open(t.Context(), client.Config{ClusterFile: f.File, Timeout: rig.Patience})
		return err
	})
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func run(t *testing.T, name string, args ...string) {
	t.Helper()
	rig.Spawn(t, exec.Command(name, args...)).Wait().Want(t, 0)
}

// contents spells out every key, stream and record.
func contents(t *testing.T, db *client.Client) string {
	var text strings.Builder
	for pair, err := range db.Scan(t.Context(), client.Range{}) {
		check(t, err)
		fmt.Fprintf(&text, "key %q = %q\n", pair.Key, pair.Value)
	}
	for s, err := range db.Streams(t.Context(), "") {
		check(t, err)
		fmt.Fprintf(&text, "stream %q from %d to %d, %d bytes, epoch %d, keeps %d\n", s.Name, s.First, s.Next, s.Bytes, s.Epoch, s.Retention.Bytes)
		for r, err := range db.Stream(s.Name).Read(t.Context(), client.Oldest) {
			check(t, err)
			fmt.Fprintf(&text, "record %d = %q\n", r.Offset, r.Data)
		}
	}
	return text.String()
}

func TestFixtures(t *testing.T) {
	if *record {
		generate(t, "testdata/v1.tar.gz")
	}
	archives, err := filepath.Glob("testdata/*.tar.gz")
	if len(archives) == 0 {
		t.Fatal("no fixture:", err)
	}
	for _, archive := range archives {
		t.Run(filepath.Base(archive), func(t *testing.T) { checkArchive(t, archive) })
	}
}

func checkArchive(t *testing.T, archive string) {
	f := newFixture(t, rig.Options{})
	check(t, os.Mkdir(f.Dir, 0o700))
	run(t, "tar", "--extract", "--no-same-owner", "--file", archive, "--directory", f.Dir)
	f.checkCapture(t)

	f.StartAll()
	if r := f.StatusOf(survivor); r.Repairs != (rig.ReplicaStatus{}).Repairs {
		t.Errorf("the replica took the folder for damaged: %+v", r.Repairs)
	}
	db := f.connect(t)
	f.repeatRequests(t)
	got, want := strings.Split(contents(t, db), "\n"), strings.Split(string(f.read(t, "contents.txt")), "\n")
	for i := range max(len(got), len(want)) { // both end in an empty line
		if got[i] != want[i] {
			t.Fatalf("got %.200s\nwant %.200s", got[i], want[i])
		}
	}
	if members := db.Members(); len(members) != 1 || members[0].ID != survivor {
		t.Errorf("the members are %v", members)
	}
	check(t, db.Put(t.Context(), []byte("later"), []byte("build")))
	f.Must("scrub", "--timeout", "60s")
	f.Must("backup", "--timeout", "60s", filepath.Join(t.TempDir(), "backup")) // needs admin.key
}

// repeatRequests sends the sessions' captured increments again. Each must be answered
// from its stored session, with the first answer.
func (f fixture) repeatRequests(t *testing.T) {
	keys, requests := f.keys(t), map[string]meaning{}
	for _, m := range f.meanings(t) {
		if m.Header.Kind == wire.KindWrite && len(m.Ops) == 1 && bytes.HasPrefix(m.Ops[0].Key, []byte(sessionPrefix)) {
			requests[string(m.Ops[0].Key)] = m
		}
	}
	if len(requests) != 2 {
		t.Fatalf("the capture has the requests %q", slices.Collect(maps.Keys(requests)))
	}
	for key, m := range requests {
		var conn *net.UDPConn
		f.lan.Within(0, func() (err error) {
			conn, err = net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(keys.Self().LogAddr(m.Header.Log)))
			return err
		})
		t.Cleanup(func() { _ = conn.Close() })
		sealer := wire.NewSealer(keys.Cluster.ID, keys.Cluster.ClientKey, wire.FromClient)
		// The first try has no cookie, and so is answered with one.
		var heard meaning
		var cookie uint64
		rig.Eventually(t, "an answer about "+key, func() bool {
			datagram := m.Requests[0].Append(wire.AppendCookie(wire.Begin(nil), cookie))
			sealer.Seal(wire.Header{Kind: wire.KindWrite, Log: m.Header.Log, To: survivor}, datagram, nil)
			_, err := conn.Write(datagram)
			check(t, err)
			check(t, conn.SetReadDeadline(time.Now().Add(time.Second)))
			buf := make([]byte, wire.MaxMTU)
			n, err := conn.Read(buf)
			if err != nil {
				return false
			}
			heard, err = decode(keys, buf[:n])
			check(t, err)
			if heard.Notice != nil {
				cookie = heard.Notice.Cookie
			}
			return len(heard.Answers) > 0
		})
		results := wire.NewResults(heard.Answers[0].Data)
		if got := results.Next(); heard.Answers[0].Status != wire.StatusDone || got.Number != sessionDelta {
			t.Errorf("the repeated increment of %s gave %+v, %+v", key, heard.Answers[0], got)
		}
	}
}
