package simdisk

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func filled(c byte, n int) []byte { return bytes.Repeat([]byte{c}, n) }

// withFile returns a disk with a durable page of 'a' in /d/f.
func withFile(t *testing.T, seed uint64) (*Disk, host.File) {
	d := New(seed)
	must(t, d.MkdirAll("/d"))
	f, err := d.Create("/d/f")
	must(t, err)
	_, err = f.WriteAt(filled('a', pageSize), 0)
	must(t, errors.Join(err, d.SyncDir("/d")))
	return d, f
}

// wantOutcomes checks the set of results over many seeds, and that each replays.
func wantOutcomes(t *testing.T, run func(seed uint64) string, want ...string) {
	t.Helper()
	seen := map[string]bool{}
	for seed := range uint64(200) {
		outcome := run(seed)
		if again := run(seed); again != outcome {
			t.Fatalf("seed %d gave %q and then %q", seed, outcome, again)
		}
		seen[outcome] = true
	}
	slices.Sort(want)
	if got := slices.Sorted(maps.Keys(seen)); !slices.Equal(got, want) {
		t.Fatalf("outcomes %q, want %q", got, want)
	}
}

func classify(b []byte) string {
	switch {
	case bytes.Equal(b, filled('a', len(b))):
		return "old"
	case bytes.Equal(b, filled('b', len(b))):
		return "new"
	}
	return "neither"
}

func TestACutTearsTheWriteInProgress(t *testing.T) {
	wantOutcomes(t, func(seed uint64) string {
		d, f := withFile(t, seed)
		d.CutAfter(1)
		if _, err := f.WriteAt(filled('b', pageSize), 0); !errors.Is(err, ErrPowerCut) || !d.Down() {
			t.Fatalf("the write gave %v", err)
		}
		if d.PowerCut(); f.Sync() == nil {
			t.Fatal("an open file outlived the cut")
		}
		return classify(d.Bytes("/d/f")[:sectorSize])
	}, "old", "new", "neither")
}

func TestAFailedWriteThatReadsBackNeedsSync(t *testing.T) {
	for synced, want := range map[bool][]string{true: {"new"}, false: {"old", "new"}} {
		wantOutcomes(t, func(seed uint64) string {
			d, f := withFile(t, seed)
			for classify(d.Bytes("/d/f")) != "new" {
				d.SetBytes("/d/f", filled('a', pageSize))
				d.FailAfter(1)
				if _, err := f.WriteAt(filled('b', pageSize), 0); !errors.Is(err, syscall.EIO) {
					t.Fatalf("the write gave %v", err)
				}
			}
			if synced {
				must(t, f.Sync())
			}
			d.PowerCut()
			return classify(d.Bytes("/d/f"))
		}, want...)
	}
}

func TestFolderChangesNeedSyncDir(t *testing.T) {
	for synced, want := range map[bool][]string{true: {"g h"}, false: {"f", "g", "f h", "g h"}} {
		wantOutcomes(t, func(seed uint64) string {
			d, _ := withFile(t, seed)
			_, err := d.Create("/d/h")
			must(t, errors.Join(err, d.Rename("/d/f", "/d/g")))
			if d.Kill(); synced {
				must(t, d.SyncDir("/d"))
			}
			d.PowerCut()
			names, err := d.List("/d")
			must(t, err)
			return strings.Join(names, " ")
		}, want...)
	}
}

func TestFullDiskFlipAndRollback(t *testing.T) {
	d, f := withFile(t, 1)
	before := d.Snapshot()
	d.SetCapacity(d.Used())
	_, overwrite := f.WriteAt(filled('b', pageSize), 0)
	if _, grow := f.WriteAt(filled('b', pageSize), pageSize); overwrite != nil || !errors.Is(grow, syscall.ENOSPC) {
		t.Fatalf("on a full disk an overwrite gave %v and growth gave %v", overwrite, grow)
	}
	if path, bit := d.FlipRandom("/d"); d.Bytes(path)[bit/8] != 'b'^1<<(bit%8) {
		t.Fatalf("bit %d of %s did not flip", bit, path)
	}
	if d.Wipe("/d"); len(d.Paths("")) > 0 {
		t.Fatalf("%v survived", d.Paths(""))
	}
	d.Restore(before, "/d/f")
	if d.PowerCut(); classify(d.Bytes("/d/f")) != "old" {
		t.Fatal("the rollback did not hold")
	}
}

func TestOnlyFlushedAndFencedLinesAreSafe(t *testing.T) {
	for steps, want := range [][]string{{"old", "new", "neither"}, {"old", "new", "neither"}, {"new"}} {
		wantOutcomes(t, func(seed uint64) string {
			n := NewNVM(seed, pageSize)
			n.Restore(filled('a', pageSize))
			line := n.Bytes()[lineSize:][:lineSize]
			copy(line, filled('b', lineSize))
			n.CutAfter(steps + 1)
			n.Flush(line[5:6])
			n.Fence()
			n.PowerCut()
			return classify(line)
		}, want...)
	}
}
