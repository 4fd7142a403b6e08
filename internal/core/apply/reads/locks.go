package reads

import (
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/shard/locks"
)

// Locks gives a job the table of locks that goes with its snapshot of the store. With a later table,
// it could read a key as it was before a transaction that has committed.
type Locks struct {
	// tables has the newest table, and the one before it: the store has one of the two.
	tables atomic.Pointer[[2]locks.Table]
}

// Publish must come before the write of the batch that a table goes with. One thread at a time may call it.
func (l *Locks) Publish(table locks.Table) {
	if old := l.tables.Load(); old == nil {
		l.tables.Store(&[2]locks.Table{table, table})
	} else if old[0].Version != table.Version || old[1].Version != table.Version {
		l.tables.Store(&[2]locks.Table{table, old[0]})
	}
}

// at reports false if the store has moved on twice since it had that version.
func (l *Locks) at(version uint64) (locks.Table, bool) {
	if tables := l.tables.Load(); tables != nil {
		for _, table := range tables {
			if table.Version == version {
				return table, true
			}
		}
	}
	return locks.Table{}, version == 0 // nothing was ever locked
}
