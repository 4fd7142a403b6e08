package compat_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/nvm"
)

const (
	sessionPrefix = "session/"
	sessionDelta  = 41
	patience      = "--timeout=90s"
)

// generate writes a fixture: a cluster's folder with keys made for it alone, what
// the cluster holds, and a capture of its datagrams.
func generate(t *testing.T, archive string) {
	if _, err := os.Stat(archive); !errors.Is(err, fs.ErrNotExist) && !*overwrite {
		t.Fatalf("%s exists, and a release may have promised to read it; -overwrite replaces it", archive)
	}
	f := newFixture(t, rig.Options{Durability: "memory", Tuning: []string{`arena = "8MiB"`, "lanes = 1"}}) // one lane bundles
	f.Must(append([]string{"init"}, f.InitFlags()...)...)
	arena := filepath.Join(f.ReplicaDir(survivor), "nvm")
	check(t, os.Symlink("nvm.file", arena)) // in the folder, not in /dev/shm
	stopCapture := f.capture(t)
	f.StartAll()
	f.Must("leader", "transfer", patience, strconv.Itoa(survivor))
	db := f.connect(t)

	f.populate(t, db, "flushed")
	f.mendAnEntry(t, db)
	f.Must("member", "remove", patience, "3")
	f.Must("flush", patience)
	f.Must("member", "remove", patience, "2")
	f.Kill(2, 3)
	f.populate(t, db, "logged")

	// The last write is to be in the ring, so the kill has to beat the drain.
	var want string
	rig.Eventually(t, "a kill that leaves an entry in the ring", func() bool {
		check(t, db.Put(t.Context(), []byte("last"), []byte("before the ring")))
		want = strings.Replace(contents(t, db), `"before the ring"`, `"in the ring"`, 1)
		replica, killed := f.Process(survivor), make(chan error)
		check(t, db.PutAsync(t.Context(), []byte("last"), []byte("in the ring"), func(err error) {
			replica.Signal(syscall.SIGKILL)
			go func() { killed <- err }()
		}))
		check(t, <-killed)
		f.Kill(survivor)
		if f.onlyInRing(t, "in the ring") {
			return true
		}
		f.StartAll()
		check(t, db.Put(t.Context(), []byte("last"), nil))
		f.Must("flush", patience)
		f.populate(t, db, "again")
		return false
	})

	packets, meanings := stopCapture()
	for name, data := range map[string][]byte{"contents.txt": []byte(want), "capture.pcap": encodePcap(packets), "capture.json": asJSON(t, meanings)} {
		check(t, os.WriteFile(filepath.Join(f.Dir, name), data, 0o600))
	}
	for _, gone := range []string{f.ReplicaDir(2), f.ReplicaDir(3), arena} {
		check(t, os.RemoveAll(gone))
	}
	check(t, os.Symlink("nvm.file", arena)) // the replica has made it absolute
	fresh := filepath.Join(t.TempDir(), "fixture.tar.gz")
	run(t, "tar", "--create", "--sparse", "--numeric-owner", "--use-compress-program", "gzip -9", "--file", fresh, "--directory", f.Dir, ".")
	if checkArchive(t, fresh); t.Failed() {
		t.FailNow()
	}
	run(t, "cp", fresh, archive)
}

// populate uses each kind of operation, on names under a prefix.
func (f fixture) populate(t *testing.T, db *client.Client, prefix string) {
	ctx, name := t.Context(), func(s string) []byte { return []byte(prefix + "/" + s) }
	must := func(_ any, err error) { t.Helper(); check(t, err) }
	var gang client.Batch
	for i := range 16 {
		gang.Put(name(fmt.Sprint("gang/", i)), []byte(strconv.Itoa(i)))
	}
	gang.IfPresent(name("gang/0"))
	gang.Append(db.Stream(prefix+"/plain"), []byte("with the gang"))
	must(db.Apply(ctx, &gang))
	check(t, db.Put(ctx, name("binary\x00\xff"), nil))
	check(t, db.Put(ctx, name("long"), bytes.Repeat([]byte("many datagrams "), 4000)))
	must(db.Get(ctx, name("long")))
	check(t, db.Delete(ctx, name("gang/2")))
	check(t, db.DeleteRange(ctx, name("gang/11"), name("gang/14")))
	check(t, db.CompareAndSwap(ctx, name("gang/3"), []byte("3"), []byte("swapped")))
	must(db.Increment(ctx, name("count"), -7))
	var failing, next client.Batch
	failing.Put(name("undone"), nil)
	failing.Increment(name("gang/3"), 1)
	next.Put(name("after a failed part"), nil)
	must(inhouse.Extras(db).ApplyParts(ctx, []*client.Batch{&failing, &next}))
	check(t, inhouse.Extras(db).Replicate(ctx, []byte("counted")))
	must(inhouse.Extras(db).Counts(ctx, db.Reading(client.Linearizable)))
	snapshot, err := db.Snapshot(ctx)
	check(t, err)
	snapshot.Close()

	w, err := db.Stream(prefix + "/fenced").Fence(ctx)
	check(t, err)
	must(w.Append(ctx, []byte("zero"), []byte("one"), nil, []byte("three")))
	check(t, w.Trim(ctx, 1))
	check(t, w.Retain(ctx, client.Retention{Bytes: 1 << 20}))
	must(w.Info(ctx))
	dropped := db.Stream(prefix + "/dropped")
	must(dropped.Append(ctx, []byte("gone")))
	check(t, dropped.Delete(ctx))

	// A session whose client never acknowledges its answer.
	if prefix != "again" {
		once := f.connect(t)
		must(once.Increment(ctx, []byte(sessionPrefix+prefix), sessionDelta))
		check(t, once.Close())
	}
}

// onlyInRing reports whether a recoverable entry of the ring holds some text, and the flashlog does not.
func (f fixture) onlyInRing(t *testing.T, text string) bool {
	if path, _ := f.findInFlashlog(t, survivor, text); path != "" {
		return false
	}
	found, err := nvm.Recover(f.read(t, fmt.Sprint(survivor, "/nvm")))
	check(t, err)
	return slices.ContainsFunc(found.Logs, func(log nvm.RecoveredLog) bool {
		return slices.ContainsFunc(log.Entries, func(e nvm.RecoveredEntry) bool { return bytes.Contains(e.Payload, []byte(text)) })
	})
}

func (f fixture) findInFlashlog(t *testing.T, id int, text string) (path string, offset int) {
	paths, err := filepath.Glob(filepath.Join(f.ReplicaDir(id), "flashlog", "*.log"))
	check(t, err)
	for _, path := range paths {
		data, err := os.ReadFile(path)
		check(t, err)
		if offset = bytes.Index(data, []byte(text)); offset >= 0 {
			return path, offset
		}
	}
	return "", 0
}

// mendAnEntry makes replica 3 fetch an entry from a peer.
func (f fixture) mendAnEntry(t *testing.T, db *client.Client) {
	const marker = "to be mended"
	check(t, db.Put(t.Context(), []byte("mended"), []byte(marker)))
	var path string
	var offset int
	rig.Eventually(t, "the entry to be drained", func() bool {
		path, offset = f.findInFlashlog(t, 3, marker)
		return path != ""
	})
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_SYNC, 0)
	check(t, err)
	_, err = file.WriteAt([]byte("T"), int64(offset))
	check(t, errors.Join(err, file.Close()))
	f.Run("scrub", patience).Want(t, 0, "entries 1")
}

// capture listens on the fixture's loopback, and keeps a few examples of each trait.
func (f fixture) capture(t *testing.T) (stop func() ([][]byte, []meaning)) {
	var socket *os.File
	f.lan.Within(0, func() error {
		ipv4 := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_IP))
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(ipv4))
		if err != nil {
			return err
		}
		socket = os.NewFile(uintptr(fd), "capture")
		return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20)
	})
	keys, err := config.LoadReplica(f.ReplicaDir(survivor))
	check(t, err)
	var packets [][]byte
	var meanings []meaning
	done := make(chan struct{})
	go func() {
		defer close(done)
		const protocolAt, examples = 9, 4
		seen := map[string]int{}
		for buf := make([]byte, 1<<17); ; {
			n, err := socket.Read(buf)
			if err != nil {
				return
			}
			if buf[protocolAt] != unix.IPPROTO_UDP || n < ipHeader+udpHeader+wire.HeaderSize {
				continue
			}
			// Loopback shows a segmented send as one packet, which does not authenticate.
			m, err := decode(&keys, buf[ipHeader+udpHeader:n])
			if errors.Is(err, wire.ErrForged) {
				continue
			} else if err != nil {
				t.Error(err)
				return
			}
			traits := m.traits()
			if m.Header.Kind == wire.KindWrite && len(m.Ops) == 1 && bytes.HasPrefix(m.Ops[0].Key, []byte(sessionPrefix)) {
				traits = append(traits, string(m.Ops[0].Key))
			}
			if slices.ContainsFunc(traits, func(trait string) bool { return seen[trait] < examples }) {
				packets, meanings = append(packets, bytes.Clone(buf[:n])), append(meanings, m)
				for _, trait := range traits {
					seen[trait]++
				}
			}
		}
	}()
	stop = func() ([][]byte, []meaning) {
		_ = socket.Close()
		<-done
		return packets, meanings
	}
	t.Cleanup(func() { stop() })
	return stop
}
