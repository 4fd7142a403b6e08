// Package flashlog keeps the Raft entries of a replica on disk, as checksummed records in
// preallocated files. All logs share the files, so that one synchronous write serves them all. It
// is the second tier of the log, behind the rings of package nvm.
//
// It owns the flashlog/ folder and an index of it in memory. Any thread may call it, under one
// lock that is released around disk I/O. Writes and the preparation of files run as jobs of a
// host.Runner; the package starts no goroutine and reads no clock.
//
// These always hold:
//
//   - The live records of a log have consecutive indexes.
//   - Segments become durable in order, so a durable ticket covers all earlier ones.
//   - A segment is written once. Rewriting it could tear records that were acknowledged.
//   - Recovery tells a write that a crash interrupted, which nobody relied on, from the loss of
//     one that was acknowledged. It drops the first and reports the second.
//
// Start with segment.go for the format, write.go for the write path and chain.go for recovery.
//
// The package exports only constructors. Their contract is package internal/flash, so only Eyewall
// itself can call them; programs embed a replica with package node.
package flashlog

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/nvm"
)

var errClosed = errors.New("flashlog is closed")

// flashLog implements flash.Log, where its methods are described.
type flashLog struct {
	dir   folder
	nonce uint64 // random for each run, and the source of the segments' stamps

	durable atomic.Uint64
	failure atomic.Pointer[error]
	stall   atomic.Pointer[error]
	// unsubmitted spares Submit the lock when there is nothing to do.
	unsubmitted atomic.Bool

	mu      sync.Mutex
	settled sync.Cond // signalled when a write or a maintenance job ends
	catalog
	writer
	maintenance
	closed bool
	mended int

	// headers keeps Scrub from mending a file that is being recycled, which would put the file's
	// old number back.
	headers sync.Mutex
}

func (l *flashLog) Append(r flash.Record, payload []nvm.Span) (ticket uint64, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.add(item{Record: r, kind: kindAppend}, payload)
}

func (l *flashLog) Mend(r flash.Record, payload []byte) (ticket uint64, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.add(item{Record: r, kind: kindMend}, []nvm.Span{{Data: payload}})
}

func (l *flashLog) Reset(log int) (ticket uint64, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.add(item{Record: flash.Record{Log: log}, kind: kindReset}, nil)
}

func (l *flashLog) Submit() {
	if !l.unsubmitted.Load() && l.stall.Load() == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unsubmitted.Store(false)
	l.held, l.submitted = false, l.open != nil
	l.retryStalled()
	l.advance(nil)
}

func (l *flashLog) Seal() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.seal()
}

func (l *flashLog) seal() {
	l.held, l.submitted, l.sealing = false, l.open != nil, true
	l.advance(nil)
}

func (l *flashLog) Durable() uint64 { return l.durable.Load() }

func (l *flashLog) Sync() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.drain(); err != nil {
		return err
	}
	if l.blocked || len(l.retired) > 0 {
		l.finishMaintenance()
	}
	if l.blocked {
		return l.Stalled()
	}
	return l.drain()
}

func (l *flashLog) Err() error { return load(&l.failure) }

func (l *flashLog) Stalled() error { return load(&l.stall) }

func load(p *atomic.Pointer[error]) error {
	if err := p.Load(); err != nil {
		return *err
	}
	return nil
}

func (l *flashLog) Bounds(log int) (first, last uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if x := &l.logs[log]; x.count > 0 {
		return x.first, x.last()
	}
	return 0, 0
}

func (l *flashLog) Lookup(log int, index uint64) (flash.Record, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if s := l.logs[log].at(index); s != nil {
		return s.record(log, index), true
	}
	return flash.Record{}, false
}

func (l *flashLog) Size() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.size()
}

func (l *flashLog) size() (bytes int64) {
	for _, f := range l.files {
		bytes += int64(f.next) * pageSize
	}
	return bytes
}

func (l *flashLog) Mended() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.mended
}

func (l *flashLog) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil
	}
	var err error
	if !l.held && l.Err() == nil {
		err = l.drain()
	}
	l.closed = true
	for l.writing > 0 || l.working {
		l.settled.Wait()
	}
	err = errors.Join(err, l.closeFiles())
	if l.held && l.restartedIn != nil {
		// Nothing was written after the loss, so leave the folder as it was. If the operator put
		// back only some of the lost files, this one could pass for one of the others.
		err = errors.Join(err, l.dir.discard(l.restartedIn.number))
	}
	return err
}

func (l *flashLog) closeFiles() (err error) {
	for _, files := range [][]*file{l.files, l.retired, {l.spare}} {
		for _, f := range files {
			if f != nil {
				err = errors.Join(err, f.handle.Close())
			}
		}
	}
	return err
}
