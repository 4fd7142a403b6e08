package rocks

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

// MenderConfig says which Mender to open.
type MenderConfig struct {
	Dir          string
	MemoryBudget int64 // as in Config
	Pool         *Pool // as in Config
	Cloned       bool  // Clone has just made it
	Off          bool  // find damage, but mend nothing and keep no spares
	Logger       *slog.Logger
	Counts       *Counts // optional; may be shared by successive stores
}

// Counts adds up what has been repaired.
type Counts struct {
	Blocks       atomic.Uint64 // data blocks and chunks
	Metadata     atomic.Uint64 // files mended from their spares, and the reverse
	BytesFetched atomic.Uint64 // keys and values of patches
}

// ErrHidden is what Scrub returns if a damaged block holds references to chunks, which it therefore
// could not check.
var ErrHidden = errors.New("some chunks cannot be checked until the damaged blocks of streams are repaired")

// Mender is a store in RocksDB that finds and mends damage to its own files.
//
// Get and Scan serve the execution of entries, which cannot wait for a later cut, so they first mend
// what they can without a peer. A snapshot's reads fail on damage until that is repaired. Checkpoint
// reads the whole copy; if that has damage which may yet be repaired, it removes the copy and fails
// with host.ErrDamaged.
type Mender interface {
	store.Store
	store.Upgrader
	Share
	// Clone is Checkpoint for a store that stays on this file system. It reads no data, so its time
	// hardly depends on the store's size. Damage is shared, and each store repairs its own.
	// There is one Feed at a time, which must be closed.
	Clone(dir string) (Feed, error)
	// AbortCheckpoints makes every Checkpoint, running or yet to come, fail without
	// reading on. It is for a store that is about to be closed.
	AbortCheckpoints()

	// Scrub checks every file. It mends metadata, and lists damaged data blocks and chunks for Repair.
	// It calls pace with the size of each stretch that it has read, so that the caller can limit the
	// rate, and stops if pace fails.
	Scrub(pace func(bytes int64) error) error
	// Size returns about how many bytes Scrub would read.
	Size() int64

	// Found receives after new damage is found, which Damaged or RebuildCause then shows.
	Found() <-chan struct{}
	// Damaged lists the blocks that wait for Repair, the lost ones last.
	Damaged() []Block
	// RebuildCause returns why the store must be rebuilt from another replica, or nil.
	RebuildCause() error

	// Repair mends some of the damaged blocks, at a cut that hold provides.
	Repair(ctx context.Context, hold func(context.Context) (Cut, error)) error
	// Supply makes a patch for a peer from a snapshot of this store. The patch is marked Damaged only if
	// this replica cannot mend the range alone. If the range has been repaired since the snapshot,
	// Supply fails, and the peer must ask again at a later cut.
	Supply(cut store.Reader, r store.Range) (Patch, error)
}

// Feed keeps the batches that a store is given after a Clone, for the clone.
type Feed interface {
	// Drain writes them to the clone, which then has all that its origin had at the call. It returns
	// their size. It fails for good once too many have waited.
	Drain(to store.Store) (bytes int, err error)
	// Close may be called twice.
	Close()
}

// Block is a damaged data block, or a damaged chunk in a chunk file.
type Block struct {
	Table string // the file's name
	Chunk bool
	Range store.Range // includes every key that it held
	Lost  bool        // when last asked, no replica had a good copy of Range
}

// Cut is a point in the logs at which the store is being held: it has every
// earlier write, and gets no later one until Resume.
type Cut struct {
	Suppliers []Supplier // one for each other replica, at this cut
	Resume    func()
}

// A Supplier calls Supply on another replica.
type Supplier func(ctx context.Context, r store.Range) (Patch, error)

// Patch is everything that a replica holds at the start of a range.
type Patch struct {
	Pairs []Pair `json:"pairs"`
	// Complete says that the patch covers the whole range. Otherwise it covers the
	// range through its last pair, and ends at its size limit or, if Damaged, at damage.
	Complete bool `json:"complete"`
	Damaged  bool `json:"damaged"`
}

// Pair is a key and its value.
type Pair struct {
	Key   []byte `json:"k"`
	Value []byte `json:"v"`
}
