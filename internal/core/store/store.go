// Package store is the contract of the ordered key-value store under the replicated state.
// RocksDB meets it on a real replica, and memstore in the simulator.
//
// It has no state of its own. A Store and its snapshots may be used by any thread and
// may block, so lanes leave them to jobs. A Batch, a Cover or a Sorter has one user at a time.
//
// Recovery relies on two rules: a batch is applied whole or not at all, and a crash loses
// only the latest batches. The applied indexes that a store holds then describe its data
// exactly, and replaying the logs from there repeats nothing and skips nothing.
package store

import "errors"

// Family is a column family.
type Family uint8

// The families. The numbers are stored.
const (
	Keys    Family = iota // users' keys, unprefixed
	Streams               // streams and their records
	Meta                  // applied positions, sessions and membership
	// Families is how many there are.
	Families
)

// String returns the family's name in messages.
func (f Family) String() string { return [Families]string{"keys", "streams", "meta"}[f] }

// ErrNotFound reports an absent key. Damage is host.ErrDamaged, never this, or a
// replica would execute as if the key were absent and differ from its peers.
var ErrNotFound = errors.New("key not found")

// Reader reads one state of a store. It is safe for concurrent use.
type Reader interface {
	// Get returns a copy of the key's value.
	Get(f Family, key []byte) ([]byte, error)
	// Scan visits the keys in [from, to) in order, until visit returns false. An
	// empty to is no bound. The slices are valid only during the visit.
	Scan(f Family, from, to []byte, visit func(key, value []byte) bool) error
}

// Snapshot is a state that later writes do not change.
type Snapshot interface {
	Reader
	Release()
}

// Store is safe for concurrent use. After a crash it holds a prefix of the
// batches written, which includes all those before the last Flush.
type Store interface {
	Reader
	// Write applies a batch atomically. The caller may then reuse the batch.
	Write(b *Batch) error
	Snapshot() Snapshot
	Flush() error
	// Checkpoint writes a copy that can be opened as a store to a new folder.
	Checkpoint(dir string) error
	Close() error
}

// Upgrader is a Store with formats that only a cluster at level 2 may use.
type Upgrader interface {
	// Upgrade allows them until the store is closed.
	Upgrade()
}
