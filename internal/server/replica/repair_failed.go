package replica

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// The file is one failedFrame. Its body, oldest read first:
//
//	cluster u64 | { log u32 | index u64 | ordinal u32 }...
const (
	failedName     = "failed-reads"
	failedEnvelope = 16 // the frame's own bytes
	failedHeader   = 8
	failedRecord   = 16
	// maxFailed is how many reads fit in a frame. Older ones are forgotten, and only the trim keeps them
	// from a replay; see trimTarget.
	maxFailed = 4000
)

var failedFrame = host.Frame{Magic: "EWFAILED", Version: 1}

// failedReads lists the reads, made to execute a command, for which no replica had a good copy. The
// log does not record that those commands failed, so a replay into a healthy store would apply them,
// and this replica would then differ from the others. With this list the replay fails them again.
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

// recall replaces Replica.recall during a salvage, when there is no peer to ask.
func (f *failedReads) recall(log int, index uint64, ordinal int) (value []byte, found bool, err error) {
	if f.has(recallRequest{log, index, ordinal}) {
		return nil, false, errNoGoodCopy
	}
	return nil, false, errors.New("there is no peer to ask")
}

// declareDamaged makes execution fail the listed reads, even if the store could now serve them.
func (f *failedReads) declareDamaged(a *apply.Applier) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, read := range f.reads {
		if read.Index > a.Executed(read.Log) {
			a.DeclareDamaged(read.Log, read.Index, read.Ordinal)
		}
	}
}

// applyTo must be called before a run's lanes start. It also has the run finish any trim that a crash
// interrupted.
func (f *failedReads) applyTo(next *run) {
	f.declareDamaged(next.engine.Applier())
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, read := range f.reads {
		next.trimTarget.raise(read.Log, read.Index)
	}
}
