package meta

import (
	"bytes"
	"errors"
	"io/fs"
	"reflect"
	"slices"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
	"github.com/eyewall-io/eyewall/internal/testkit/simdisk"
)

const dir, path = "/meta", "/meta/state"

func sample(term uint64) State {
	s := State{Cluster: 7, Replica: 2, Level: wire.Level1, Clean: term%2 == 0, Epoch: term + 1, Members: bytes.Repeat([]byte{byte(term)}, maxMembers)}
	for log := range uint64(16) {
		s.Logs = append(s.Logs, LogState{Term: term, Vote: uint16(log), AskingTerms: log == term, Floor: term + 2, Held: term + 3, Installed: term + 4})
	}
	return s
}

func must(t interface{ Fatal(...any) }, err error) {
	if err != nil {
		t.Fatal(err)
	}
}

// saved returns a disk whose file has had terms 0 to 3.
func saved(t *testing.T) (*simdisk.Disk, *File) {
	disk := simdisk.New(1)
	must(t, Create(disk, dir, sample(0)))
	f, _, err := Open(disk, dir)
	must(t, err)
	for term := range uint64(3) {
		must(t, f.Save(sample(term+1)))
	}
	return disk, f
}

func TestASaveSurvivesPowerCutsAndFlips(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		disk := simdisk.New(rapid.Uint64().Draw(t, "seed"))
		must(t, Create(disk, dir, sample(0)))
		var acknowledged, tried uint64
		for range 20 {
			disk.PowerCut()
			disk.CutAfter(rapid.IntRange(1, 9).Draw(t, "steps"))
			f, s, err := Open(disk, dir)
			if errors.Is(err, simdisk.ErrPowerCut) {
				continue
			}
			must(t, err)
			term := s.Logs[0].Term
			if term < acknowledged || term > tried || !reflect.DeepEqual(s, sample(term)) {
				t.Fatalf("read term %d, want %d to %d", term, acknowledged, tried)
			}
			if rapid.Bool().Draw(t, "flip") {
				disk.FlipRandom(dir)
			}
			for acknowledged, tried = term, term+1; f.Save(sample(tried)) == nil; tried++ {
				acknowledged = tried
			}
		}
	})
}

func TestDamagedPages(t *testing.T) {
	for _, row := range []struct {
		pages  []int64
		offset int64
		usable bool
	}{
		{[]int64{0}, 20, true}, {[]int64{3}, 12, true}, {[]int64{1, 2}, 20, true}, {[]int64{0, 1, 2, 3}, 4000, true},
		{[]int64{0, 1}, 20, false}, {[]int64{2, 3}, 20, false},
	} {
		disk, _ := saved(t)
		for _, page := range row.pages {
			disk.FlipBit(path, (page*host.PageSize+row.offset)*8+1)
		}
		damaged := disk.Bytes(path)
		f, s, err := Open(disk, dir)
		if !row.usable {
			if !errors.Is(err, host.ErrDamaged) {
				t.Fatalf("%+v: %v", row, err)
			}
			must(t, errors.Join(Create(disk, dir, sample(0)), Create(disk, dir, sample(0))))
			if !bytes.Equal(disk.Bytes(path+".damaged"), damaged) || len(disk.Paths(dir)) != 3 {
				t.Fatalf("Create did not keep the earlier files: %v", disk.Paths(dir))
			}
			continue
		}
		must(t, err)
		if again, err := f.Scrub(); !reflect.DeepEqual(s, sample(3)) || f.Mended() != len(row.pages) || again != 0 || err != nil {
			t.Fatalf("%+v: read term %d, mended %d and then %d, %v", row, s.Logs[0].Term, f.Mended(), again, err)
		}
	}
}

func TestScrubMendsEverythingFromMemory(t *testing.T) {
	disk, f := saved(t)
	disk.SetBytes(path, nil)
	mended, err := f.Scrub()
	must(t, err)
	if _, s, err := Open(disk, dir); mended != pages || err != nil || !reflect.DeepEqual(s, sample(3)) {
		t.Fatalf("mended %d pages, and then read %+v, %v", mended, s, err)
	}
}

func TestBadSaves(t *testing.T) {
	disk, f := saved(t)
	if err := f.Save(State{Members: make([]byte, maxMembers+1)}); err == nil {
		t.Error("saved oversized members")
	}
	disk.FailAfter(1)
	for range 2 {
		if err := f.Save(sample(4)); !errors.Is(err, syscall.EIO) {
			t.Errorf("during or after a failed write: %v", err)
		}
	}
}

// A save that began before the level rose must not let an earlier release back in.
func TestTheLevelNeverFalls(t *testing.T) {
	disk, f := saved(t)
	must(t, f.Raise(wire.Level2))
	for term := uint64(3); term < 7; term++ {
		_, s, err := Open(disk, dir)
		if err != nil || s.Level != wire.Level2 || s.Logs[0].Term != term {
			t.Fatalf("read level %d and term %d (%v), want 2 and %d", s.Level, s.Logs[0].Term, err, term)
		}
		must(t, f.Save(sample(term+1)))
	}
	if _, err := frameOf(wire.Level1).Get(disk.Bytes(path)); !errors.Is(err, host.ErrNewerFormat) {
		t.Errorf("the first release's reader says %v", err)
	}
}

func TestANewerFormatIsLeftAlone(t *testing.T) {
	disk, _ := saved(t)
	data := disk.Bytes(path)
	frameOf(wire.MaxLevel+1).Put(data[:host.PageSize], nil)
	disk.SetBytes(path, data)
	_, _, openErr := Open(disk, dir)
	createErr := Create(disk, dir, sample(0))
	if !errors.Is(openErr, host.ErrNewerFormat) || !errors.Is(createErr, host.ErrNewerFormat) ||
		!bytes.Equal(disk.Bytes(path), data) || !slices.Equal(disk.Paths(""), []string{path}) {
		t.Fatalf("got %v and %v, and left %v", openErr, createErr, disk.Paths(""))
	}
}

func TestRealFile(t *testing.T) {
	dir := t.TempDir() + "/meta"
	if _, _, err := Open(oshost.FS, dir); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("a missing file: %v", err)
	}
	must(t, Create(oshost.FS, dir, sample(0)))
	for term := range uint64(3) {
		f, s, err := Open(oshost.FS, dir)
		must(t, err)
		if !reflect.DeepEqual(s, sample(term)) {
			t.Fatalf("read %+v, want term %d", s, term)
		}
		must(t, errors.Join(f.Save(sample(term+1)), f.Close()))
	}
}

func FuzzDecode(f *testing.F) {
	page := make([]byte, host.PageSize)
	must(f, encode(page, 3, sample(1)))
	body, err := frameOf(wire.MaxLevel).Get(page)
	must(f, err)
	f.Add(body)
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, body []byte) {
		page := make([]byte, host.PageSize)
		frameOf(wire.MaxLevel).Put(page, body[:min(len(body), 4000)])
		serial, s, err := decode(page)
		if err != nil {
			return
		}
		must(t, encode(page, serial, s))
		if _, again, err := decode(page); err != nil || !reflect.DeepEqual(again, s) {
			t.Fatalf("%+v came back as %+v, %v", s, again, err)
		}
	})
}
