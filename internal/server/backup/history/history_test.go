package history

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const origin = 1000

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func row(time uint64) Row {
	kinds := []store.Kind{store.Put, store.Delete, store.DeleteRange}
	return Row{Time: time, Change: store.Change{Kind: kinds[time%3], Family: store.Family(time % 2), Key: fmt.Append(nil, "k", time), Value: fmt.Append(nil, "v", time)}}
}

func spell(r *Row) string {
	return fmt.Sprintf("%d %d %d %q %q", r.Time, r.Kind, r.Family, r.Key, r.Value)
}

func spellRows(from, through uint64) (rows []string) {
	for time := from; time <= through; time++ {
		rows = append(rows, spell(new(row(time))))
	}
	return rows
}

// resume opens a history with segments of a few rows.
func resume(t testing.TB, dir string) *Writer {
	t.Helper()
	h, err := ReadHead(dir, origin)
	check(t, err)
	w, err := Resume(dir, h)
	check(t, err)
	t.Cleanup(func() { _ = w.Close() })
	w.segmentBytes = 80
	return w
}

// grow commits a row for each time up to through, two at once.
func grow(t testing.TB, dir string, through uint64) {
	t.Helper()
	w := resume(t, dir)
	for time := w.Head().Through + 1; time <= through; time++ {
		if check(t, w.Add(row(time))); time%2 == 0 || time == through {
			check(t, w.Commit(time, 0, fmt.Append(nil, time)))
		}
	}
}

func create(t testing.TB, through uint64) string {
	t.Helper()
	dir := t.TempDir()
	check(t, Create(dir, Head{Origin: origin, Through: origin}, Setup{}))
	grow(t, dir, through)
	return dir
}

func readAll(dir string) (rows []string, err error) {
	h, err := ReadHead(dir, origin)
	if err == nil {
		err = Read(dir, h, FirstSegment, func(_ uint64, r *Row) bool {
			rows = append(rows, spell(r))
			return true
		})
	}
	return rows, err
}

func wantRows(t *testing.T, dir string, through uint64) {
	t.Helper()
	if rows, err := readAll(dir); err != nil || !slices.Equal(rows, spellRows(origin+1, through)) {
		t.Fatalf("got %q and %v, want the rows through %d", rows, err, through)
	}
}

func contents(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	check(t, err)
	return data
}

// A power cut leaves any part of what was not committed, or garbage in its place.
func TestATornTailIsIgnoredAndThenReplaced(t *testing.T) {
	dir := create(t, 1002)
	headPath, first := filepath.Join(dir, "head"), segmentPath(dir, 1)
	head, committed := contents(t, headPath), len(contents(t, first))
	grow(t, dir, 1008)
	whole := contents(t, first)
	for end := committed; end <= len(whole); end += 3 {
		for _, garbage := range []string{"", "\x00\x00\x00\x00\x00\x00\x00\x00\xff"} {
			check(t, os.WriteFile(headPath, head, 0o600))
			check(t, os.WriteFile(first, append(whole[:end:end], garbage...), 0o600))
			check(t, os.WriteFile(segmentPath(dir, 2), []byte(garbage), 0o600))
			wantRows(t, dir, 1002)
			grow(t, dir, 1006)
			wantRows(t, dir, 1006)
		}
	}
}

func TestDamageToAnyByteOfASegmentIsNamed(t *testing.T) {
	dir := create(t, 1010)
	all := spellRows(origin+1, 1010)
	paths, err := filepath.Glob(filepath.Join(dir, "*"+segmentSuffix))
	if check(t, err); len(paths) != 3 {
		t.Fatalf("the segments are %q", paths)
	}
	for i, path := range paths {
		sound := contents(t, path)
		refused := func(what string, at int, harm error) {
			t.Helper()
			check(t, harm)
			rows, err := readAll(dir)
			if !errors.Is(err, host.ErrDamaged) || !strings.Contains(err.Error(), path) || !slices.Equal(rows, all[:len(rows)]) {
				t.Fatalf("%s %s at %d: got %q and %v", path, what, at, rows, err)
			}
		}
		for at := range sound {
			flipped := bytes.Clone(sound)
			flipped[at] ^= 1 << (at % 8)
			refused("flipped", at, os.WriteFile(path, flipped, 0o600))
			refused("cut", at, os.WriteFile(path, sound[:at], 0o600))
		}
		refused("swapped", 0, os.WriteFile(path, contents(t, paths[(i+1)%len(paths)]), 0o600))
		refused("removed", 0, os.Remove(path))
		check(t, os.WriteFile(path, sound, 0o600))
	}
}

func TestTheHeadOutlivesDamageToOneCopy(t *testing.T) {
	dir := create(t, 1004)
	path := filepath.Join(dir, "head")
	sound := contents(t, path)
	for at := range sound {
		flipped := bytes.Clone(sound)
		flipped[at] ^= 2
		check(t, os.WriteFile(path, flipped, 0o600))
		wantRows(t, dir, 1004)
		flipped[(at+len(sound)/2)%len(sound)] ^= 2
		check(t, os.WriteFile(path, flipped, 0o600))
		if _, err := readAll(dir); !errors.Is(err, host.ErrDamaged) || !strings.Contains(err.Error(), path) {
			t.Fatalf("byte %d of both copies: %v", at, err)
		}
	}
	check(t, os.WriteFile(path, sound, 0o600))
	if _, err := ReadHead(dir, origin+1); !errors.Is(err, host.ErrDamaged) {
		t.Errorf("another history's head: %v", err)
	}
}

func TestNewerVersionsAreRefused(t *testing.T) {
	for name, frame := range map[string]host.Frame{"head": headNote.frame, "setup": setupNote.frame, "00000001.changes": segmentFrame} {
		dir := create(t, 1002)
		data := contents(t, filepath.Join(dir, name))
		frame.Version++
		frame.Put(data[:16], nil)
		check(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
		_, rowsErr := readAll(dir)
		_, setupErr := ReadSetup(dir)
		if err := errors.Join(rowsErr, setupErr); !errors.Is(err, host.ErrNewerFormat) || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestALateRowIsRefused(t *testing.T) {
	w := resume(t, create(t, 1002))
	if w.Add(row(1002)) == nil {
		t.Error("took a row at a time that was resolved")
	}
	if check(t, errors.Join(w.Add(row(1005)), w.Add(row(1005)))); w.Add(row(1004)) == nil {
		t.Error("took a row from before the last")
	}
}

func TestTheLargestRowFits(t *testing.T) {
	dir := create(t, 1001)
	w, large := resume(t, dir), row(1002)
	large.Key, large.Value = make([]byte, wire.MaxKey), make([]byte, wire.MaxValue+64<<10)
	check(t, errors.Join(w.Add(large), w.Commit(1002, 0, nil)))
	var last int
	check(t, Read(dir, w.Head(), FirstSegment, func(_ uint64, r *Row) bool { last = len(r.Value); return true }))
	if last != len(large.Value) {
		t.Errorf("the value has %d bytes", last)
	}
}

func TestACopyByHardLinksGoesItsOwnWay(t *testing.T) {
	dir, other := create(t, 1002), t.TempDir()
	for _, name := range []string{"head", "00000001.changes"} {
		check(t, os.Link(filepath.Join(dir, name), filepath.Join(other, name)))
	}
	grow(t, dir, 1004)
	wantRows(t, other, 1002)
	resume(t, other)
	wantRows(t, dir, 1004)
}

func TestSetupIsKept(t *testing.T) {
	dir := t.TempDir()
	want := Setup{
		Encrypt: true, Boundaries: []shardmap.Boundary{{Key: []byte("g")}, {Key: []byte("m"), Pinned: true}},
		Settings: wire.Settings{Level: wire.Level2, List: []wire.Setting{{Name: "replicas", Value: "5"}}},
	}
	check(t, WriteSetup(dir, want))
	if got, err := ReadSetup(dir); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v and %v", got, err)
	}
}

// FuzzSegment also gives its input a valid checksum, or no mutation would reach the rows.
func FuzzSegment(f *testing.F) {
	blocks := contents(f, segmentPath(create(f, 1002), 1))[headerSize:]
	f.Add(blocks, false)
	f.Add(blocks[blockHeaderSize:], true)
	f.Fuzz(func(t *testing.T, data []byte, sealed bool) {
		at := place{origin, FirstSegment, headerSize}
		if sealed {
			data = append(le.AppendUint32(make([]byte, 4), uint32(len(data))), data...)
			le.PutUint32(data, at.sum(data))
		}
		r := reader{at: place{origin: origin, segment: FirstSegment}, visit: func(_ uint64, r *Row) bool {
			var again Row
			if rest, ok := again.cut(r.append(nil, 0)); !ok || len(rest) > 0 || spell(&again) != spell(r) {
				t.Fatalf("%s came back as %s", spell(r), spell(&again))
			}
			return true
		}}
		segment := append(at.header(), data...)
		if err := r.readSegment(bytes.NewReader(segment), uint64(len(segment))); err != nil && !errors.Is(err, host.ErrDamaged) {
			t.Fatal(err)
		}
	})
}
