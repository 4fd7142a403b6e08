package flashlog

import (
	"bytes"
	"errors"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/flash"
)

// watchedFile counts reads, and fails those that touch the byte at bad, unless that is 0.
type watchedFile struct {
	host.File
	reads *int
	bad   int64
}

func (f watchedFile) ReadAt(p []byte, off int64) (int, error) {
	if *f.reads++; f.bad != 0 && off <= f.bad && f.bad < off+int64(len(p)) {
		return 0, syscall.EIO
	}
	return f.File.ReadAt(p, off)
}

func (b *rig) wantRun(from, to uint64, limit, count int, want error) {
	b.Helper()
	records, payloads, err := b.ReadRun(0, from, to, limit)
	if len(records) != count || !errors.Is(err, want) {
		b.Fatalf("the run from %d has %d records and ends with %v, want %d and %v", from, len(records), err, count, want)
	}
	for i, r := range records {
		if live, _ := b.Lookup(0, from+uint64(i)); r != live || !bytes.Equal(payloads[i], payloadOf(r)) {
			b.Fatalf("record %d of the run from %d is %+v, want %+v with its payload", i, from, r, live)
		}
	}
}

func TestARunTakesFewReadsWhereverItsRecordsLie(t *testing.T) {
	b := newRig(t, 2<<20)
	b.fill(1, 300, 100)
	b.fill(301, 302, 2*maxPart+5)
	b.fill(303, 700, 5000)
	mended, _ := b.Lookup(0, 200)
	b.Mend(mended, payloadOf(mended))
	b.must(b.Sync())
	b.submit(701, 1, 100) // still in memory
	reads := 0
	for _, f := range b.files {
		f.handle = watchedFile{File: f.handle, reads: &reads}
	}
	b.wantRun(1, 702, 1<<30, 701, nil)
	if reads > 20 {
		t.Errorf("%d reads of the disk for 701 records", reads)
	}
	b.wantRun(1, 702, 950, 10, nil)
	b.wantRun(690, 710, 1<<30, 12, flash.ErrTrimmed)
}

func TestARunEndsAtTheRecordThatIsBad(t *testing.T) {
	b := newRig(t, 1<<20)
	b.fill(1, 40, 1000)
	path, from, _ := b.locate(10)
	b.disk.FlipBit(path, int64(from+700)*8)
	b.wantRun(1, 41, 1<<30, 9, host.ErrDamaged)

	_, from, _ = b.locate(30)
	b.files[0].handle = watchedFile{File: b.files[0].handle, reads: new(int), bad: int64(from)}
	b.wantRun(11, 41, 1<<30, 19, syscall.EIO)
}
