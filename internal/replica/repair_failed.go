package replica

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"

	"github.com/eyewall-io/eyewall/internal/apply"
	"github.com/eyewall-io/eyewall/internal/durable"
	"github.com/eyewall-io/eyewall/internal/host"
)

// The file is one failedFrame. Its body, oldest read first:
//
//	cluster u64 | { log u32 | index u64 | ordinal u32 }...
const (
	failedName     = "failed-reads"
	failedEnvelope = 16 // the frame's own bytes
	failedHeader   = 8
	failedRecord   = 16
	// maxFailed reads fit in a frame. Older ones are left to the floor.
	maxFailed = 4000
)

var failedFrame = host.Frame{Magic: "EWFAILED", Version: 1}

// failedReads is the reads of execution that no replica could make. The log does
// not record that their commands failed, so a replay into a healthy store would
// apply them. With this list it fails them again.
type failedReads struct {
	path    string
	cluster uint64

	mu    sync.Mutex
	reads []recallRequest
}

// load leaves the list empty if it fails.
func (f *failedReads) load(logs int) error {
	data, err := os.ReadFile(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if f.reads, err = f.decode(data, logs); err != nil {
		return fmt.Errorf("%s: %w", f.path, err)
	}
	return nil
}

func (f *failedReads) decode(data []byte, logs int) (reads []recallRequest, _ error) {
	le := binary.LittleEndian
	body, err := failedFrame.Get(data)
	switch {
	case err != nil:
		return nil, err
	case len(body) < failedHeader:
		return nil, host.ErrDamaged
	case le.Uint64(body) != f.cluster:
		return nil, host.ErrForeign
	}
	for p := range slices.Chunk(body[failedHeader:], failedRecord) {
		if len(p) < failedRecord || le.Uint32(p) >= uint32(logs) {
			return nil, host.ErrDamaged
		}
		reads = append(reads, recallRequest{int(le.Uint32(p)), le.Uint64(p[4:]), int(le.Uint32(p[12:]))})
	}
	return reads, nil
}

// add makes a read's failure durable. If it cannot, this process still remembers.
func (f *failedReads) add(read recallRequest) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.reads) >= maxFailed {
		f.reads = slices.Delete(f.reads, 0, 1)
	}
	f.reads = append(f.reads, read)
	le := binary.LittleEndian
	body := le.AppendUint64(nil, f.cluster)
	for _, r := range f.reads {
		body = le.AppendUint32(le.AppendUint64(le.AppendUint32(body, uint32(r.Log)), r.Index), uint32(r.Ordinal))
	}
	data := make([]byte, failedEnvelope+len(body))
	failedFrame.Put(data, body)
	return durable.WriteFile(f.path, data)
}

func (f *failedReads) has(read recallRequest) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Contains(f.reads, read)
}

// recall stands in for the peers of a replica that has none left.
func (f *failedReads) recall(log int, index uint64, ordinal int) (value []byte, found bool, err error) {
	if f.has(recallRequest{log, index, ordinal}) {
		return nil, false, errNoGoodCopy
	}
	return nil, false, errors.New("there is no peer to ask")
}

// waive keeps execution from making the reads itself.
func (f *failedReads) waive(a *apply.Applier) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, read := range f.reads {
		if read.Index > a.Executed(read.Log) {
			a.Waive(read.Log, read.Index, read.Ordinal)
		}
	}
}

// impose comes before a run's lanes start. It also has the run finish any trim that was cut short.
func (f *failedReads) impose(next *run) {
	f.waive(next.engine.Applier())
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, read := range f.reads {
		next.floor.raise(read.Log, read.Index)
	}
}
