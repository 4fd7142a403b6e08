// Package repair finds damage in a replica's RocksDB files and mends it: metadata
// from spare copies, and data blocks with a patch from another replica.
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

	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/store"
	"github.com/eyewall-io/eyewall/rocksdb"
)

// Config says which store to open.
type Config struct {
	Dir          string
	MemoryBudget int64 // see rocksdb.Config
	Off          bool  // find damage, but mend nothing and keep no spares
	Logger       *slog.Logger
	Counts       *Counts // optional; may be shared by successive stores
}

// Counts adds up what has been repaired.
type Counts struct {
	Blocks       atomic.Uint64 // data blocks
	Metadata     atomic.Uint64 // files mended from their spares, and the reverse
	BytesFetched atomic.Uint64 // keys and values of patches
}

// Store is a RocksDB store that looks after its files.
type Store struct {
	db *rocksdb.Store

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
func Open(c Config) (*Store, error) {
	s := &Store{
		folder: folder{c.Dir, c.Off, cmp.Or(c.Logger, slog.Default()), cmp.Or(c.Counts, new(Counts))},
		kept:   make(map[string]bool),
		ledger: newLedger(),
		done:   make(chan struct{}),
	}
	unreadable, err := s.prepare()
	if err != nil {
		return nil, err
	}
	s.db, err = rocksdb.Open(rocksdb.Config{
		Dir: c.Dir, MemoryBudget: c.MemoryBudget, Damaged: s.ledger.suspect, Changed: s.ledger.wake.signal,
	})
	if err != nil {
		return nil, err
	}
	tables, err := s.db.Tables()
	for _, t := range tables {
		err = errors.Join(err, unreadable[t.Name])
	}
	if err != nil {
		return nil, errors.Join(err, s.db.Close())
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
func (s *Store) prepare() (unreadable map[string]error, err error) {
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

// Write implements store.Store.
func (s *Store) Write(b *store.Batch) error { return s.db.Write(b) }

// Flush implements store.Store. The new files have their spares on return.
func (s *Store) Flush() error {
	err := s.db.Flush()
	if err == nil {
		s.keepNewFiles()
	}
	return err
}

// Compact rewrites every table.
func (s *Store) Compact() error {
	err := s.db.Compact()
	s.keepNewFiles()
	return err
}

// Checkpoint implements store.Store. It reads the whole copy. If that has damage
// which may yet be repaired, it removes the copy and fails with host.ErrDamaged.
func (s *Store) Checkpoint(dir string) error {
	s.keepNewFiles()
	if err := s.db.Checkpoint(dir); err != nil {
		return err
	}
	err := s.checkCopy(dir)
	if err == nil {
		return nil
	}
	if !errors.Is(err, errAborted) {
		err = fmt.Errorf("no checkpoint until damage is repaired: %w", err)
	}
	return errors.Join(err, os.RemoveAll(dir))
}

var errAborted = errors.New("the store is about to close")

// AbortCheckpoints makes every Checkpoint, running or yet to come, fail without
// reading on. It is for a store that is about to be closed.
func (s *Store) AbortCheckpoints() { s.noCheckpoints.Store(true) }

func (s *Store) aborted() error {
	if s.noCheckpoints.Load() {
		return errAborted
	}
	return nil
}

// Close implements store.Store.
func (s *Store) Close() error {
	s.stop()
	<-s.done
	err := s.Flush()
	if errors.Is(err, fs.ErrClosed) {
		return nil
	}
	err = errors.Join(err, s.db.Close())
	// A compaction may have ended since the flush.
	s.mending.Lock()
	defer s.mending.Unlock()
	s.note(s.folder.keepSmallFiles())
	return err
}

// keepNewFiles gives spares to the files that have none, and forgets old files.
func (s *Store) keepNewFiles() {
	s.mending.Lock()
	defer s.mending.Unlock()
	tables, err := s.db.Tables()
	if err != nil {
		return
	}
	s.note(s.folder.keepSmallFiles())
	live := make(map[string]bool, len(tables))
	for _, t := range tables {
		live[t.Name] = s.kept[t.Name] || s.keep(t.Name)
	}
	s.kept = live
	for _, b := range s.Damaged() {
		// A compaction can have had the block from the cache, or from before the damage.
		if _, ok := live[b.Table]; !ok {
			s.repaired(b, "compaction")
		}
	}
	s.note(s.folder.pruneSpares(nil))
}

// keep mends a table's metadata and spares, and reports whether all is well.
func (s *Store) keep(name string) bool {
	t, err := s.folder.openTable(name)
	if err == nil {
		err = s.folder.keepTable(t)
		t.close()
	}
	s.noteTable(name, err)
	return err == nil
}

// live returns the table of that name, if it is part of the present state.
func (s *Store) live(name string) (rocksdb.Table, bool) {
	tables, _ := s.db.Tables() // a closed store has none
	if i := slices.IndexFunc(tables, func(t rocksdb.Table) bool { return t.Name == name }); i >= 0 {
		return tables[i], true
	}
	return rocksdb.Table{}, false
}

func (s *Store) noteTable(name string, err error) {
	if err == nil {
		return
	}
	if _, ok := s.live(name); ok {
		s.note(err)
	}
}

// note records the outcome of looking after a file that is in use.
func (s *Store) note(err error) {
	switch {
	case errors.Is(err, host.ErrDamaged), errors.Is(err, fs.ErrNotExist):
		s.ledger.condemn(err)
	case err != nil:
		s.folder.log.Warn("cannot check the store's files", "error", err)
	}
}
