package backup

import (
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/rocksdb"
)

// joinMemory is RocksDB's budget while it takes the rows of any number of shards.
const joinMemory = 128 << 20

// Join makes dir a closed RocksDB with the rows that fill adds, in place of whatever it held.
func Join(dir string, fill func(add func(*state.Rows) error) error) ([]control.File, error) {
	cfg := rocks.Config{Dir: dir, MemoryBudget: joinMemory}
	if err := os.RemoveAll(dir); err != nil {
		return nil, err
	}
	if err := rocksdb.Create(cfg); err != nil {
		return nil, err
	}
	db, err := rocksdb.Open(cfg)
	if err != nil {
		return nil, err
	}
	joiner := state.NewJoiner(db)
	if err = fill(joiner.Add); err == nil {
		err = joiner.Finish()
	}
	if err := errors.Join(err, db.Close()); err != nil {
		return nil, err
	}
	if err := settleFiles(dir); err != nil {
		return nil, err
	}
	return describeStore(dir)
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
