// Package repair finds damage in a replica's RocksDB files and mends it. Metadata is mended from
// spare copies on the same disk. A data block or a chunk is mended with a patch, which is the same
// range of keys as another replica holds it. docs/repair.md describes the steps.
//
// The package owns the store's spare/ folder and the list of known damage. Reads, scrubs and repairs
// run on their callers' threads. One goroutine follows up the damage that RocksDB reports, and makes
// spares for new files.
//
// These rules must hold:
//
//   - A patch is written only while execution is paused at the cut from which the peer read it.
//     Otherwise it could undo later writes.
//   - A damaged block is blanked, that is, overwritten with one that reads as empty, only once its
//     patch is durable. Otherwise a crash would uncover older values of its keys.
//   - A table's tail, which holds its index and other metadata, is checked before RocksDB opens the
//     table, because RocksDB ignores some damage there.
//
// Its functions use internal types, so it is for Eyewall itself; programs embed a replica with
// package node.
package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/storage/chunks"
	"github.com/eyewall-io/eyewall/rocksdb"
)

// mender implements rocks.Mender.
type mender struct {
	chunks *chunks.Store // the store as its users see it
	db     rocks.DB      // its index, with references in place of chunks

	mending sync.Mutex // held to use folder, or to check or change a block
	folder  folder
	kept    map[string]bool // tables whose spares have been made

	damage *damageList
	stop   context.CancelFunc
	done   chan struct{}

	noCheckpoints atomic.Bool
	feed          atomic.Pointer[feed]
}

// Open mends what it can and opens the store. It fails with fs.ErrNotExist if
// there is none, and with host.ErrDamaged if it must be rebuilt.
func Open(c rocks.MenderConfig) (rocks.Mender, error) {
	s := &mender{
		folder: folder{dir: c.Dir, off: c.Off, log: cmp.Or(c.Logger, slog.Default()), counts: cmp.Or(c.Counts, new(rocks.Counts))},
		kept:   make(map[string]bool),
		damage: newDamageList(),
		done:   make(chan struct{}),
	}
	unreadable, err := s.prepare()
	if err == nil && c.Cloned {
		err = s.trustSpares()
	}
	if err != nil {
		return nil, err
	}
	// A small budget suggests a small disk, on which space should come back in small steps.
	files := chunks.Config{Dir: c.Dir, FileBytes: c.MemoryBudget / 4, Damaged: s.damage.suspectChunk, Logger: s.folder.log}
	s.chunks, err = chunks.Open(files, func(sync func() error) (_ store.Store, err error) {
		s.db, err = rocksdb.Open(rocks.Config{
			Dir: c.Dir, MemoryBudget: c.MemoryBudget, Pool: c.Pool,
			Damaged: s.damage.suspect, Changed: s.damage.wake.signal, BeforeTable: sync,
		})
		if err != nil {
			return nil, err
		}
		// Refuse an unreadable table now. The collector could otherwise miss its references, and remove
		// chunk files that are in use.
		tables, err := s.db.Tables()
		for _, t := range tables {
			err = errors.Join(err, unreadable[t.Name])
		}
		if err != nil {
			return nil, errors.Join(err, s.db.Close())
		}
		return s.db, nil
	})
	if err != nil {
		return nil, err
	}
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	s.damage.wake.signal()
	go s.watch(ctx)
	return s, nil
}

var unfinishedCopy = regexp.MustCompile(`^\d+\.sst\.new$`)

// prepare checks every table's tail before RocksDB sees it, because RocksDB
// skips some damaged metadata and would then misread the table. It returns the
// tables that are beyond mending but may be mere leftovers of a crash.
func (s *mender) prepare() (unreadable map[string]error, err error) {
	f := &s.folder
	if err := f.maintainSmallFiles(); err != nil {
		return nil, err
	}
	names, err := f.names(tableName)
	if err != nil {
		return nil, err
	}
	unreadable = make(map[string]error)
	for _, name := range names {
		t, err := f.openTable(name)
		if err == nil {
			if t.Family == store.Meta {
				err = f.maintainTable(t)
			}
			t.close()
		}
		_, noSpare := os.Stat(f.sparePath(name + copySuffix))
		if errors.Is(err, host.ErrDamaged) && noSpare != nil {
			unreadable[name] = err
		} else if err != nil {
			return nil, err
		}
	}
	names, err = f.names(unfinishedCopy)
	for _, name := range names {
		err = errors.Join(err, os.Remove(f.path(name)))
	}
	// RocksDB may write new files under these names, and an old spare would then overwrite them.
	return unreadable, errors.Join(err, f.pruneSpares(plainName.MatchString))
}

func (s *mender) Write(b *store.Batch) error {
	err := s.chunks.Write(b)
	if f := s.feed.Load(); f != nil && err == nil {
		f.add(b)
	}
	return err
}

func (s *mender) Upgrade() { s.chunks.Upgrade() }

// Flush gives the new files their spares before it returns.
func (s *mender) Flush() error {
	err := s.db.Flush()
	if err == nil {
		s.maintainNewFiles()
	}
	return err
}

func (s *mender) Checkpoint(dir string) error {
	s.maintainAllFiles()
	return s.chunks.CheckedCheckpoint(dir, func(index store.Reader) error {
		err := s.checkCopy(dir)
		if err == nil {
			err = s.checkCopiedChunks(dir, index)
		}
		if errors.Is(err, host.ErrDamaged) {
			err = fmt.Errorf("no checkpoint until damage is repaired: %w", err)
		}
		return err
	})
}

var errAborted = errors.New("the store is about to close")

func (s *mender) AbortCheckpoints() { s.noCheckpoints.Store(true) }

func (s *mender) aborted() error {
	if s.noCheckpoints.Load() {
		return errAborted
	}
	return nil
}

func (s *mender) Close() error {
	s.stop()
	<-s.done
	err := s.Flush()
	if errors.Is(err, fs.ErrClosed) {
		return nil
	}
	err = errors.Join(err, s.chunks.Close())
	// A compaction may have ended since the flush.
	s.mending.Lock()
	defer s.mending.Unlock()
	s.handleError(s.folder.maintainSmallFiles())
	return err
}

// maintainAllFiles is maintainNewFiles with a check of the whole MANIFEST and its spare.
func (s *mender) maintainAllFiles() {
	s.mending.Lock()
	s.folder.copied = manifestPart{}
	s.mending.Unlock()
	s.maintainNewFiles()
}

// maintainNewFiles gives spares to the files that have none, and forgets old files.
func (s *mender) maintainNewFiles() {
	s.mending.Lock()
	defer s.mending.Unlock()
	tables, err := s.db.Tables()
	if err != nil {
		return
	}
	s.handleError(s.folder.maintainSmallFilesBy(s.folder.followManifest))
	live := make(map[string]bool, len(tables))
	for _, t := range tables {
		live[t.Name] = s.kept[t.Name] || s.maintainTableNamed(t.Name)
	}
	s.kept = live
	for _, b := range s.damage.list() {
		// A compaction can have had the block from the cache, or from before the damage.
		if _, ok := live[b.Table]; !ok && !b.Chunk {
			s.repaired(b, "compaction")
		}
	}
	s.handleError(s.folder.pruneSpares(nil))
}

// maintainTableNamed mends a table's metadata and spares, and reports whether all is well.
func (s *mender) maintainTableNamed(name string) bool {
	t, err := s.folder.openTable(name)
	if err == nil {
		err = s.folder.maintainTable(t)
		t.close()
	}
	s.handleTableError(name, err)
	return err == nil
}

// live returns the table of that name, if RocksDB still uses it.
func (s *mender) live(name string) (rocks.Table, bool) {
	tables, _ := s.db.Tables() // a closed store has none
	if i := slices.IndexFunc(tables, func(t rocks.Table) bool { return t.Name == name }); i >= 0 {
		return tables[i], true
	}
	return rocks.Table{}, false
}

// handleTableError is handleError, but ignores a table that has been compacted away.
func (s *mender) handleTableError(name string, err error) {
	if err == nil {
		return
	}
	if _, ok := s.live(name); ok {
		s.handleError(err)
	}
}

// handleError takes the result of checking a file that is in use. If the file is missing or beyond
// mending, the store must be rebuilt. Other errors are only logged.
func (s *mender) handleError(err error) {
	switch {
	case errors.Is(err, host.ErrDamaged), errors.Is(err, fs.ErrNotExist):
		s.damage.requireRebuild(err)
	case err != nil:
		s.folder.log.Warn("cannot check the store's files", "error", err)
	}
}
