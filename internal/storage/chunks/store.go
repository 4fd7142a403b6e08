// Package chunks keeps the large values of a store's Streams family in plain files. The store
// underneath, called the index, holds only a reference to each. A stream's records never change, so
// this writes them once, and no memtable, flush or compaction copies them.
//
// The package owns the *.chunks files in the store's folder. Reads and writes run on their callers'
// threads. One goroutine, the collector, gives back the space of deleted chunks.
//
// These rules must hold:
//
//   - The files are synced before the index makes anything durable. Otherwise a power cut could leave
//     a reference to bytes that never reached the disk.
//   - A file is removed only when neither the durable index nor any reader can refer to it. Otherwise
//     a restart or an older snapshot would find records missing.
//   - A sealed file never grows, because a checkpoint may share it by a hard link.
package chunks

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

const (
	// A smaller value is cheaper to compact than to read on its own.
	minChunk     = 512
	maxFileBytes = 64 << 20
)

// Config describes a Store.
type Config struct {
	Dir       string
	FileBytes int64 // the size of a full file; 64 MiB at most, and if zero
	// Damaged is called for every chunk that a read finds damaged. It must not block.
	Damaged func(Chunk)
	Logger  *slog.Logger
}

// Store is a store.Store over an index. Until Upgrade it starts no file.
type Store struct {
	config   Config
	index    store.Store
	folder   folder
	readers  readers
	upgraded atomic.Bool

	// mover guards cold. Whoever needs both locks takes mover before writer.
	mover sync.Mutex
	// cold takes the chunks that the collector moves, and hot takes new ones. A moved chunk is likely to
	// live long, so among new chunks it would soon have to be moved again.
	cold appender

	// writer is held to write to the index, and guards the rest.
	writer  sync.Mutex
	hot     appender
	batch   store.Batch
	ref     []byte
	failure error

	deleted chan struct{} // wakes the collector
	stop    context.CancelFunc
	done    sync.WaitGroup
}

// Open opens the chunk files of a folder, and the index that openIndex returns. The index must call
// sync each time before it makes writes durable, and must fail if sync does.
func Open(c Config, openIndex func(sync func() error) (store.Store, error)) (*Store, error) {
	s, err := open(c, osVolume{}, openIndex)
	if err != nil {
		return nil, err
	}
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	s.wakeCollector() // the last run may have left garbage
	s.done.Go(func() { newCollector(s).run(ctx) })
	return s, nil
}

// open is Open without the collector's goroutine, so that tests can run its rounds by hand.
func open(c Config, v volume, openIndex func(sync func() error) (store.Store, error)) (_ *Store, err error) {
	c.FileBytes = min(cmp.Or(c.FileBytes, maxFileBytes), maxFileBytes)
	s := &Store{
		config: c, deleted: make(chan struct{}, 1), stop: func() {}, readers: readers{count: make(map[epoch]int)},
		folder: folder{dir: c.Dir, volume: v, sizes: make(map[File]int64), writable: make(map[*os.File]*writeState)},
	}
	s.hot, s.cold = appender{folder: &s.folder, limit: c.FileBytes}, appender{folder: &s.folder, limit: c.FileBytes}
	if s.index, err = openIndex(s.folder.sync); err != nil {
		return nil, err
	}
	if err := s.folder.load(); err != nil {
		return nil, errors.Join(err, s.index.Close())
	}
	if err := newCollector(s).makeRoomForReplay(); err != nil {
		c.Logger.Warn("the disk is nearly full, and unused files of records cannot be removed yet", "error", err)
	}
	return s, nil
}

// Upgrade implements store.Upgrader.
func (s *Store) Upgrade() { s.upgraded.Store(true) }

// InUse reports whether the index may hold references.
func (s *Store) InUse() bool { return s.upgraded.Load() || len(s.folder.list()) > 0 }

// Size returns the bytes in all files, garbage included.
func (s *Store) Size() (total int64) {
	for _, size := range s.folder.list() {
		total += size
	}
	return total
}

func (s *Store) wakeCollector() {
	select {
	case s.deleted <- struct{}{}:
	default:
	}
}

// belongsInFile reports whether a change's value goes to a chunk file. A small value that starts like
// a reference goes there too, since a read would mistake it for one.
func (s *Store) belongsInFile(c store.Change) bool {
	return c.Family == store.Streams && c.Kind == store.Put && (len(c.Value) >= minChunk && s.upgraded.Load() || isRef(c.Value))
}

// Write implements store.Store. After a failure, every later write fails too.
func (s *Store) Write(b *store.Batch) error {
	hasChunks, deletes := false, false
	if b.MayChange(store.Streams) {
		for c := range b.Changes() {
			if c.Family == store.Streams {
				hasChunks, deletes = hasChunks || s.belongsInFile(c), deletes || c.Kind != store.Put
			}
		}
	}
	s.writer.Lock()
	defer s.writer.Unlock()
	if s.failure != nil {
		return s.failure
	}
	if hasChunks {
		if s.failure = s.separate(b); s.failure != nil {
			return s.failure
		}
		b = &s.batch
	}
	if deletes {
		defer s.wakeCollector()
	}
	return s.index.Write(b)
}

// separate writes b's chunks to a file, and fills s.batch with a copy of b that has references in
// their place.
func (s *Store) separate(b *store.Batch) error {
	s.batch.Reset()
	for c := range b.Changes() {
		if s.belongsInFile(c) {
			ref, err := s.hot.add(c.Value, sumsOf(c.Value))
			if err != nil {
				return err
			}
			s.ref = ref.append(s.ref[:0])
			c.Value = s.ref
		}
		s.batch.Add(c)
	}
	return s.hot.flush()
}

// Flush implements store.Store.
func (s *Store) Flush() error { return s.index.Flush() }

// Checkpoint implements store.Store.
func (s *Store) Checkpoint(dir string) error {
	return s.CheckedCheckpoint(dir, func(store.Reader) error { return nil })
}

// CheckedCheckpoint makes a checkpoint, and removes it again unless check, which is
// given the checkpoint's index, succeeds.
func (s *Store) CheckedCheckpoint(dir string, check func(index store.Reader) error) error {
	defer s.readers.leave(s.readers.enter())
	// Most of the flushing happens here, while writes still go on.
	if err := s.index.Flush(); err != nil {
		return err
	}
	index, files, err := s.checkpointIndex(dir)
	if err != nil {
		return err
	}
	defer index.Release()
	for file := range files {
		// A missing file matters only if the index refers to it, which check finds out.
		if err = s.folder.share(file, dir); errors.Is(err, fs.ErrNotExist) {
			err = nil
		} else if err != nil {
			break
		}
	}
	if err = cmp.Or(err, durable.SyncDir(dir)); err == nil {
		err = check(index)
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(dir))
	}
	return nil
}

func (s *Store) checkpointIndex(dir string) (store.Snapshot, map[File]int64, error) {
	s.mover.Lock()
	defer s.mover.Unlock()
	s.writer.Lock()
	defer s.writer.Unlock()
	// The checkpoint will link these files, so they must not grow any more.
	s.hot.seal()
	s.cold.seal()
	s.wakeCollector() // small files add up even if nothing is ever deleted
	if err := s.index.Checkpoint(dir); err != nil {
		return nil, nil, err
	}
	return s.index.Snapshot(), s.folder.list(), nil
}

var errClosed = fmt.Errorf("chunks: %w", fs.ErrClosed)

// Close closes the index too.
func (s *Store) Close() error {
	s.stop()
	s.done.Wait()
	err := s.index.Close()
	s.mover.Lock()
	defer s.mover.Unlock()
	s.writer.Lock()
	defer s.writer.Unlock()
	s.failure = errClosed
	s.hot.seal()
	s.cold.seal()
	return errors.Join(err, s.folder.sync())
}
