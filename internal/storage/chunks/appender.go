package chunks

import (
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
)

const (
	maxVectors = 1024 // Linux's limit for one call
	// Write-back is started for each span of this size as it fills. A sync then has little left to wait
	// for, and no page is written twice.
	writeBackSpan = 2 << 20
)

// appender fills one file after another. It is not safe for concurrent use.
type appender struct {
	folder *folder
	limit  int64 // the size at which it starts another file

	number  File // 0 while it has no file
	file    *os.File
	written int64
	end     int64 // of the queued chunks
	queue   [][]byte
}

// add queues a chunk, and returns sums with the file and offset filled in. The chunk is not copied,
// so it must not change before flush.
func (a *appender) add(chunk []byte, sums Ref) (Ref, error) {
	if a.end >= a.limit || len(a.queue) == maxVectors {
		if err := a.flush(); err != nil {
			return Ref{}, err
		}
	}
	if a.end >= a.limit {
		a.seal()
	}
	if a.file == nil {
		var err error
		if a.number, a.file, err = a.folder.create(); err != nil {
			return Ref{}, err
		}
	}
	sums.File, sums.Offset = a.number, a.end
	a.queue, a.end = append(a.queue, chunk), a.end+sums.Size
	return sums, nil
}

// flush writes the queued chunks without syncing them. After a failure they are lost, and the next
// chunk starts a new file.
func (a *appender) flush() error {
	if len(a.queue) == 0 {
		return nil
	}
	from := a.written / writeBackSpan * writeBackSpan
	err := a.writeQueue()
	clear(a.queue)
	a.queue = a.queue[:0]
	a.folder.grown(a.number, a.file, a.written)
	if err != nil {
		err = &os.PathError{Op: "write", Path: a.file.Name(), Err: err}
		a.seal()
		return err
	}
	invariant.Assert(a.written == a.end, "chunks are written at the offsets that their references name")
	if to := a.written / writeBackSpan * writeBackSpan; to > from {
		_ = unix.SyncFileRange(int(a.file.Fd()), from, to-from, unix.SYNC_FILE_RANGE_WRITE) // the sync reports a failure
	}
	return nil
}

func (a *appender) writeQueue() error {
	for rest := a.queue; len(rest) > 0; {
		n, err := unix.Pwritev(int(a.file.Fd()), rest, a.written)
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return err
		case n == 0:
			return io.ErrShortWrite
		}
		a.written += int64(n)
		for len(rest) > 0 && n >= len(rest[0]) {
			n, rest = n-len(rest[0]), rest[1:]
		}
		if n > 0 {
			rest[0] = rest[0][n:]
		}
	}
	return nil
}

// seal ends the present file, which then never grows. Nothing may be queued.
func (a *appender) seal() {
	invariant.Assert(len(a.queue) == 0, "no chunk is queued for a file that is being sealed")
	if a.file != nil {
		a.folder.seal(a.file)
	}
	a.number, a.file, a.written, a.end = 0, nil, 0, 0
}
