package repair

import (
	"bytes"
	"cmp"
	"errors"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/storage/chunks"
	"github.com/eyewall-io/eyewall/internal/storage/sstable"
)

// A damaged chunk is listed as a block with one key. It needs no spare, because its reference holds
// both checksums. It is never blanked, because its patch replaces that reference.

func chunkBlock(c chunks.Chunk) badBlock {
	return badBlock{
		Block: rocks.Block{Table: c.File.Name(), Range: store.Through(store.Streams, c.Key, c.Key), Chunk: true},
		place: sstable.Block{Offset: c.Offset, Size: c.Size}, ref: c.Ref,
	}
}

// checkChunk lists a chunk if it is damaged and still in use, and reports whether it was newly
// listed.
func (s *mender) checkChunk(c chunks.Chunk) bool {
	s.mending.Lock()
	defer s.mending.Unlock()
	b := chunkBlock(c)
	if _, listed := s.damage.lookup(b.location()); listed {
		return false
	}
	r := chunks.Reader{Dir: s.folder.dir}
	defer r.Close()
	_, err := r.Read(c)
	if _, damaged := errors.AsType[*chunks.Damage](err); !damaged {
		return false
	}
	// If the reference cannot be read, that is reported as damage of its own.
	if current, _ := s.chunks.Current(c); !current || !s.damage.add(b) {
		return false
	}
	s.folder.log.Warn("found a damaged block", "file", s.folder.path(b.Table), "offset", c.Offset, "range", b.Range)
	return true
}

// mendChunkNow tries to correct a chunk without a peer, and reports whether the read that failed on
// it is worth repeating.
func (s *mender) mendChunkNow(c chunks.Chunk) bool {
	s.checkChunk(c)
	if b, listed := s.damage.lookup(chunkBlock(c).location()); listed {
		return s.correct(b)
	}
	// The chunk is not listed, so it has just been repaired, or only a snapshot still refers to it.
	s.mending.Lock()
	defer s.mending.Unlock()
	_, err := chunks.Correct(s.folder.dir, c.Ref)
	s.handleError(err)
	return true
}

// followUpChunks checks the suspect chunks, and then the rest of their files. Otherwise a missing
// file would be mended only one chunk at a time, as reads meet them.
func (s *mender) followUpChunks(pace func(bytes int64) error) {
	files := make(map[chunks.File]bool)
	for _, c := range s.damage.takeSuspectChunks() {
		if s.checkChunk(c) {
			files[c.File] = true
		}
	}
	if len(files) == 0 {
		return
	}
	// What fails here is met again by the scrubber.
	_ = s.checkChunks(func(f chunks.File) bool { return files[f] }, pace)
}

// scrubChunks checks every chunk on the device.
func (s *mender) scrubChunks(pace func(bytes int64) error) error {
	uncached := make(map[chunks.File]bool)
	return s.checkChunks(func(f chunks.File) bool {
		if !uncached[f] {
			uncached[f] = true
			chunks.Uncache(s.folder.dir, f)
		}
		return true
	}, pace)
}

// checkChunks checks the chunks in the files that wanted accepts.
func (s *mender) checkChunks(wanted func(chunks.File) bool, pace func(bytes int64) error) error {
	r := chunks.Reader{Dir: s.folder.dir}
	return s.walkChunks(s.db, func(page chunks.Page) error {
		defer r.Close()
		sincePace := page.IndexBytes
		for _, c := range page.Chunks {
			if !wanted(c.File) {
				continue
			}
			_, err := r.Read(c)
			if d, damaged := errors.AsType[*chunks.Damage](err); damaged {
				s.checkChunk(d.Chunk)
			} else if err != nil {
				return err
			}
			if sincePace += c.Size; sincePace >= readSpan {
				if err := pace(sincePace); err != nil {
					return err
				}
				sincePace = 0
			}
		}
		return pace(sincePace)
	})
}

// checkCopiedChunks checks a checkpoint's chunks. Like checkCopiedTable, it accepts those that are
// lost on every replica.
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
				s.checkChunk(d.Chunk)
				if b, _ := s.damage.lookup(chunkBlock(d.Chunk).location()); !b.Lost {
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

// walkChunks is chunks.Walk, but it skips the index's damaged blocks. It then returns
// rocks.ErrHidden, unless those blocks are lost on every replica.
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
		// Skip the block if it is listed. If not, it has been repaired since the page began, and a retry
		// will read it.
		if d, ok := errors.AsType[*rocks.Damage](err); ok {
			at := location{d.Table, d.Offset}
			s.checkLocation(at)
			if b, listed := s.damage.lookup(at); listed && bytes.Compare(b.Range.To, from) > 0 {
				if from, tries = b.Range.To, 0; !b.Lost {
					hidden = rocks.ErrHidden
				}
			}
		}
	}
}
