package walfs

import (
	"context"
	"errors"
	"io"
	"net"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// readAhead is how much a cursor fetches before it returns any. Each fetch starts
// slowly and with a quorum round, so it should be many pages long.
const readAhead = 8 << 20

// recordOverhead is the memory that a fetched record takes beside its bytes.
const recordOverhead = 24

// cursor reads a file's stream from its start. After io.EOF it can go on, if the file has grown.
type cursor struct {
	stream *client.Stream
	// least is a size that the file is known to have reached.
	least, fetched uint64
	next           uint64
	unread         net.Buffers
}

func (s *FS) newCursor(f file) *cursor { return &cursor{stream: s.stream(f.ID), least: f.Size} }

func (c *cursor) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		if err := c.fetch(); err != nil {
			return 0, err
		}
	}
	n, _ := c.unread.Read(p) // the end of these records is not the file's
	return n, nil
}

func (c *cursor) fetch() error {
	var records net.Buffers
	next, size := c.next, 0
	ctx := inhouse.With(context.Background(), inhouse.Options{ReadBytes: readAhead})
	for record, err := range c.stream.Read(ctx, next) {
		if err != nil {
			return err
		}
		if next = record.Offset + 1; len(record.Data) > 0 {
			records, size = append(records, record.Data), size+len(record.Data)
		}
		if size+len(records)*recordOverhead >= readAhead {
			break
		}
	}
	c.unread, c.next = records, next
	c.fetched += uint64(size)
	switch {
	case size > 0:
		return nil
	case c.fetched < c.least:
		return client.ErrTrimmed
	}
	return io.EOF
}

// Reader reads one file from its start. It takes one call at a time.
type Reader struct {
	fs     *FS
	file   file
	cursor *cursor
	failed error
}

// OpenReader opens a file for reading.
func (s *FS) OpenReader(path string) (*Reader, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, f, err := s.lookup(path)
	if errors.Is(err, ErrLocal) {
		return nil, err
	} else if err != nil {
		return nil, s.failRead(err)
	}
	return &Reader{fs: s, file: f, cursor: s.newCursor(f)}, nil
}

// Fill reads len(p) bytes, or fewer only where the cluster has said that the file ends.
func (r *Reader) Fill(p []byte) (int, error) {
	if r.failed != nil {
		return 0, r.failed
	}
	n, err := io.ReadFull(r.cursor, p)
	if err == nil || err == io.EOF || err == io.ErrUnexpectedEOF { //nolint:errorlint // a wrapped one is a failure, not the end
		return n, nil
	}
	r.fs.mu.Lock()
	defer r.fs.mu.Unlock()
	if err = r.fs.intact(r.file, client.StreamInfo{}, err); r.fs.retired(r.file, err) {
		err = errors.New("the database's writer deleted the file while it was being read")
	}
	r.failed = r.fs.failRead(err)
	return 0, r.failed
}
