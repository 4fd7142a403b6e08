package flashlog

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

func TestSubmitGroupsOnlyWhenTheDeviceIsBusy(t *testing.T) {
	b := newRig(t, 1<<20)
	before := b.disk.Steps()
	for index := uint64(1); index <= 50; index++ {
		b.submit(index, 1, 16)
		if want := min(int(index), eagerWrites); b.queue.Len() != want {
			t.Fatalf("%d writes started after %d submits, want %d", b.queue.Len(), index, want)
		}
	}
	b.queue.Run(0)
	if writes := b.disk.Steps() - before; writes != 2 || b.queue.Len() != eagerWrites-1 {
		t.Fatalf("the first job made %d writes and left %d jobs; it should write the group itself", writes, b.queue.Len())
	}
	b.queue.Drain()
	for range 3 {
		b.Seal()
		b.queue.Drain()
	}
	if writes := b.disk.Steps() - before; writes != eagerWrites+2 {
		t.Fatalf("%d writes, want %d and one group and one seal", writes, eagerWrites)
	}
}

func TestAppendStopsAt32SegmentsAndSyncMakesRoom(t *testing.T) {
	b := newRig(t, 8<<20)
	b.fill(1, 5, maxPart) // leave the small first file
	index := uint64(6)
	for ok := true; ok; index++ {
		_, ok = b.Append(newRecord(0, index, 1, index, maxPart))
	}
	b.wantBounds(1, 5+maxSegments)
	// The Runner makes no more progress, not even to prepare a file.
	for index--; index <= 150; index++ {
		for r, spans := newRecord(0, index, 1, 4, maxPart); ; b.must(b.Sync()) {
			if _, ok := b.Append(r, spans); ok {
				break
			}
		}
	}
	b.must(b.Close())
	b.queue.Drain()
	b.wantRecovery(false, 0)
	b.wantBounds(1, 150)
}

func TestAppendDoesNotAllocate(t *testing.T) {
	b := newRig(t, 1<<20)
	r, spans := newRecord(0, 0, 1, 1, 100)
	batch := func() {
		r.Index++
		if _, ok := b.Append(r, spans); !ok {
			t.Fatal("refused")
		}
	}
	for range 1000 {
		batch()
	}
	b.queue.Drain()
	if n := testing.AllocsPerRun(900, batch); n != 0 {
		t.Fatalf("%v allocations per Append", n)
	}
}

func TestAFailedWriteIsFinal(t *testing.T) {
	b := newRig(t, 1<<20)
	b.fill(1, 1, 100)
	durable := b.Durable()
	b.disk.FailAfter(1)
	b.submit(2, 1, 100)
	b.submit(3, 1, 100)
	b.queue.Drain()
	_, ok := b.Append(newRecord(0, 4, 1, 4, 100))
	if ok || b.Durable() != durable || !errors.Is(b.Err(), syscall.EIO) || !errors.Is(b.Sync(), syscall.EIO) {
		t.Fatalf("after a failure: appended %v, durable %d (was %d), %v", ok, b.Durable(), durable, b.Err())
	}
}

func TestAFullDiskStallsUntilThereIsSpace(t *testing.T) {
	for name, free := range map[string]func(*rig){
		"freed by the operator": func(b *rig) { b.disk.SetCapacity(0) },
		"freed by a trim":       func(b *rig) { b.Trim([]uint64{23, 0}, 1) },
	} {
		t.Run(name, func(t *testing.T) {
			b := newRig(t, 64<<10)
			b.disk.SetCapacity(b.disk.Used())
			b.fill(1, 23, 100)
			b.wantRecovery(false, 0)
			b.queue.Drain()
			_, ok := b.Append(newRecord(0, 24, 1, 1, 100))
			if err := b.Stalled(); ok || b.Err() != nil || !errors.Is(err, syscall.ENOSPC) || !strings.Contains(err.Error(), b.cfg.Dir) {
				t.Fatalf("on a full disk: appended %v, stalled by %v, failed with %v", ok, err, b.Err())
			}
			free(b)
			for range retryEvery {
				b.Submit()
				b.queue.Drain()
			}
			b.must(b.Stalled())
			b.fill(24, 24, 100)
		})
	}
}

func TestTrimKeepsWhatAnyLogNeeds(t *testing.T) {
	b := newRig(t, 64<<10)
	b.fill(1, 15, 100)
	b.Append(newRecord(1, 1, 1, 1, 100))
	b.fill(16, 40, 100)
	b.Trim([]uint64{40, 1}, b.Size())
	b.wantBounds(1, 40)
	b.Trim([]uint64{40, 0}, 0)
	b.wantBounds(12, 40)
	b.Trim([]uint64{40, 1}, 0)
	b.queue.Drain()
	b.wantBounds(0, 0)
	if files := b.disk.Paths(""); len(files) != 2 {
		t.Fatalf("%v remain, want the current file and the spare", files)
	}
	b.wantRecovery(false, 0)
	b.wantBounds(0, 0)
}

// Under steady writes the current file always has a record that is still needed.
func TestTrimmingEverythingMakesProgressUnderSteadyWrites(t *testing.T) {
	b := newRig(t, 1<<20)
	b.fill(1, 5, 100)
	b.Trim([]uint64{4, 0}, 0)
	b.queue.Drain()
	b.wantBounds(1, 5)
	b.fill(6, 10, 100)
	b.Trim([]uint64{9, 0}, 0)
	b.queue.Drain()
	b.wantBounds(6, 10)
}

func TestScrubFindsDamageAndMendCuresIt(t *testing.T) {
	b := newRig(t, 1<<20)
	b.fill(1, 1, 100)
	bad := b.submit(2, 1, 2*maxPart+5)
	b.fill(3, 4, 100)
	path, from, _ := b.locate(2)
	b.disk.FlipBit(path, int64(from+maxPart+20000)*8)
	b.disk.FlipBit(path, 200)

	paced := 0
	damaged, n, err := b.Scrub(func(n int) error { paced += n; return nil })
	if err != nil || !slices.Equal(damaged, []flash.Record{bad}) || n < 2*maxPart || int64(paced) != n || b.Mended() != 1 {
		t.Fatalf("scrub of %d bytes (%d paced) found %v, mended %d: %v", n, paced, damaged, b.Mended(), err)
	}
	b.Mend(bad, payloadOf(bad))
	b.must(b.Sync())
	if damaged, _, err := b.Scrub(nil); err != nil || len(damaged) > 0 {
		t.Fatalf("after Mend, scrub found %v, %v", damaged, err)
	}
	b.wantRecovery(false, 0)
	b.wantBounds(1, 4)

	if _, _, err := b.Scrub(func(int) error { return os.ErrDeadlineExceeded }); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("pace did not stop the scrub: %v", err)
	}
	b.zero(b.locate(3))
	if _, _, err := b.Scrub(nil); !errors.Is(err, host.ErrDamaged) {
		t.Fatalf("scrub of a destroyed segment: %v", err)
	}
}

func TestAPayloadThatArrivesDamagedIsNotTakenForTorn(t *testing.T) {
	b := newRig(t, 1<<20)
	r, spans := newRecord(0, 1, 1, 1, 100)
	r.Sum++
	b.Append(r, spans)
	b.Submit()
	b.queue.Drain()
	b.wantRecovery(false, 1)
}

// Lanes append, read, trim and scrub at once, on real files and threads.
func TestRealFiles(t *testing.T) {
	for name, parent := range map[string]string{"disk": "", "tmpfs": "/dev/shm"} {
		t.Run(name, func(t *testing.T) {
			dir, err := os.MkdirTemp(parent, "flashlog-test") // it must be on tmpfs
			if err != nil {
				t.Fatal(err)
			}
			defer func() { _ = os.RemoveAll(dir) }()
			testRealFiles(t, dir)
		})
	}
}

func testRealFiles(t *testing.T, dir string) {
	const records, kept = 400, 50
	var jobs oshost.Jobs
	var wake [testLogs]chan struct{}
	for log := range wake {
		wake[log] = make(chan struct{}, 1)
	}
	b := &rig{TB: t, cfg: flash.Config{FS: oshost.FS, Dir: dir, Runner: &jobs, Logs: testLogs, FileSize: 1 << 20, Notify: func() {
		for _, c := range wake {
			select {
			case c <- struct{}{}:
			default:
			}
		}
	}}}
	b.must(Create(b.cfg))
	l, _, err := Open(b.cfg)
	b.must(err)
	check := func(l flash.Log, log int, index uint64) {
		if r, payload, err := l.Read(log, index); !errors.Is(err, flash.ErrTrimmed) && (err != nil || r.Index != index || !bytes.Equal(payload, payloadOf(r))) {
			t.Errorf("log %d, index %d: %+v, %v", log, index, r, err)
		}
	}
	lane := func(log int) {
		for index := uint64(1); index <= records && l.Err() == nil; index++ {
			r, spans := newRecord(log, index, 1, index, []int{int(index * 997 % 20000), maxPayload}[index%100/99])
			ticket, ok := l.Append(r, spans)
			for ; !ok && l.Err() == nil; ticket, ok = l.Append(r, spans) {
				<-wake[log]
			}
			for l.Submit(); index%20 == 0 && l.Durable() < ticket && l.Err() == nil; {
				<-wake[log]
			}
			check(l, log, index-min(index-1, index%70))
			if log == 0 && index%kept == 0 {
				l.Trim([]uint64{index - kept, index - kept}, 1)
			} else if index%kept == 0 {
				if damaged, _, err := l.Scrub(nil); err != nil || len(damaged) > 0 {
					t.Errorf("scrub found %v, %v", damaged, err)
				}
			}
		}
	}
	var lanes sync.WaitGroup
	for log := range testLogs {
		lanes.Go(func() { lane(log) })
	}
	lanes.Wait()
	b.must(errors.Join(l.Err(), l.Close()))
	jobs.Wait()

	l, found, err := Open(b.cfg)
	b.must(err)
	for log := range testLogs {
		first, last := l.Bounds(log)
		if found.Lost || len(found.Damaged) > 0 || found.Mended > 0 || found.Commit[log] != records || first > records-kept+1 || last != records {
			t.Errorf("log %d holds %d..%d after %+v", log, first, last, found)
		}
		for index := first; index <= last; index++ {
			check(l, log, index)
		}
	}
	b.must(l.Close())
	jobs.Wait()
}

// countingFS counts the bytes written through it.
type countingFS struct {
	host.FS
	written *int
}

type countingFile struct {
	host.File
	written *int
}

func (c countingFS) Create(path string) (host.File, error) {
	f, err := c.FS.Create(path)
	return countingFile{f, c.written}, err
}

func (f countingFile) WriteAt(p []byte, off int64) (int, error) {
	*f.written += len(p)
	return f.File.WriteAt(p, off)
}

func TestLargeWritesAreSparedTheZerosOfNewFiles(t *testing.T) {
	const records, size = 200, 100_000
	written := 0
	jobs := &host.Queue{}
	b := &rig{TB: t, cfg: flash.Config{FS: countingFS{oshost.FS, &written}, Dir: t.TempDir(), Runner: jobs, Logs: testLogs, FileSize: 1 << 20}}
	b.must(Create(b.cfg))
	l, _, err := Open(b.cfg)
	b.must(err)
	for index := uint64(1); index <= records; index++ {
		r, spans := newRecord(0, index, 1, index, size)
		if _, ok := l.Append(r, spans); !ok {
			t.Fatalf("no room for record %d", index)
		}
		l.Submit()
		jobs.Drain()
	}
	b.must(l.Close())
	if written > records*size*5/4 {
		t.Errorf("%d bytes were written for %d", written, records*size)
	}
	l, found, err := Open(b.cfg)
	b.must(err)
	if r, payload, err := l.Read(0, records); found.Lost || err != nil || !bytes.Equal(payload, payloadOf(r)) {
		t.Errorf("after reopening: lost %v, %v", found.Lost, err)
	}
	b.must(l.Close())
}
