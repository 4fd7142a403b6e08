package repair

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/eyewall-io/eyewall/internal/chunks"
	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/sstable"
	"github.com/eyewall-io/eyewall/internal/store"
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
		case <-s.ledger.wake:
		}
		suspects := s.ledger.takeSuspects()
		tables := make(map[string]bool)
		for _, at := range suspects {
			s.examine(at)
			tables[at.table] = true
		}
		// Damage comes in company, and a compaction would meet it a block at a time.
		for name := range tables {
			if name != "" {
				s.note(ignoreCancel(s.sweep(name, false, unpaced)))
			} else if time.Since(searched) > searchInterval {
				searched = time.Now()
				s.note(ignoreCancel(s.Scrub(unpaced)))
			}
		}
		if stuck := s.ledger.compactionStuck(); stuck != backlog {
			backlog = stuck
			s.note(s.db.AllowBacklog(stuck))
		}
		s.keepNewFiles()
		s.followUpChunks(unpaced)
	}
}

func ignoreCancel(err error) error {
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

// examine mends a table's tail and judges one block. It reports whether both
// are good now.
func (s *mender) examine(at location) bool {
	s.mending.Lock()
	defer s.mending.Unlock()
	if at.table == "" {
		return false
	}
	t, err := s.folder.openTable(at.table)
	if err != nil {
		s.noteTable(at.table, err)
		return false
	}
	defer t.close()
	i, isData := t.Find(at.offset)
	return !isData || s.judge(t, i)
}

// judge reads a block while nothing can be changing it, and lists it if it is
// damaged. It reports whether the block is good now.
func (s *mender) judge(t *table, i int) bool {
	if t.Family == store.Meta {
		return s.keep(t.name)
	}
	if sstable.Intact(readBlock(t.file, t.Blocks[i])) {
		return true
	}
	if live, ok := s.live(t.name); ok {
		b := badBlock{Block: rocks.Block{Table: t.name, Range: t.Range(i, live.Smallest)}, index: i, place: t.Blocks[i]}
		if s.ledger.add(b) {
			s.folder.log.Warn("found a damaged block", "file", t.file.Name(), "offset", b.place.Offset, "range", b.Range)
		}
	}
	return false
}

// mendNow reports whether a failed read is worth repeating.
func (s *mender) mendNow(err error) bool {
	d, ok := errors.AsType[*rocks.Damage](err)
	if !ok || s.folder.off {
		return false
	}
	if c, ok := errors.AsType[*chunks.Damage](err); ok {
		return s.mendChunkNow(c.Chunk)
	}
	at := location{d.Table, d.Offset}
	if s.examine(at) {
		return true
	}
	if b, listed := s.ledger.lookup(at); listed {
		return s.correct(b)
	}
	// The block has just been repaired, or compacted away.
	_, live := s.live(at.table)
	return at.table != "" && !live || s.examine(at)
}

// sweep checks every block of a table. It fails only if pace does.
func (s *mender) sweep(name string, fromDevice bool, pace func(bytes int64) error) error {
	s.mending.Lock()
	t, err := s.folder.openTable(name)
	if err == nil {
		defer t.close()
		err = s.folder.keepTable(t)
	}
	s.noteTable(name, err)
	s.mending.Unlock()
	if err != nil {
		return nil //nolint:nilerr // noted above
	}
	var file io.ReaderAt = t.file
	if fromDevice {
		file = uncached{t.file}
	}
	unpaid := t.size - t.Tail
	err = t.eachBlock(file, func(i int, block []byte) error {
		if !sstable.Intact(block) {
			// The table is opened afresh, because blanking may have replaced it.
			at := location{name, t.Blocks[i].Offset}
			if _, listed := s.ledger.lookup(at); !listed {
				s.examine(at)
			}
		}
		if unpaid += t.Blocks[i].Size; unpaid < readSpan {
			return nil
		}
		defer func() { unpaid = 0 }()
		return pace(unpaid)
	})
	if err != nil {
		return err
	}
	return pace(unpaid)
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
	s.keepAllFiles()
	tables, err := s.db.Tables()
	if err != nil {
		return err
	}
	before := s.ledger.unlisted.Load()
	for _, t := range tables {
		if err := s.sweep(t.Name, true, pace); err != nil {
			return err
		}
	}
	err = s.scrubChunks(pace)
	if s.ledger.unlisted.Load() != before {
		return errors.New("more blocks are damaged than can be listed at once; scrub again, or replace the replica")
	}
	return err
}

// checkCopy reads all of a checkpoint, and follows up any damage in the store itself.
func (s *mender) checkCopy(dir string) error {
	checkpoint := folder{dir: dir, off: true}
	if err := checkpoint.keepSmallFiles(); err != nil {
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
		// Whatever is mended in place is mended in the link too.
		if err := s.sweep(name, false, func(int64) error { return s.aborted() }); err != nil {
			return err
		}
		if err := s.checkCopiedTable(&checkpoint, name); err != nil {
			damage = err
		}
	}
	return damage
}

// checkCopiedTable passes lost blocks. Nobody has anything better, they stay
// detectable, and refusing them would keep every replica from catching up.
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
		if b, _ := s.ledger.lookup(location{name, t.Blocks[i].Offset}); b.Lost {
			return nil
		}
		return fmt.Errorf("%s at offset %d: %w", s.folder.path(name), t.Blocks[i].Offset, host.ErrDamaged)
	})
}
