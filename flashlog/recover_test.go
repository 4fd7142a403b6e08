package flashlog

import (
	"bytes"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/internal/testkit/simdisk"
)

// rig is a flashlog on a simulated disk.
type rig struct {
	testing.TB
	*flashLog
	cfg    flash.Config
	disk   *simdisk.Disk
	queue  *host.Queue
	serial uint64
}

func newRig(tb testing.TB, fileSize int64) *rig {
	b := &rig{TB: tb, disk: simdisk.New(1)}
	b.cfg = flash.Config{FS: b.disk, Dir: "/flashlog", Cluster: 7, Replica: 1, Logs: testLogs, FileSize: fileSize}
	b.must(Create(b.cfg))
	b.reboot()
	b.queue.Drain()
	return b
}

func (b *rig) must(err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

func (b *rig) reboot() flash.Recovery {
	b.Helper()
	b.disk.PowerCut()
	b.queue = new(host.Queue)
	b.cfg.Runner = b.queue
	l, found, err := Open(b.cfg)
	b.must(err)
	b.flashLog = l.(*flashLog)
	return found
}

// submit starts a write of one record to log 0.
func (b *rig) submit(index, term uint64, size int) flash.Record {
	b.Helper()
	b.serial++
	r, spans := newRecord(0, index, term, b.serial, size)
	if _, ok := b.Append(r, spans); !ok {
		b.Fatalf("append of %d was refused: %v", index, b.Stalled())
	}
	b.Submit()
	return r
}

// fill writes records from..to of term 1, a segment each, and does not seal.
func (b *rig) fill(from, to uint64, size int) {
	b.Helper()
	for i := from; i <= to; i++ {
		b.submit(i, 1, size)
		b.queue.Drain()
	}
}

func (b *rig) wantBounds(first, last uint64) {
	b.Helper()
	if f, l := b.Bounds(0); f != first || l != last {
		b.Fatalf("holds %d..%d, want %d..%d", f, l, first, last)
	}
}

func (b *rig) wantRecovery(lost bool, damaged int) {
	b.Helper()
	if found := b.reboot(); found.Lost != lost || len(found.Damaged) != damaged {
		b.Fatalf("recovery reports lost=%v and %d damaged, want %v and %d", found.Lost, len(found.Damaged), lost, damaged)
	}
}

// locate returns the file of a record of log 0 and the bytes of its segment.
func (b *rig) locate(index uint64) (path string, from, to int) {
	at := b.logs[0].at(index).place
	e := b.file(at.file).extents[at.extent]
	return b.dir.path(at.file, extLog), int(e.page) * pageSize, int(e.end()) * pageSize
}

func (b *rig) zero(path string, from, to int) {
	data := b.disk.Bytes(path)
	clear(data[from:to])
	b.disk.SetBytes(path, data)
}

func TestVerdictOnTheLastRecord(t *testing.T) {
	flip := func(b *rig, path string, from, _ int) { b.disk.FlipBit(path, int64(from+5000)*8) }
	sector := func(b *rig, path string, from, _ int) { b.zero(path, from+pageSize, from+pageSize+sectorSize) }
	firstPage := func(b *rig, path string, from, _ int) { b.zero(path, from, from+pageSize) }
	for _, row := range []struct {
		name    string
		sealed  bool
		harm    func(b *rig, path string, from, to int)
		last    uint64
		lost    bool
		damaged int
	}{
		{"unsealed, a flipped bit is damage", false, flip, 3, false, 1},
		{"unsealed, a missing sector is a torn write", false, sector, 2, false, 0},
		{"unsealed, a missing segment was never written", false, (*rig).zero, 2, false, 0},
		{"sealed, a flipped bit is damage", true, flip, 3, false, 1},
		{"sealed, a missing sector is damage", true, sector, 3, false, 1},
		{"sealed, the second header stands in for the first page", true, firstPage, 3, false, 1},
		{"sealed, a missing segment is a loss", true, (*rig).zero, 2, true, 0},
		{"an item destroyed twice is a loss", true, func(b *rig, path string, from, to int) {
			b.disk.FlipBit(path, int64(from+stampSize+headerSize+20)*8)
			b.disk.FlipBit(path, int64(to-headerSize-20)*8)
		}, 2, true, 0},
	} {
		t.Run(row.name, func(t *testing.T) {
			b := newRig(t, 1<<20)
			if b.fill(1, 3, 10000); row.sealed {
				b.Seal()
				b.queue.Drain()
			}
			path, from, to := b.locate(3)
			row.harm(b, path, from, to)
			b.wantRecovery(row.lost, row.damaged)
			b.wantBounds(1, row.last)
		})
	}
}

// Without its seal, a damaged last segment would pass for a torn write.
func TestADamagedLastSegmentOutlivesItsSeal(t *testing.T) {
	b := newRig(t, 1<<20)
	b.fill(1, 3, 10000)
	b.must(b.Sync())
	path, from, _ := b.locate(3)
	b.zero(path, from, from+pageSize)
	b.wantRecovery(false, 1)
	for range 3 {
		b.must(b.Sync())
		end := int(b.current().next) * pageSize
		b.zero(path, end-pageSize, end)
		b.wantRecovery(false, 1)
		b.wantBounds(1, 3)
	}
}

func TestWritesPastAHoleNeverComeBack(t *testing.T) {
	b := newRig(t, 1<<20)
	b.fill(1, 1, 100)
	b.submit(2, 1, 100)
	b.submit(3, 1, 100)
	b.queue.Run(1) // 3 lands and 2 never does
	b.wantRecovery(false, 0)
	b.wantBounds(1, 1)

	want := b.submit(2, 2, 100) // as large as the hole
	b.queue.Drain()
	b.wantRecovery(false, 0)
	b.wantBounds(1, 2)
	if got, _ := b.Lookup(0, 2); got != want {
		t.Fatalf("index 2 is %+v, want %+v", got, want)
	}
}

func TestAnyFlippedBitLeavesEveryRecordIdentified(t *testing.T) {
	b := newRig(t, 32<<10)
	b.fill(1, 1, 20)
	b.fill(2, 2, 4100)
	want, pristine, path := contents(b.flashLog), b.disk.Snapshot(), b.dir.path(1, extLog)
	damaged := 0
	for at, value := range b.disk.Bytes(path)[:6*pageSize] {
		// Every byte near a page's ends, where the headers are, and a sample between.
		if in := at % pageSize; in > 120 && in < pageSize-120 && at%61 != 0 || value == 0 && at%5 != 0 {
			continue
		}
		b.disk.Restore(pristine, "")
		b.disk.FlipBit(path, int64(at*8+at%8))
		found := b.reboot()
		if have := contents(b.flashLog); found.Lost || !slices.Equal(have[0], want[0]) {
			t.Fatalf("byte %d: recovered %v, %+v", at, have, found)
		}
		for _, r := range want[0] {
			_, payload, err := b.Read(0, r.Index)
			if bad := !bytes.Equal(payload, payloadOf(r)); bad != errors.Is(err, host.ErrDamaged) || bad != slices.Contains(found.Damaged, r) {
				t.Fatalf("byte %d: record %d reads with %v, and recovery listed %v", at, r.Index, err, found.Damaged)
			}
		}
		damaged += len(found.Damaged)
	}
	if damaged == 0 {
		t.Fatal("no flip hit a payload")
	}
}

func TestLossIsReportedUntilSomethingIsWritten(t *testing.T) {
	wipe := func(index uint64) func(*rig) {
		return func(b *rig) { path, _, _ := b.locate(index); b.disk.Wipe(path) }
	}
	// Files of 16 pages hold 1..11, 12..23, 24..35 and 36..40.
	for _, row := range []struct {
		name        string
		harm        func(*rig)
		first, last uint64
	}{
		{"oldest file", wipe(1), 12, 40},
		{"middle file", wipe(12), 24, 40},
		{"newest file", wipe(40), 1, 35},
		{"newest and spare", func(b *rig) { wipe(40)(b); b.disk.Wipe(b.dir.path(5, extLog)) }, 1, 35},
		{"all but the spare", func(b *rig) { wipe(1)(b); wipe(12)(b); wipe(24)(b); wipe(40)(b) }, 0, 0},
		{"newest file zeroed", func(b *rig) { path, _, _ := b.locate(40); b.zero(path, 0, 64<<10) }, 1, 35},
		{"newest file cut short", func(b *rig) {
			path, from, _ := b.locate(38)
			b.disk.SetBytes(path, b.disk.Bytes(path)[:from])
		}, 1, 37},
		{"middle file rolled back", func(b *rig) { path, from, _ := b.locate(20); b.zero(path, from, 64<<10) }, 24, 40},
		{"newest file, and a sector of the segment that names it", func(b *rig) {
			b.submit(41, 1, 20000)
			b.Append(newRecord(0, 42, 1, 42, 10))
			b.Append(newRecord(0, 43, 1, 43, 20000))
			b.must(b.Sync())
			path, from, _ := b.locate(42)
			b.zero(path, from+sectorSize, from+2*sectorSize)
			wipe(43)(b)
		}, 1, 41},
		{"middle segment", func(b *rig) { b.zero(b.locate(30)) }, 31, 40},
	} {
		t.Run(row.name, func(t *testing.T) {
			b := newRig(t, 64<<10)
			b.fill(1, 40, 100)
			row.harm(b)
			before := b.disk.Paths("")
			for range 3 {
				b.wantRecovery(true, 0)
				b.wantBounds(row.first, row.last)
				b.queue.Drain()
				b.must(b.Close())
			}
			after := b.disk.Paths("")
			if len(after) > len(before)+2 || slices.ContainsFunc(before, func(p string) bool { return !slices.Contains(after, p) }) {
				t.Fatalf("recovery turned %v into %v", before, after)
			}

			b.wantRecovery(true, 0)
			b.submit(row.last+1, 2, 100)
			b.must(b.Sync())
			b.wantRecovery(false, 0)
			b.wantBounds(max(row.first, 1), row.last+1)

			// Trimming the files around the gap does not bring it up again.
			for through := uint64(0); through <= row.last; through += 12 {
				b.Trim([]uint64{through, 0}, 1)
				b.queue.Drain()
				b.wantRecovery(false, 0)
			}
			wipe(row.last + 1)(b)
			b.wantRecovery(true, 0)
		})
	}
}

func TestPuttingBackOneOfTwoLostFilesIsStillALoss(t *testing.T) {
	b := newRig(t, 64<<10)
	b.fill(1, 40, 100)
	third, _, _ := b.locate(24)
	move := func(from, to string) { b.must(errors.Join(b.disk.Rename(from, to), b.disk.SyncDir(b.cfg.Dir))) }
	move(third, third+".away")
	b.disk.Wipe(b.dir.path(4, extLog))
	b.disk.Wipe(b.dir.path(5, extLog))
	b.wantRecovery(true, 0)
	b.must(b.Close())
	move(third+".away", third)
	b.wantRecovery(true, 0)
	b.wantBounds(1, 35)
}

// A power cut can undo the disposal of one trimmed file and not that of the next.
func TestATrimmedFileNeverPassesForTheNewest(t *testing.T) {
	for _, witness := range []string{extLog, extFree} {
		t.Run(witness, func(t *testing.T) {
			b := newRig(t, 64<<10)
			b.fill(1, 30, 100)
			oldest, _, closing := b.locate(11)
			b.zero(oldest, closing, closing+pageSize)
			b.must(b.disk.Rename(b.dir.path(4, extLog), b.dir.path(4, witness)))
			b.must(b.disk.SyncDir(b.cfg.Dir))
			b.disk.Wipe(b.dir.path(2, extLog))
			b.disk.Wipe(b.dir.path(3, extLog))
			for range 2 {
				b.wantRecovery(true, 0)
				b.must(b.Close())
			}
		})
	}
}

func TestAGapNeverJoinsSupersededRecordsToLaterOnes(t *testing.T) {
	b := newRig(t, 1<<20)
	b.fill(1, 3, 100)
	for index := uint64(3); index <= 5; index++ {
		b.submit(index, 2, 100)
		b.queue.Drain()
	}
	b.zero(b.locate(3))
	b.wantRecovery(true, 0)
	b.wantBounds(4, 5)
}

func TestAMissingSpareIsNoLoss(t *testing.T) {
	b := newRig(t, 64<<10)
	b.fill(1, 3, 100)
	b.disk.Wipe(b.dir.path(2, extLog))
	b.wantRecovery(false, 0)
	b.wantBounds(1, 3)
}

// Files are made ahead of the closing segments, which a crash may then drop.
func TestRemovingSurplusFilesLeavesNoGapInTheirNumbers(t *testing.T) {
	b := newRig(t, 32<<10)
	for index := uint64(1); index < 100; {
		tail := b.current().number
		for number := tail + 2; number <= tail+3; number++ {
			f, err := b.dir.makeFile(number, minFilePages, nil, nil)
			b.must(err)
			b.must(f.handle.Close())
		}
		b.wantRecovery(false, 0)
		for ; b.current().number == tail; index++ {
			b.submit(index, 1, 10000)
			b.must(b.Sync())
		}
		b.wantRecovery(false, 0)
		b.queue.Drain()
	}
}

func TestRecycledFilesKeepNoOldRecords(t *testing.T) {
	b := newRig(t, 64<<10)
	for last := uint64(5); last <= 200; last += 5 {
		b.fill(last-4, last, 100)
		b.Trim([]uint64{last - 1, 0}, 1)
		b.queue.Drain()
		first, _ := b.Bounds(0)
		b.wantRecovery(false, 0)
		b.queue.Drain()
		b.wantBounds(first, last)
	}
	if _, _, err := b.Read(0, 1); !errors.Is(err, flash.ErrTrimmed) {
		t.Fatalf("read of a trimmed record: %v", err)
	}
	stale := b.disk.Bytes(b.dir.path(b.spare.number, extLog))[headerPages*pageSize:]
	if b.disk.Used() > 4*64<<10 || !slices.ContainsFunc(stale, func(c byte) bool { return c != 0 }) {
		t.Fatalf("files are not being recycled: %v", b.disk.Paths(""))
	}
}

func TestRefusalsTouchNothing(t *testing.T) {
	for _, row := range []struct {
		name   string
		change func(*rig)
		want   error
	}{
		{"cluster", func(b *rig) { b.cfg.Cluster++ }, host.ErrForeign},
		{"replica", func(b *rig) { b.cfg.Replica++ }, host.ErrForeign},
		{"logs", func(b *rig) { b.cfg.Logs++ }, host.ErrForeign},
		{"no folder", func(b *rig) { b.cfg.Dir = "/elsewhere" }, fs.ErrNotExist},
		{"no files", func(b *rig) { b.cfg.Dir = "/" }, fs.ErrNotExist},
		{"newer", func(b *rig) {
			path := b.dir.path(2, extLog)
			data := b.disk.Bytes(path)
			host.Frame{Magic: frame.Magic, Version: frame.Version + 1}.Put(data[:pageSize], nil)
			b.disk.SetBytes(path, data)
		}, host.ErrNewerFormat},
	} {
		t.Run(row.name, func(t *testing.T) {
			b := newRig(t, 64<<10)
			b.fill(1, 3, 100)
			b.disk.FlipBit(b.dir.path(1, extLog), 0) // which Open would like to mend
			row.change(b)
			all := func() (data []byte) {
				for _, path := range b.disk.Paths("") {
					data = append(append(data, path...), b.disk.Bytes(path)...)
				}
				return data
			}
			before := all()
			if _, _, err := Open(b.cfg); !errors.Is(err, row.want) || !strings.Contains(err.Error(), b.cfg.Dir) {
				t.Fatalf("got %v, want %v and the folder's name", err, row.want)
			}
			if !bytes.Equal(all(), before) {
				t.Fatal("the files changed")
			}
		})
	}
	if err := Create(newRig(t, 64<<10).cfg); !errors.Is(err, fs.ErrExist) {
		t.Fatalf("Create over a flashlog: %v", err)
	}
}

// FuzzOpen overwrites part of a file. With reseal it also makes the checksums of
// a segment's first header and item right, to reach the code behind them.
func FuzzOpen(f *testing.F) {
	b := newRig(f, 32<<10)
	b.fill(1, 1, maxPart+10)
	b.fill(2, 8, 100)
	pristine := b.disk.Snapshot()
	f.Add(uint8(0), uint32(0), []byte("not a header"), false)
	f.Add(uint8(0), uint32(3*pageSize+stampSize+headerSize+7), []byte{1}, true)
	f.Add(uint8(1), uint32(2*pageSize+stampSize+12), []byte{9, 0, 0, 0, 0, 0, 0, 0, 3}, true)
	f.Add(uint8(1), uint32(3*pageSize+stampSize+48), []byte{32, 96}, true)
	f.Fuzz(func(t *testing.T, which uint8, at uint32, patch []byte, reseal bool) {
		b.TB = t
		b.disk.Restore(pristine, "")
		number := uint32(which%3 + 1)
		data := b.disk.Bytes(b.dir.path(number, extLog))
		at %= uint32(len(data))
		copy(data[at:], patch)
		if h := data[at/pageSize*pageSize+stampSize:]; reseal {
			le.PutUint32(h, host.Checksum(b.dir.newFile(nil, number, 0).seed, h[4:headerSize]))
			le.PutUint32(h[headerSize:], host.Checksum(le.Uint32(h[4:]), h[headerSize+4:][:itemSize-4]))
		}
		b.disk.SetBytes(b.dir.path(number, extLog), data)
		found := b.reboot()
		for _, r := range contents(b.flashLog)[0] {
			_, payload, err := b.Read(0, r.Index)
			if !reseal && !bytes.Equal(payload, payloadOf(r)) && (err == nil || !slices.Contains(found.Damaged, r)) {
				t.Fatalf("record %d is wrong, with %v and %+v", r.Index, err, found)
			}
		}
	})
}
