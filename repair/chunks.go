package repair

import (
	"bytes"
	"cmp"
	"errors"

	"github.com/eyewall-io/eyewall/internal/chunks"
	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/sstable"
	"github.com/eyewall-io/eyewall/internal/store"
)

// A damaged chunk is listed as a block with one key. It needs no spare, since its
// reference has both checksums, and no blanking, since its patch replaces that reference.

func chunkBlock(c chunks.Chunk) badBlock {
	return badBlock{
		Block: rocks.Block{Table: c.File.Name(), Range: store.Through(store.Streams, c.Key, c.Key), Chunk: true},
		place: sstable.Block{Offset: c.Offset, Size: c.Size}, ref: c.Ref,
	}
}

// judgeChunk lists a chunk that is damaged and still in use, and reports whether that is news.
func (s *mender) judgeChunk(c chunks.Chunk) bool {
	s.mending.Lock()
	defer s.mending.Unlock()
	b := chunkBlock(c)
	if _, listed := s.ledger.lookup(b.location()); listed {
		return false
	}
	r := chunks.Reader{Dir: s.folder.dir}
	defer r.Close()
	_, err := r.Read(c)
	if _, damaged := errors.AsType[*chunks.Damage](err); !damaged {
		return false
	}
	// If the reference cannot be read, that is reported as damage of its own.
	if current, _ := s.chunks.Current(c); !current || !s.ledger.add(b) {
		return false
	}
	s.folder.log.Warn("found a damaged block", "file", s.folder.path(b.Table), "offset", c.Offset, "range", b.Range)
	return true
}

// mendChunkNow reports whether a read that met a damaged chunk is worth repeating.
func (s *mender) mendChunkNow(c chunks.Chunk) bool {
	s.judgeChunk(c)
	if b, listed := s.ledger.lookup(chunkBlock(c).location()); listed {
		return s.correct(b)
	}
	// It has just been repaired, or only a snapshot has it still.
	s.mending.Lock()
	defer s.mending.Unlock()
	_, err := chunks.Correct(s.folder.dir, c.Ref)
	s.note(err)
	return true
}

// followUpChunks judges the suspects, and then the rest of their files: one that is
// missing would otherwise be mended a read at a time.
func (s *mender) followUpChunks(pace func(bytes int64) error) {
	files := make(map[chunks.File]bool)
	for _, c := range s.ledger.takeSuspectChunks() {
		if s.judgeChunk(c) {
			files[c.File] = true
		}
	}
	if len(files) == 0 {
		return
	}
	// What fails here is met again by the scrubber.
	_ = s.sweepChunks(func(f chunks.File) bool { return files[f] }, pace)
}

// scrubChunks checks every chunk on the device.
func (s *mender) scrubChunks(pace func(bytes int64) error) error {
	uncached := make(map[chunks.File]bool)
	return s.sweepChunks(func(f chunks.File) bool {
		if !uncached[f] {
			uncached[f] = true
			chunks.Uncache(s.folder.dir, f)
		}
		return true
	}, pace)
}

// sweepChunks checks the chunks in the files that wanted accepts.
func (s *mender) sweepChunks(wanted func(chunks.File) bool, pace func(bytes int64) error) error {
	r := chunks.Reader{Dir: s.folder.dir}
	return s.walkChunks(s.db, func(page chunks.Page) error {
		defer r.Close()
		unpaid := page.IndexBytes
		for _, c := range page.Chunks {
			if !wanted(c.File) {
				continue
			}
			_, err := r.Read(c)
			if d, damaged := errors.AsType[*chunks.Damage](err); damaged {
				s.judgeChunk(d.Chunk)
			} else if err != nil {
				return err
			}
			if unpaid += c.Size; unpaid >= readSpan {
				if err := pace(unpaid); err != nil {
					return err
				}
				unpaid = 0
			}
		}
		return pace(unpaid)
	})
}

// checkCopiedChunks passes lost chunks, as checkCopiedTable does lost blocks.
func (s *mender) checkCopiedChunks(dir string, index store.Reader) error {
	r := chunks.Reader{Dir: dir}
	defer r.Close()
	var damage error
	err := s.walkChunks(index, func(page chunks.Page) error {
		for _, c := range page.Chunks {
			if err := s.aborted(); err != nil {
				return err
			}
			_, err := r.Read(c)
			if d, damaged := errors.AsType[*chunks.Damage](err); damaged {
				s.judgeChunk(d.Chunk)
				if b, _ := s.ledger.lookup(chunkBlock(d.Chunk).location()); !b.Lost {
					damage = err
				}
			} else if err != nil {
				return err
			}
		}
		return s.aborted()
	})
	return errors.Join(err, damage)
}

// walkChunks is chunks.Walk, but it steps over the index's damaged blocks. It then
// ends with rocks.ErrHidden, unless they are lost.
func (s *mender) walkChunks(index store.Reader, visit func(chunks.Page) error) (hidden error) {
	if !s.chunks.InUse() {
		return nil
	}
	var from []byte
	for tries := 0; ; tries++ {
		err := chunks.Walk(index, from, func(page chunks.Page) error {
			if n := len(page.Chunks); n > 0 {
				from, tries = store.After(page.Chunks[n-1].Key), 0
			}
			return visit(page)
		})
		if !errors.Is(err, host.ErrDamaged) || tries == maxRereads {
			return cmp.Or(err, hidden)
		}
		// Anything else has been repaired since the page began.
		if d, ok := errors.AsType[*rocks.Damage](err); ok {
			at := location{d.Table, d.Offset}
			s.examine(at)
			if b, listed := s.ledger.lookup(at); listed && bytes.Compare(b.Range.To, from) > 0 {
				if from, tries = b.Range.To, 0; !b.Lost {
					hidden = rocks.ErrHidden
				}
			}
		}
	}
}
