// Package flashlog is the second level of the log: checksummed records in
// preallocated files, shared by all logs so that one synchronous write serves
// them all. It starts no goroutines and reads no clock.
package flashlog

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/nvm"
)

// Config says where a flashlog is and whose.
type Config struct {
	FS      host.FS
	Dir     string
	Runner  host.Runner
	Cluster uint64
	Replica uint16
	Logs    int
	// FileSize is the size of each file, at least 32 KiB. Zero means 16 MiB.
	FileSize int64
	// Notify, if set, is called from any thread after a write or the preparation
	// of a file has completed or failed.
	Notify func()
}

// Record is the identity of an entry.
type Record struct {
	Log                 int
	Index, Term, Commit uint64
	// Sum is the CRC32C that the payload should have, and Size its length.
	Sum, Size uint32
	Flags     uint8
}

var (
	// ErrTrimmed reports a record that is not, or no longer, in the flashlog.
	ErrTrimmed = errors.New("record is not in the flashlog")
	errClosed  = errors.New("flashlog is closed")
)

// Log is an open flashlog. It is safe for concurrent use. Only Read, Scrub, Sync
// and Close touch the disk on the caller's thread.
type Log struct {
	cfg   Config
	nonce uint64

	durable atomic.Uint64
	failure atomic.Pointer[error]
	stall   atomic.Pointer[error]
	// unsubmitted spares Submit the lock when there is nothing to do.
	unsubmitted atomic.Bool

	mu      sync.Mutex
	settled sync.Cond // a write or a chore has ended
	catalog
	writer
	keeper
	closed bool
	mended int

	// headers keeps Scrub from mending a file that is being recycled.
	headers sync.Mutex
}

// Append copies a record into a segment and returns a ticket for Durable.
// Tickets never decrease, and records may share one. It returns false if all 32
// segments are in flight, no file is ready, or a write has failed.
//
// The record supersedes any of its index and all after it; one that leaves a
// gap supersedes the whole log. Size is taken from the payload, which is at most
// 576,000 bytes. Sum is stored as given.
func (l *Log) Append(r Record, payload []nvm.Span) (ticket uint64, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.add(item{Record: r, kind: kindAppend}, payload)
}

// Mend stores a good copy of a live record, and supersedes nothing. It has no
// effect unless the live record of that index has r's term.
func (l *Log) Mend(r Record, payload []byte) (ticket uint64, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.add(item{Record: r, kind: kindMend}, []nvm.Span{{Data: payload}})
}

// Reset forgets every record of a log.
func (l *Log) Reset(log int) (ticket uint64, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.add(item{Record: Record{Log: log}, kind: kindReset}, nil)
}

// Submit starts writing whatever waits: at once if the device is nearly idle,
// and otherwise, with all that has joined it, when a write completes.
func (l *Log) Submit() {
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

// Seal follows the last record with an empty segment that proves it was whole,
// so that not even the loss of its sectors can pass for a torn write. It does
// nothing if the tail is sealed.
func (l *Log) Seal() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.seal()
}

func (l *Log) seal() {
	l.held, l.submitted, l.sealing = false, l.open != nil, true
	l.advance(nil)
}

// Durable returns a ticket such that it and all below it are on the device.
func (l *Log) Durable() uint64 { return l.durable.Load() }

// Sync writes and seals everything on the caller's thread, and prepares a file
// if Append was refused for want of one. It needs no progress from the Runner.
func (l *Log) Sync() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.drain(); err != nil {
		return err
	}
	if l.blocked || len(l.retired) > 0 {
		l.finishChores()
	}
	if l.blocked {
		return l.Stalled()
	}
	return l.drain()
}

// Err returns the first failed write. Nothing is written after one: the
// flashlog must be closed and recovered.
func (l *Log) Err() error { return load(&l.failure) }

// Stalled returns why the next file could not be prepared, usually a full disk.
// Later calls of Submit try again.
func (l *Log) Stalled() error { return load(&l.stall) }

func load(p *atomic.Pointer[error]) error {
	if err := p.Load(); err != nil {
		return *err
	}
	return nil
}

// Bounds returns a log's first and last index, or zeros if it is empty.
func (l *Log) Bounds(log int) (first, last uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if x := &l.logs[log]; x.count > 0 {
		return x.first, x.last()
	}
	return 0, 0
}

// Lookup returns a live record's identity from memory, durable or not.
func (l *Log) Lookup(log int, index uint64) (Record, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if s := l.logs[log].at(index); s != nil {
		return s.record(log, index), true
	}
	return Record{}, false
}

// Size returns the bytes in use in the files that have not been trimmed.
func (l *Log) Size() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.size()
}

func (l *Log) size() (bytes int64) {
	for _, f := range l.files {
		bytes += int64(f.next) * pageSize
	}
	return bytes
}

// Mended counts the file headers that Scrub has mended.
func (l *Log) Mended() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.mended
}

// Close writes and seals what waits, unless a write has failed, and closes the
// files. Jobs that the Runner has yet to start will do nothing.
func (l *Log) Close() error {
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
	return errors.Join(err, l.closeFiles())
}

func (l *Log) closeFiles() (err error) {
	for _, files := range [][]*file{l.files, l.retired, {l.spare}} {
		for _, f := range files {
			if f != nil {
				err = errors.Join(err, f.handle.Close())
			}
		}
	}
	return err
}

func (c *Config) check() error {
	const maxLogs, maxFileSize = 255, 1 << 30
	if c.FileSize == 0 {
		c.FileSize = 16 << 20
	}
	if c.Notify == nil {
		c.Notify = func() {}
	}
	if c.Logs < 1 || c.Logs > maxLogs || c.FileSize < 0 || c.FileSize > maxFileSize {
		return fmt.Errorf("%d logs and files of %d bytes: the limits are %d logs and %d bytes", c.Logs, c.FileSize, maxLogs, maxFileSize)
	}
	return nil
}
