package streamfile

import (
	"cmp"
	"context"
	"io"
	"net"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// readAhead is how much a Cursor fetches before it returns any. Each fetch starts
// slowly and with a quorum round, so it should be many pages long.
// The first is shorter, since RocksDB opens some files only for their first record.
const readAhead, firstReadAhead = 8 << 20, 1 << 20

// recordOverhead is the memory that a fetched record takes beside its bytes.
const recordOverhead = 24

// Cursor reads a file's stream from its start. After io.EOF it can go on, if the file has grown.
type Cursor struct {
	stream *client.Stream
	// least is a size that the file is known to have reached.
	least, fetched uint64
	next           uint64
	unread         net.Buffers
	// end is where the stream ended at the first fetch since this was 0. While pinned, nothing later is asked for.
	end    uint64
	pinned bool
}

// NewCursor starts at the first byte of a file that is known to have at least so many.
func NewCursor(stream *client.Stream, least uint64) *Cursor {
	return &Cursor{stream: stream, least: least}
}

func (c *Cursor) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		if err := c.fetch(); err != nil {
			return 0, err
		}
	}
	n, _ := c.unread.Read(p) // the end of these records is not the file's
	return n, nil
}

func (c *Cursor) fetch() error {
	if c.pinned && c.end != 0 && c.next >= c.end {
		return c.atEnd()
	}
	var records net.Buffers
	next, size, wanted := c.next, 0, readAhead
	if c.fetched == 0 {
		wanted = firstReadAhead
	}
	ctx := inhouse.With(context.Background(), inhouse.Options{ReadBytes: uint64(wanted)})
	for record, err := range c.stream.Read(ctx, next) {
		if err != nil {
			return err
		}
		c.end = cmp.Or(c.end, record.Offset+1+record.Behind)
		if next = record.Offset + 1; len(record.Data) > 0 {
			records, size = append(records, record.Data), size+len(record.Data)
		}
		if size+len(records)*recordOverhead >= wanted {
			break
		}
	}
	c.unread, c.next = records, next
	c.fetched += uint64(size)
	if size > 0 {
		return nil
	}
	return c.atEnd()
}

func (c *Cursor) atEnd() error {
	if c.fetched < c.least {
		return client.ErrTrimmed
	}
	return io.EOF
}

// Fill reads len(p) bytes, or fewer only where the cluster has said that the file ends.
func (c *Cursor) Fill(p []byte) (int, error) {
	n, err := io.ReadFull(c, p)
	if err == io.EOF || err == io.ErrUnexpectedEOF { // a wrapped one is a failure, not the end
		err = nil
	}
	return n, err
}
