package repair

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/storage/chunks"
	"github.com/eyewall-io/eyewall/internal/storage/sstable"
)

// searchInterval limits searches of the whole store for damage that RocksDB
// reported without naming a file.
const searchInterval = time.Minute

// watch follows up what RocksDB reports, until the store is closed.
func (s *mender) watch(ctx context.Context) {
	defer close(s.done)
	var searched time.Time
	backlog := false
	unpaced := func(int64) error { return ctx.Err() }
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.damage.wake:
		}
		suspects := s.damage.takeSuspects()
		tables := make(map[string]bool)
		for _, at := range suspects {
			s.checkLocation(at)
			tables[at.table] = true
		}
		// A table with one damaged block often has more. Check all of it, since each retry of a compaction
		// would find only one.
		for name := range tables {
			if name != "" {
				s.handleError(ignoreCancel(s.checkTable(name, false, unpaced)))
			} else if time.Since(searched) > searchInterval {
				searched = time.Now()
				s.handleError(ignoreCancel(s.Scrub(unpaced)))
			}
		}
		if stuck := s.damage.compactionStuck(); stuck != backlog {
			backlog = stuck
			s.handleError(s.db.AllowBacklog(stuck))
		}
		s.maintainNewFiles()
		s.followUpChunks(unpaced)
	}
}

func ignoreCancel(err error) error {
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

// checkLocation mends a table's tail if need be, and checks the block at a location. It reports
// whether both are good now.
func (s *mender) checkLocation(at location) bool {
	s.mending.Lock()
	defer s.mending.Unlock()
	if at.table == "" {
		return false
	}
	t, err := s.folder.openTable(at.table)
	if err != nil {
		s.handleTableError(at.table, err)
		return false
	}
	defer t.close()
	i, isData := t.Find(at.offset)
	return !isData || s.checkBlock(t, i)
}

// checkBlock lists a block if it is damaged, and reports whether it is good now. The caller holds
// s.mending, so that a block which is being rewritten is not taken for damage.
func (s *mender) checkBlock(t *table, i int) bool {
	if t.Family == store.Meta {
		return s.maintainTableNamed(t.name)
	}
	if sstable.Intact(readBlock(t.file, t.Blocks[i])) {
		return true
	}
	if live, ok := s.live(t.name); ok {
		b := badBlock{Block: rocks.Block{Table: t.name, Range: t.Range(i, live.Smallest)}, index: i, place: t.Blocks[i]}
		if s.damage.add(b) {
			s.folder.log.Warn("found a damaged block", "file", t.file.Name(), "offset", b.place.Offset, "range", b.Range)
		}
	}
	return false
}

// mendNow tries to mend, without a peer, the damage on which a read failed. It reports whether the
// read is worth repeating.
func (s *mender) mendNow(err error) bool {
	d, ok := errors.AsType[*rocks.Damage](err)
	if !ok || s.folder.off {
		return false
	}
	if c, ok := errors.AsType[*chunks.Damage](err); ok {
		return s.mendChunkNow(c.Chunk)
	}
	at := location{d.Table, d.Offset}
	if s.checkLocation(at) {
		return true
	}
	if b, listed := s.damage.lookup(at); listed {
		return s.correct(b)
	}
	// The block has just been repaired, or compacted away.
	_, live := s.live(at.table)
	return at.table != "" && !live || s.checkLocation(at)
}

// checkTable checks every block of a table. It fails only if pace does.
func (s *mender) checkTable(name string, fromDevice bool, pace func(bytes int64) error) error {
	s.mending.Lock()
	t, err := s.folder.openTable(name)
	if err == nil {
		defer t.close()
		err = s.folder.maintainTable(t)
	}
	s.handleTableError(name, err)
	s.mending.Unlock()
	if err != nil {
		return nil //nolint:nilerr // handled above
	}
	var file io.ReaderAt = t.file
	if fromDevice {
		file = uncached{t.file}
	}
	sincePace := t.size - t.Tail
	err = t.eachBlock(file, func(i int, block []byte) error {
		if !sstable.Intact(block) {
			// The table is opened afresh, because blanking may have replaced it.
			at := location{name, t.Blocks[i].Offset}
			if _, listed := s.damage.lookup(at); !listed {
				s.checkLocation(at)
			}
		}
		if sincePace += t.Blocks[i].Size; sincePace < readSpan {
			return nil
		}
		defer func() { sincePace = 0 }()
		return pace(sincePace)
	})
	if err != nil {
		return err
	}
	return pace(sincePace)
}

func (s *mender) Size() int64 {
	tables, _ := s.db.Tables() // a closed store has none
	size := s.chunks.Size()
	for _, t := range tables {
		size += t.Size
	}
	return size
}

func (s *mender) Scrub(pace func(bytes int64) error) error {
	s.maintainAllFiles()
	tables, err := s.db.Tables()
	if err != nil {
		return err
	}
	before := s.damage.unlisted.Load()
	for _, t := range tables {
		if err := s.checkTable(t.Name, true, pace); err != nil {
			return err
		}
	}
	err = s.scrubChunks(pace)
	if s.damage.unlisted.Load() != before {
		return errors.New("more blocks are damaged than can be listed at once; scrub again, or replace the replica")
	}
	return err
}

// checkCopy reads all of a checkpoint, and follows up any damage in the store itself.
func (s *mender) checkCopy(dir string) error {
	checkpoint := folder{dir: dir, off: true}
	if err := checkpoint.maintainSmallFiles(); err != nil {
		return err
	}
	names, err := checkpoint.names(tableName)
	if err != nil {
		return err
	}
	var damage error
	for _, name := range names {
		if err := s.checkCopiedTable(&checkpoint, name); err == nil {
			continue
		} else if errors.Is(err, errAborted) {
			return err
		}
		// The checkpoint's table is a hard link, so mending the store's table in place mends it too.
		if err := s.checkTable(name, false, func(int64) error { return s.aborted() }); err != nil {
			return err
		}
		if err := s.checkCopiedTable(&checkpoint, name); err != nil {
			damage = err
		}
	}
	return damage
}

// checkCopiedTable checks one table of a checkpoint. It accepts blocks that are lost on every
// replica: reads of them still fail, and refusing them would keep any replica from ever catching up.
func (s *mender) checkCopiedTable(checkpoint *folder, name string) error {
	t, err := checkpoint.openTable(name)
	if err != nil {
		return err
	}
	defer t.close()
	return t.eachBlock(t.file, func(i int, block []byte) error {
		if err := s.aborted(); err != nil || sstable.Intact(block) {
			return err
		}
		if b, _ := s.damage.lookup(location{name, t.Blocks[i].Offset}); b.Lost {
			return nil
		}
		return fmt.Errorf("%s at offset %d: %w", s.folder.path(name), t.Blocks[i].Offset, host.ErrDamaged)
	})
}
