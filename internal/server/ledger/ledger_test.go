package ledger

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

var owner = Owner{Cluster: 7, Host: 2}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string) *Ledger {
	t.Helper()
	l, lost, err := Open(dir, owner)
	must(t, errors.Join(lost, err))
	return l
}

func TestALedgerKeepsItsIncarnationAndEntries(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir)
	if left, _ := os.ReadDir(dir); len(left) > 0 || l.Contents().Incarnation != 0 {
		t.Fatalf("opening made a ledger: %v", left)
	}
	must(t, l.Note(map[uint16]Entry{0: {Member: 2}, 1: {Member: 3}}))
	first := l.Contents().Incarnation
	must(t, open(t, dir).Note(map[uint16]Entry{1: {Member: 3, Dropped: true}}))
	want := Contents{Incarnation: first, Shards: map[uint16]Entry{0: {Member: 2}, 1: {Member: 3, Dropped: true}}}
	if got := open(t, dir).Contents(); first == 0 || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

func TestAnyDamageLosesTheIncarnation(t *testing.T) {
	dir := t.TempDir()
	must(t, open(t, dir).Note(map[uint16]Entry{1: {Member: 3}}))
	path := filepath.Join(dir, Folder, "ledger")
	good, err := os.ReadFile(path)
	must(t, err)
	for at := range good {
		good[at] ^= 1
		for _, bad := range [][]byte{good, good[:at]} {
			must(t, os.WriteFile(path, bad, 0o600))
			if l, lost, err := Open(dir, owner); err != nil || lost == nil || l.Contents().Incarnation != 0 {
				t.Fatalf("at byte %d: lost %v, error %v", at, lost, err)
			}
		}
		good[at] ^= 1
	}
}

func TestOthersFilesAreRefused(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir)
	must(t, errors.Join(l.Note(nil), l.SaveMap([]byte("map"))))
	if _, _, err := Open(dir, Owner{Cluster: 7, Host: 3}); !errors.Is(err, host.ErrForeign) {
		t.Errorf("another host's ledger: %v", err)
	}
	later := l.shardMap
	later.frame.Version++
	must(t, later.write([]byte("map")))
	if _, err := l.Map(); !errors.Is(err, host.ErrNewerFormat) {
		t.Errorf("a later release's map: %v", err)
	}
}
