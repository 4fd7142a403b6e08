package history

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// FirstSegment is the number with which a history begins.
const FirstSegment = 1

// segmentAge ends a segment that fills slowly, since only whole ones can be pruned.
const segmentAge = uint64(time.Hour)

// Writer appends to a history. After an error it must be closed.
type Writer struct {
	dir  string
	head Head
	file *os.File
	// end is where the open block will go, and last the time of the last row.
	end  place
	last uint64
	// block begins with room for its header. blockTime is the time of its last row, or 0.
	block     []byte
	blockTime uint64
	// began is the time of the first row that this Writer put in the segment, or 0.
	began        uint64
	unsynced     bool
	segmentBytes uint64
}

// Create starts a history in a new folder, from a head's Origin, Through, Epochs and Token.
func Create(dir string, h Head, setup Setup) error {
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	h.Segment, h.Length, h.Last = FirstSegment, headerSize, 0
	if err := durable.Create(segmentPath(dir, h.Segment), place{origin: h.Origin, segment: h.Segment}.header(), 0o600); err != nil {
		return err
	}
	if err := WriteSetup(dir, setup); err != nil {
		return err
	}
	return h.write(dir)
}

// Resume drops what lies past a history's head, and returns a Writer that goes on from there.
func Resume(dir string, h Head) (*Writer, error) {
	if err := removeSegments(dir, func(number uint64) bool { return number > h.Segment }); err != nil {
		return nil, err
	}
	path := segmentPath(dir, h.Segment)
	if err := cutTo(path, int64(h.Length)); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return nil, err
	}
	return &Writer{
		dir: dir, head: h, file: file, end: place{h.Origin, h.Segment, h.Length}, last: h.Last,
		block: make([]byte, blockHeaderSize), segmentBytes: segmentBytes,
	}, nil
}

// cutTo shortens a file. One that is shared with a copy of the folder, as by "cp -al", is left to that copy.
func cutTo(path string, length int64) error {
	f, err := open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if info.Size() < length {
		return cutShort(path, uint64(info.Size()))
	}
	if stat, ok := info.Sys().(*syscall.Stat_t); ok && stat.Nlink == 1 {
		return os.Truncate(path, length)
	}
	return durable.Replace(path, func(w io.Writer) error {
		_, err := io.CopyN(w, f, length)
		return err
	})
}

// Head returns what was last committed.
func (w *Writer) Head() Head { return w.head }

// Add appends a row, which counts once it is committed.
func (w *Writer) Add(r Row) error {
	switch {
	case r.Time < w.last || r.Time <= w.head.Through:
		// A restore stops at the first row that is too late, and may have been made already.
		return fmt.Errorf("a change of %s came after the history had reached %s", FormatTime(r.Time), FormatTime(max(w.last, w.head.Through)))
	case !r.valid() || len(r.Key)+len(r.Value) > maxBlock-2*blockBytes:
		return fmt.Errorf("a change of %s is of an unknown kind, or too large", FormatTime(r.Time))
	}
	if w.end.offset >= w.segmentBytes || w.began != 0 && r.Time-w.began >= segmentAge {
		if err := w.nextSegment(); err != nil {
			return err
		}
	}
	if w.began == 0 {
		w.began = r.Time
	}
	w.block, w.blockTime, w.last = r.append(w.block, w.blockTime), r.Time, r.Time
	if len(w.block) < blockBytes {
		return nil
	}
	return w.writeBlock()
}

func (w *Writer) writeBlock() error {
	le.PutUint32(w.block[4:], uint32(len(w.block)-blockHeaderSize))
	le.PutUint32(w.block, w.end.sum(w.block))
	_, err := w.file.Write(w.block)
	w.end.offset += uint64(len(w.block))
	w.block, w.blockTime, w.unsynced = w.block[:blockHeaderSize], 0, true
	return err
}

func (w *Writer) endBlock() error {
	if len(w.block) == blockHeaderSize {
		return nil
	}
	return w.writeBlock()
}

func (w *Writer) nextSegment() error {
	if err := w.endBlock(); err != nil {
		return err
	}
	if err := errors.Join(w.writeBlock(), w.file.Sync()); err != nil {
		return err
	}
	next := place{w.end.origin, w.end.segment + 1, headerSize}
	path := segmentPath(w.dir, next.segment)
	if err := durable.Create(path, next.header(), 0o600); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	full := w.file
	w.file, w.end, w.began, w.unsynced = file, next, 0, false
	return full.Close()
}

// Commit makes the rows so far durable. They must be every change up to through, and all that token has passed.
func (w *Writer) Commit(through, epochs uint64, token []byte) error {
	if err := w.endBlock(); err != nil {
		return err
	}
	if w.unsynced {
		if err := w.file.Sync(); err != nil {
			return err
		}
		w.unsynced = false
	}
	h := Head{
		Origin: w.end.origin, Segment: w.end.segment, Length: w.end.offset, Last: w.last,
		Through: max(through, w.head.Through), Epochs: max(epochs, w.head.Epochs), Token: bytes.Clone(token),
	}
	if err := h.write(w.dir); err != nil {
		return err
	}
	w.head = h
	return nil
}

// Close gives up the rows that are not committed.
func (w *Writer) Close() error { return w.file.Close() }
