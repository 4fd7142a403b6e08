package streamfile

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/eyewall-io/eyewall/client"
)

// Source is an open file. It goes on in the local copy if its database leaves the cluster meanwhile,
// as a secondary's files must. It takes one call at a time.
type Source struct {
	cursor *Cursor
	path   string
	// hasLeft reports whether the file at path is now the database's own.
	hasLeft func() bool
	local   *os.File
	offset  uint64
	// pass is what Tail was last given.
	pass uint64
}

// NewSource reads a file whose local place would be path.
func NewSource(cursor *Cursor, path string, hasLeft func() bool) *Source {
	return &Source{cursor: cursor, path: path, hasLeft: hasLeft}
}

// Offset returns how much has been read.
func (s *Source) Offset() uint64 { return s.offset }

// Fill reads len(p) bytes, or fewer only where the file ends.
func (s *Source) Fill(p []byte) (n int, err error) {
	if s.local == nil {
		if n, err = s.cursor.Fill(p); errors.Is(err, client.ErrNoStream) && s.hasLeft() {
			s.local, _ = os.Open(s.path) // without it, the first error stands
		}
	}
	if s.local != nil {
		if n, err = s.local.ReadAt(p, int64(s.offset)); errors.Is(err, io.EOF) {
			err = nil
		}
	}
	s.offset += uint64(n)
	return n, err
}

// Tail is Fill for a WAL that another process may be appending to. RocksDB reads on until a read
// is empty, which would be never if the writer appends in every round trip. So the file seems to end
// where it did at the first fetch, until one read has been empty or another pass begins. A pass is
// an open or a catching up, and must see all that was written before it.
func (s *Source) Tail(p []byte, pass uint64) (int, error) {
	if s.cursor.pinned = true; pass != s.pass {
		s.pass, s.cursor.end = pass, 0
	}
	n, err := s.Fill(p)
	if n == 0 {
		s.cursor.end = 0
	}
	return n, err
}

// Close closes the local copy, if it came to that.
func (s *Source) Close() error {
	if s.local == nil {
		return nil
	}
	return s.local.Close()
}

// Broken is a reader's open files that have failed. A secondary ignores a failure to read the WAL, and
// never reads that file again, so it would report success with old data. Each catching up starts by
// reading CURRENT, which must therefore fail while Err does. The zero value is empty.
type Broken struct{ causes map[*Source]error }

// Add notes a failure.
func (b *Broken) Add(s *Source, cause error) {
	if b.causes == nil {
		b.causes = map[*Source]error{}
	}
	b.causes[s] = cause
}

// Remove forgets a file that has been closed.
func (b *Broken) Remove(s *Source) { delete(b.causes, s) }

// Err returns one of the failures.
func (b *Broken) Err() error {
	for s, cause := range b.causes {
		return fmt.Errorf("%s could not be read to its end; close the database and open it again: %w", s.path, cause)
	}
	return nil
}
