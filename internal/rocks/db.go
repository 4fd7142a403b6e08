// Package rocks declares the types that the rocksdb and repair packages take and return. Those two
// can be imported by other modules, so keeping their types here lets the types change without
// breaking a released API. It holds no state and runs nothing.
package rocks

import (
	"context"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
)

// Config says which DB to open.
type Config struct {
	Dir string
	// MemoryBudget covers memtables, indexes, filters and cached blocks. Zero is 256 MiB.
	MemoryBudget int64
	// Pool, if set, makes that one budget for all the stores that are opened with it.
	Pool *Pool
	// Damaged, if set, is called for all damage that a read or a compaction meets. Changed, if set, is
	// called after table files come or go. Both may run on RocksDB's threads, and must neither block nor
	// use the DB.
	Damaged func(*Damage)
	Changed func()
	// BeforeTable, if set, is called on such a thread before each table file is begun, and
	// so before any write becomes durable. It may block. If it fails, so does the DB.
	BeforeTable func() error
}

// Pool names a set of stores that share a block cache, a budget for memtables and RocksDB's threads.
// Only its address matters.
type Pool struct{ _ byte }

// DB is a store in RocksDB. After a failed write, flush or compaction, other than
// by damage, every later write fails too. A checkpoint shares table files by hard
// links where it can. Close waits for calls in progress and flushes; later calls,
// also on snapshots, fail with fs.ErrClosed.
type DB interface {
	store.Store
	Share
	// Tables lists the files that make up the present state.
	Tables() ([]Table, error)
	// RewriteTable lets rewrite change or replace a table's file, if it is still in
	// use. Snapshots and scans that began earlier lose the given ranges.
	RewriteTable(name string, ranges []store.Range, rewrite func(path string) error) error
	// AllowBacklog says whether writes go on however far compaction falls behind.
	// They must while damage holds compaction up, or its repair could never be applied.
	AllowBacklog(allow bool) error
	// Compact rewrites every table, which is how tests prove that no damage is left.
	Compact() error
}

// Share is for a store that holds one shard. The keys that the shard has given away are deleted, but
// stay in its tables until those are compacted.
type Share interface {
	// SizeWithin estimates the bytes of the streams, and of the keys in a range.
	SizeWithin(keys store.Range) int64
	// PurgeOutside has the keys' tables compacted, if enough of them lies outside a range. It waits for that.
	PurgeOutside(ctx context.Context, keys store.Range)
}

// Table describes one of a DB's SST files.
type Table struct {
	Name     string
	Size     int64
	Smallest []byte // its first key
}

// Damage is an error about stored bytes that fail their checksum.
type Damage struct {
	Table      string // the file's name, if RocksDB gave it
	Offset     int64  // of the block, or -1
	Compaction bool   // met by a compaction, which cannot finish until it is repaired
	Message    string // RocksDB's own
}

func (d *Damage) Error() string { return "rocksdb: " + d.Message }

// Unwrap makes a Damage match host.ErrDamaged.
func (d *Damage) Unwrap() error { return host.ErrDamaged }

// Foreign is another program's RocksDB database, opened without changing it.
type Foreign interface {
	// Each visits every pair in key order, until visit returns false. The slices
	// are valid only during the visit.
	Each(visit func(key, value []byte) bool) error
	Close()
}
