// Package repair finds damage in a replica's RocksDB files and mends it: metadata
// from spare copies, and data blocks with a patch from another replica.
//
// Its functions use internal types, so it is for Eyewall itself; programs embed a
// replica with package node.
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

	"github.com/eyewall-io/eyewall/internal/chunks"
	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/store"
	"github.com/eyewall-io/eyewall/rocksdb"
)

// mender implements rocks.Mender.
type mender struct {
	chunks *chunks.Store // the store as its users see it
	db     rocks.DB      // its index, with references in place of chunks

	mending sync.Mutex // held to use folder, or to judge or change a block
	folder  folder
	kept    map[string]bool // tables whose spares have been made

	ledger *ledger
	stop   context.CancelFunc
	done   chan struct{}

	noCheckpoints atomic.Bool
}

// Open mends what it can and opens the store. It fails with fs.ErrNotExist if
// there is none, and with host.ErrDamaged if it must be rebuilt.
func Open(c rocks.MenderConfig) (rocks.Mender, error) {
	s := &mender{
		folder: folder{dir: c.Dir, off: c.Off, log: cmp.Or(c.Logger, slog.Default()), counts: cmp.Or(c.Counts, new(rocks.Counts))},
		kept:   make(map[string]bool),
		ledger: newLedger(),
		done:   make(chan struct{}),
	}
	unreadable, err := s.prepare()
	if err != nil {
		return nil, err
	}
	// A small budget suggests a small disk, on which space should come back in small steps.
	files := chunks.Config{Dir: c.Dir, FileBytes: c.MemoryBudget / 4, Damaged: s.ledger.suspectChunk, Logger: s.folder.log}
	s.chunks, err = chunks.Open(files, func(sync func() error) (_ store.Store, err error) {
		s.db, err = rocksdb.Open(rocks.Config{
			Dir: c.Dir, MemoryBudget: c.MemoryBudget, Damaged: s.ledger.suspect, Changed: s.ledger.wake.signal, BeforeTable: sync,
		})
		if err != nil {
			return nil, err
		}
		// Before any chunk file is removed on the word of a table that may be misread.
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
	s.ledger.wake.signal()
	go s.watch(ctx)
	return s, nil
}

var unfinishedCopy = regexp.MustCompile(`^\d+\.sst\.new$`)

// prepare checks every table's tail before RocksDB sees it, because RocksDB
// skips some damaged metadata and would then misread the table. It returns the
// tables that are beyond mending but may be mere leftovers of a crash.
func (s *mender) prepare() (unreadable map[string]error, err error) {
	f := &s.folder
	if err := f.keepSmallFiles(); err != nil {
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
				err = f.keepTable(t)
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
	// RocksDB may now write new files under these names.
	return unreadable, errors.Join(err, f.pruneSpares(plainName.MatchString))
}

func (s *mender) Write(b *store.Batch) error { return s.chunks.Write(b) }

func (s *mender) Upgrade() { s.chunks.Upgrade() }

// Flush gives the new files their spares before it returns.
func (s *mender) Flush() error {
	err := s.db.Flush()
	if err == nil {
		s.keepNewFiles()
	}
	return err
}

func (s *mender) Checkpoint(dir string) error {
	s.keepAllFiles()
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
	s.note(s.folder.keepSmallFiles())
	return err
}

// keepAllFiles is keepNewFiles with a check of the whole MANIFEST and its spare.
func (s *mender) keepAllFiles() {
	s.mending.Lock()
	s.folder.copied = manifestPart{}
	s.mending.Unlock()
	s.keepNewFiles()
}

// keepNewFiles gives spares to the files that have none, and forgets old files.
func (s *mender) keepNewFiles() {
	s.mending.Lock()
	defer s.mending.Unlock()
	tables, err := s.db.Tables()
	if err != nil {
		return
	}
	s.note(s.folder.keepSmallFilesBy(s.folder.followManifest))
	live := make(map[string]bool, len(tables))
	for _, t := range tables {
		live[t.Name] = s.kept[t.Name] || s.keep(t.Name)
	}
	s.kept = live
	for _, b := range s.ledger.list() {
		// A compaction can have had the block from the cache, or from before the damage.
		if _, ok := live[b.Table]; !ok && !b.Chunk {
			s.repaired(b, "compaction")
		}
	}
	s.note(s.folder.pruneSpares(nil))
}

// keep mends a table's metadata and spares, and reports whether all is well.
func (s *mender) keep(name string) bool {
	t, err := s.folder.openTable(name)
	if err == nil {
		err = s.folder.keepTable(t)
		t.close()
	}
	s.noteTable(name, err)
	return err == nil
}

// live returns the table of that name, if it is part of the present state.
func (s *mender) live(name string) (rocks.Table, bool) {
	tables, _ := s.db.Tables() // a closed store has none
	if i := slices.IndexFunc(tables, func(t rocks.Table) bool { return t.Name == name }); i >= 0 {
		return tables[i], true
	}
	return rocks.Table{}, false
}

func (s *mender) noteTable(name string, err error) {
	if err == nil {
		return
	}
	if _, ok := s.live(name); ok {
		s.note(err)
	}
}

// note records the outcome of looking after a file that is in use.
func (s *mender) note(err error) {
	switch {
	case errors.Is(err, host.ErrDamaged), errors.Is(err, fs.ErrNotExist):
		s.ledger.condemn(err)
	case err != nil:
		s.folder.log.Warn("cannot check the store's files", "error", err)
	}
}
