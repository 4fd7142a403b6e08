// Package rocksdb keeps a replica's state in stock RocksDB. RocksDB's WAL is off, because the
// replicated log takes its place.
//
// The package owns the open database. Calls run on their callers' threads, and writes take turns.
// RocksDB's own threads flush and compact, and one goroutine compacts away trimmed records.
//
// All column families must be flushed together. The applied indexes are in one family and the data in
// others, so after a partial flush a restart would skip or repeat entries.
//
// Its functions use internal types, so it is for Eyewall itself; programs embed a replica with
// package node.
package rocksdb

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/linxGnu/grocksdb"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/rocksdb/internal/tombstone"
)

// database implements rocks.DB.
type database struct {
	config   rocks.Config
	options  *grocksdb.Options
	hooks    hooks
	db       *grocksdb.DB
	families []*grocksdb.ColumnFamilyHandle
	reading  *grocksdb.ReadOptions

	memtables memtables
	pool      *pool

	inUse   sync.RWMutex // read-locked around every use of db; see enter
	closed  bool
	writer  sync.Mutex // held by Write, and by Checkpoint to keep writes out
	linking sync.Mutex // keeps Checkpoint from linking a table that is being rewritten
	failure atomic.Pointer[error]
	era     atomic.Pointer[era]

	// writer guards these two.
	sorter     store.Sorter
	tombstones tombstone.Ledger
	// sealed says that RocksDB has started new memtables since tombstones was reset.
	sealed atomic.Bool
	// seals counts the times that it has.
	seals atomic.Uint64
	// backlogAllowed is what AllowBacklog was last told.
	backlogAllowed atomic.Bool

	trims       trims
	swept       swept
	stopPurging context.CancelFunc
	purging     sync.WaitGroup
}

var errClosed = fmt.Errorf("rocksdb: %w", fs.ErrClosed)

// Create makes an empty store in a folder that holds none.
func Create(c rocks.Config) error {
	if err := os.MkdirAll(c.Dir, 0o700); err != nil {
		return err
	}
	s, err := open(c, true, minManifestLimit)
	if err != nil {
		return err
	}
	return errors.Join(s.Close(), durable.SyncDir(filepath.Dir(c.Dir)))
}

// Open opens an existing store. A missing one is fs.ErrNotExist.
func Open(c rocks.Config) (rocks.DB, error) {
	// RocksDB would leave a folder and a lock file behind.
	if _, err := os.Stat(filepath.Join(c.Dir, "CURRENT")); err != nil {
		return nil, fmt.Errorf("no RocksDB store in %s: %w", c.Dir, err)
	}
	s, err := open(c, false, minManifestLimit)
	if err != nil {
		return nil, err
	}
	if limit := manifestLimitFor(s.db.GetLiveFilesMetaData()); limit > minManifestLimit {
		if err := s.Close(); err != nil {
			return nil, err
		}
		if s, err = open(c, false, limit); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func open(c rocks.Config, create bool, manifestLimit int64) (*database, error) {
	c.Dir = filepath.Clean(c.Dir)
	c.MemoryBudget = cmp.Or(c.MemoryBudget, defaultBudget)
	if c.MemoryBudget < minBudget {
		return nil, fmt.Errorf("RocksDB's memory budget is %d bytes; it must be at least %d MiB", c.MemoryBudget, minBudget>>20)
	}
	if c.Damaged == nil {
		c.Damaged = func(*rocks.Damage) {}
	}
	if c.Changed == nil {
		c.Changed = func() {}
	}
	options, err := newOptions(c.MemoryBudget, manifestLimit)
	if err != nil {
		return nil, fmt.Errorf("rocksdb options: %w", err)
	}
	options.SetCreateIfMissing(create)
	options.SetCreateIfMissingColumnFamilies(create)
	options.SetErrorIfExists(create)

	s := &database{config: c, options: options}
	s.era.Store(new(era))
	s.joinPool(options)
	s.hooks = attach(options, s)
	s.memtables.install(options, s.hooks)
	meta, err := metaOptions(options, c.MemoryBudget)
	if err == nil {
		s.db, s.families, err = grocksdb.OpenDbColumnFamilies(options, c.Dir, familyNames[:],
			[]*grocksdb.Options{options, options, meta})
		meta.Destroy()
	}
	if err != nil {
		options.Destroy()
		s.hooks.detach()
		s.leavePool()
		return nil, fmt.Errorf("opening %s: %w", c.Dir, classifyOpen(err))
	}
	s.reading = grocksdb.NewDefaultReadOptions()
	var ctx context.Context
	ctx, s.stopPurging = context.WithCancel(context.Background())
	s.trims.come, s.swept.come = make(chan struct{}, 1), make(chan struct{}, 1)
	s.pool.opened(s)
	s.purging.Go(func() { s.purgeAsNeeded(ctx) })
	s.purging.Go(func() { s.purgeExpired(ctx) })
	return s, nil
}

// classifyOpen tells a store that must be rebuilt from one that must be left alone.
func classifyOpen(err error) error {
	switch message := err.Error(); {
	case newerFormat.MatchString(message):
		return fmt.Errorf("%w: %w", host.ErrNewerFormat, err)
	case isDamage(err), incomplete.MatchString(message):
		return parseDamage(message, false)
	}
	return err
}

// enter keeps the store open until leave. It never waits, so a scan's visitor
// can use the store without deadlocking against Close.
func (s *database) enter() error {
	if !s.inUse.TryRLock() {
		return errClosed
	}
	if s.closed {
		s.leave()
		return errClosed
	}
	return nil
}

func (s *database) leave() { s.inUse.RUnlock() }

// change runs an operation that writes, unless an earlier one has failed.
func (s *database) change(operation func() error) error {
	if err := s.enter(); err != nil {
		return err
	}
	defer s.leave()
	if s.failure.Load() == nil {
		if err := operation(); err != nil {
			s.fail(err)
		}
	}
	if failure := s.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

func (s *database) fail(cause error) {
	err := fmt.Errorf("writing %s: %w", s.config.Dir, cause)
	s.failure.CompareAndSwap(nil, &err)
}

func (s *database) Checkpoint(dir string) error {
	if err := s.enter(); err != nil {
		return err
	}
	defer s.leave()
	// Most of the flushing happens here, while writes still go on.
	if err := s.Flush(); err != nil {
		return err
	}
	s.linking.Lock()
	defer s.linking.Unlock()
	// RocksDB 7.8 picks the families to flush before it stops writers, so a
	// concurrent batch could be captured in part.
	s.writer.Lock()
	defer s.writer.Unlock()
	checkpoint, err := s.db.NewCheckpoint()
	if err != nil {
		return err
	}
	defer checkpoint.Destroy()
	if err := checkpoint.CreateCheckpoint(dir, 0); err != nil {
		return fmt.Errorf("checkpoint to %s: %w", dir, err)
	}
	return nil
}

func (s *database) Compact() error {
	if err := s.enter(); err != nil {
		return err
	}
	defer s.leave()
	// RocksDB's own flush would cover one family only.
	s.writer.Lock()
	defer s.writer.Unlock()
	if err := s.Flush(); err != nil {
		return err
	}
	for _, f := range s.families {
		if err := compact(s.db, f); err != nil {
			return s.report(err)
		}
	}
	return nil
}

func (s *database) Close() error {
	s.stopPurging()
	s.purging.Wait()
	s.inUse.Lock()
	defer s.inUse.Unlock()
	if s.closed {
		return nil
	}
	s.closed = true
	var err error
	if s.failure.Load() == nil {
		err = flush(s.db, s.families, true)
	}
	for _, f := range s.families {
		f.Destroy()
	}
	s.db.Close()
	s.reading.Destroy()
	s.options.Destroy()
	s.hooks.detach()
	s.leavePool()
	return err
}
