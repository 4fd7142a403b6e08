package history

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

// Read visits the rows from the start of a segment up to a head, until visit returns false. A row's
// slices are valid only during its visit. No row of a damaged block is visited.
func Read(dir string, h Head, from uint64, visit func(segment uint64, r *Row) bool) error {
	if from > h.Segment {
		return fmt.Errorf("%s ends before segment %d, so its head is an old one: %w", dir, from, host.ErrDamaged)
	}
	r := reader{visit: visit}
	for number := from; number <= h.Segment && !r.stopped; number++ {
		end := uint64(math.MaxUint64)
		if number == h.Segment {
			end = h.Length
		}
		r.path, r.at = segmentPath(dir, number), place{origin: h.Origin, segment: number}
		f, err := open(r.path)
		if err != nil {
			return err
		}
		if err := errors.Join(r.readSegment(bufio.NewReader(f), end), f.Close()); err != nil {
			return err
		}
	}
	return nil
}

type reader struct {
	visit   func(segment uint64, r *Row) bool
	stopped bool
	path    string
	at      place
	buffer  []byte
}

// readSegment reads up to an offset or, if that is the highest, to the empty block.
func (r *reader) readSegment(from io.Reader, end uint64) error {
	if err := r.fill(from, 0, headerSize); err != nil {
		return err
	}
	if _, err := segmentFrame.Get(r.buffer); err != nil {
		return fmt.Errorf("the header of %s: %w", r.path, err)
	} else if !bytes.Equal(r.buffer, r.at.header()) {
		return fmt.Errorf("%s is another segment, or another backup's: %w", r.path, host.ErrDamaged)
	}
	for r.at.offset = headerSize; r.at.offset < end && !r.stopped; r.at.offset += uint64(len(r.buffer)) {
		if err := r.fill(from, 0, blockHeaderSize); err != nil {
			return err
		}
		length := le.Uint32(r.buffer[4:])
		if length > maxBlock || r.at.offset+blockHeaderSize+uint64(length) > end {
			return r.badBlock()
		}
		if err := r.fill(from, blockHeaderSize, int(length)); err != nil {
			return err
		}
		if le.Uint32(r.buffer) != r.at.sum(r.buffer) || !r.visitRows(r.buffer[blockHeaderSize:]) {
			return r.badBlock()
		}
		if length == 0 && end == math.MaxUint64 {
			break
		}
	}
	return nil
}

// fill reads n bytes into the buffer, after those that it keeps.
func (r *reader) fill(from io.Reader, keep, n int) error {
	r.buffer = slices.Grow(r.buffer[:keep], n)[:keep+n]
	got, err := io.ReadFull(from, r.buffer[keep:])
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return cutShort(r.path, r.at.offset+uint64(keep+got))
	}
	return err
}

func (r *reader) visitRows(rows []byte) (ok bool) {
	var row Row
	for len(rows) > 0 && !r.stopped {
		if rows, ok = row.cut(rows); !ok {
			return false
		}
		r.stopped = !r.visit(r.at.segment, &row)
	}
	return true
}

func (r *reader) badBlock() error {
	return fmt.Errorf("%s fails its checksum at byte %d: %w", r.path, r.at.offset, host.ErrDamaged)
}

func cutShort(path string, size uint64) error {
	return fmt.Errorf("%s ends too soon, at byte %d: %w", path, size, host.ErrDamaged)
}

// FormatTime spells a hybrid time as RFC 3339, with nothing rounded off.
func FormatTime(t uint64) string {
	return time.Unix(0, int64(min(t, math.MaxInt64))).UTC().Format(time.RFC3339Nano)
}
