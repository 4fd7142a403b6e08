package backup

import (
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/rocksdb"
)

// joinMemory is RocksDB's budget while it takes the rows of any number of shards.
const joinMemory = 128 << 20

// Join makes dir a closed RocksDB with the rows that fill adds, in place of whatever it held.
func Join(dir string, fill func(add func(*state.Rows) error) error) ([]control.File, error) {
	if err := os.RemoveAll(dir); err != nil {
		return nil, err
	}
	if err := rocksdb.Create(rocks.Config{Dir: dir, MemoryBudget: joinMemory}); err != nil {
		return nil, err
	}
	err := change(dir, func(s store.Store) error {
		joiner := state.NewJoiner(s)
		if err := fill(joiner.Add); err != nil {
			return err
		}
		return joiner.Finish()
	})
	if err != nil {
		return nil, err
	}
	return describeStore(dir)
}

// change opens a RocksDB for use, and leaves it closed and durable.
func change(dir string, use func(store.Store) error) error {
	db, err := rocksdb.Open(rocks.Config{Dir: dir, MemoryBudget: joinMemory})
	if err != nil {
		return err
	}
	if err := errors.Join(use(db), db.Close()); err != nil {
		return err
	}
	return settleFiles(dir)
}

// settleFiles removes what a stock tool would rewrite on opening the store, and syncs the rest.
func settleFiles(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if strings.HasPrefix(entry.Name(), "LOG") || entry.Name() == "LOCK" {
			err = errors.Join(err, os.Remove(path))
		} else if f, failure := os.Open(path); failure != nil {
			err = errors.Join(err, failure)
		} else {
			err = errors.Join(err, f.Sync(), f.Close())
		}
	}
	return errors.Join(err, durable.SyncDir(dir))
}
