// Package flash is the contract of the flashlog, which package flashlog implements. It is internal
// so that it can change from release to release.
//
// The flashlog stores the Raft entries of all logs on disk, each as one record. Lanes append to it
// and never wait: they get a ticket, and the entry is durable once Durable has reached that ticket.
package flash

import (
	"errors"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/nvm"
)

// ErrTrimmed reports a record that is not, or no longer, in the flashlog.
var ErrTrimmed = errors.New("record is not in the flashlog")

// Config says where a flashlog is and which replica owns it.
type Config struct {
	FS      host.FS
	Dir     string
	Runner  host.Runner
	Cluster uint64
	Replica uint16
	Logs    int
	// FileSize is the size of each file, rounded up to at least 32 KiB. Zero means 16 MiB.
	FileSize int64
	// Notify, if set, is called from any thread after a write or the preparation
	// of a file has completed or failed.
	Notify func()
}

// Record identifies a stored entry. A record is live until it is trimmed or a later append supersedes it.
type Record struct {
	Log                 int
	Index, Term, Commit uint64
	// Sum is the CRC32C that the payload should have, and Size its length.
	Sum, Size uint32
	Flags     uint8
}

// Recovery is what opening a flashlog found.
type Recovery struct {
	// Lost says that acknowledged records are gone or cannot be identified. What remains of each
	// log is consecutive, but may start late or end early.
	//
	// The next write marks the loss as known, and later opens do not report it. So record it
	// durably before calling Append, Mend, Reset, Submit, Seal, Sync or Trim. Otherwise a crash
	// would leave a replica that votes as if it had lost nothing.
	Lost bool
	// Damaged are the live records whose payloads fail their sums.
	Damaged []Record
	// Flagged are the live records with Flags set.
	Flagged []Record
	// Commit is the highest Commit that each log's records carry.
	Commit []uint64
	// Mended counts the bad copies of headers for which the other copy was used.
	Mended int
}

// Log is an open flashlog. It is safe for concurrent use. Only Read, Scrub, Sync
// and Close touch the disk on the caller's thread.
type Log interface {
	// Append copies a record into a segment and returns a ticket for Durable.
	// Tickets never decrease, and records may share one. It returns false if all 32
	// segments are in flight, no file is ready, or a write has failed.
	//
	// The record supersedes any of its index and all after it; one that leaves a
	// gap supersedes the whole log. Size is taken from the payload, which is at most
	// 576,000 bytes. Sum is stored as given.
	Append(r Record, payload []nvm.Span) (ticket uint64, ok bool)
	// Mend stores a good copy of a live record, and supersedes nothing. It has no
	// effect unless the live record of that index has r's term.
	Mend(r Record, payload []byte) (ticket uint64, ok bool)
	// Reset forgets every record of a log.
	Reset(log int) (ticket uint64, ok bool)

	// Submit starts writing the appended records. If the device is busy the write starts when an
	// earlier one completes, and also takes what was appended meanwhile.
	Submit()
	// Seal writes an empty segment after the last record, as proof that the record reached the
	// device. Without one, recovery could take the later loss of its sectors for a write that a
	// crash interrupted, and drop it silently. Seal does nothing if the tail is already sealed.
	Seal()
	// Sync writes and seals everything, and prepares a file if Append was refused
	// for want of one. It needs no progress from the Runner.
	Sync() error
	// Durable returns a ticket such that it and all below it are on the device.
	Durable() uint64

	// Bounds returns a log's first and last index, or zeros if it is empty.
	Bounds(log int) (first, last uint64)
	// Lookup returns a live record's identity from memory, durable or not.
	Lookup(log int, index uint64) (Record, bool)
	// Read returns a live record, or ErrTrimmed. If the payload fails its Sum, Read
	// returns it as found, with an error that matches host.ErrDamaged.
	Read(log int, index uint64) (Record, []byte, error)
	// ReadRun reads the records in [from, to) with few reads of the disk, and stops once their
	// payloads come to limit bytes. An error is what Read gives for the first that it leaves out.
	ReadRun(log int, from, to uint64, limit int) ([]Record, [][]byte, error)

	// Size returns the bytes in use in the files that have not been trimmed.
	Size() int64
	// Trim drops the oldest files while Size exceeds keep, as long as their live
	// records are all at or below through[log]. With keep 0 that includes the
	// current file, and the space goes back to the file system. If that file is
	// still needed, writing moves on from it, so that the next Trim can drop it.
	Trim(through []uint64, keep int64)

	// Scrub reads every durable segment and returns the live records that are
	// damaged. It mends file headers. pace, if set, is told of each read and can
	// end the scrub with an error.
	//
	// A segment's own headers are never rewritten, since they share pages with
	// acknowledged records. If both copies are bad or a file is missing, the next
	// recovery would report a loss unless that file is trimmed first; Scrub then
	// finishes its round and returns an error that matches host.ErrDamaged.
	Scrub(pace func(bytes int) error) (damaged []Record, bytes int64, err error)
	// Mended counts the file headers that Scrub has mended.
	Mended() int

	// Stalled returns why the next file could not be prepared, usually a full disk.
	// Later calls of Submit try again.
	Stalled() error
	// Err returns the first failed write. Nothing is written after one: the
	// flashlog must be closed and recovered.
	Err() error
	// Close writes and seals what waits, unless a write has failed, and closes the
	// files. Jobs that the Runner has yet to start will do nothing.
	Close() error
}
