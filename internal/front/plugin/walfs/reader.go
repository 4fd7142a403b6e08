package walfs

import (
	"errors"
	"path/filepath"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/plugin/paths"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
)

func (s *FS) newCursor(f file) *streamfile.Cursor {
	return streamfile.NewCursor(s.stream(f.ID), f.Size)
}

// Reader reads one file from its start. It takes one call at a time.
type Reader struct {
	fs   *FS
	file file
	root string
	// foreign says that another process may own the database.
	foreign bool
	source  *streamfile.Source
	failed  error
}

// OpenReader opens a file for reading.
func (s *FS) OpenReader(path string) (*Reader, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key, f, err := s.lookup(path)
	if errors.Is(err, paths.ErrLocal) {
		return nil, err
	} else if err != nil {
		return nil, s.failRead(err)
	}
	r := &Reader{fs: s, file: f, root: s.root, foreign: s.owner == nil}
	if err = s.holds.add(f.ID, r.foreign); err == nil && r.foreign {
		// The owner may have deleted the file before it could see the claim.
		_, _, err = s.lookup(path)
	}
	if err != nil {
		s.holds.remove(f.ID, r.foreign)
		if errors.Is(err, paths.ErrLocal) {
			return nil, err
		}
		return nil, s.failRead(err)
	}
	r.source = streamfile.NewSource(s.newCursor(f), paths.Path(s.root, key), r.hasLeft)
	return r, nil
}

func (r *Reader) hasLeft() bool {
	c, err := readCurrent(filepath.Join(r.root, currentName))
	return err == nil && c.guard == nil
}

// Fill reads len(p) bytes, or fewer only where the file ends.
func (r *Reader) Fill(p []byte) (int, error) {
	if r.failed != nil {
		return 0, r.failed
	}
	n, err := r.fill(p)
	if err == nil {
		return n, nil
	}
	s := r.fs
	s.mu.Lock()
	defer s.mu.Unlock()
	if err = s.checkStream(r.file, client.StreamInfo{}, err); s.deletedByOwner(r.file, err) {
		err = errors.New("the database's writer deleted the file while this process was paused or cut off")
	}
	if r.failed = s.failRead(err); r.foreign {
		s.broken.Add(r.source, err)
	}
	return 0, r.failed
}

func (r *Reader) fill(p []byte) (int, error) {
	if r.foreign {
		return r.source.Tail(p, r.fs.passes.Load())
	}
	return r.source.Fill(p)
}

// Close lets the file's stream go.
func (r *Reader) Close() error {
	r.fs.holds.remove(r.file.ID, r.foreign)
	r.fs.mu.Lock()
	defer r.fs.mu.Unlock()
	r.fs.broken.Remove(r.source)
	return r.source.Close()
}
