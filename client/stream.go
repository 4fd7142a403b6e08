package client

import (
	"context"
	"fmt"
	"iter"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Stream is a handle on a named list of records, with offsets 0, 1, 2 and so
// on. The first append creates the stream. It is safe for concurrent use.
type Stream struct {
	reader view
	name   []byte
	epoch  uint64
}

// Stream returns a handle without contacting the cluster. A name has 1 to 1,024 bytes.
func (c *Client) Stream(name string) *Stream { return &Stream{reader: c.view, name: []byte(name)} }

// Via returns a handle that reads through r, a Reader of the same Client.
func (s *Stream) Via(r Reader) *Stream { return &Stream{reader: r.view, name: s.name, epoch: s.epoch} }

// position is where an append must land, if exact.
type position struct {
	offset uint64
	exact  bool
}

var anyOffset position

func (s *Stream) appendOp(buf []byte, at position, records [][]byte) (wire.Op, error) {
	size := len(s.name)
	for _, record := range records {
		if len(record) > MaxValue {
			return wire.Op{}, tooLarge("a record", len(record), "4 MiB")
		}
		size += len(record)
	}
	op := wire.Op{Code: wire.OpAppend, Key: s.name, Value: buf, Epoch: s.epoch, Flag: at.exact, Offset: at.offset}
	if size <= MaxBatch {
		for _, record := range records {
			op.Value = wire.AppendBytes(op.Value, record)
		}
		size = op.Size()
	}
	if size > MaxBatch {
		return wire.Op{}, tooLarge("an append", size, "8 MiB")
	}
	return op, nil
}

func (s *Stream) append(ctx context.Context, at position, records [][]byte) (uint64, error) {
	op, err := s.appendOp(nil, at, records)
	if err != nil {
		return 0, err
	}
	result, err := s.reader.client.doOp(ctx, &op, nil)
	if err != nil {
		return 0, err
	}
	return result.Number, nil
}

// Append adds records atomically, and returns the offset of the first.
func (s *Stream) Append(ctx context.Context, records ...[]byte) (first uint64, err error) {
	return s.append(ctx, anyOffset, records)
}

// AppendAt is Append on condition that the first record gets the given offset.
// Otherwise it fails with ErrWrongOffset.
func (s *Stream) AppendAt(ctx context.Context, offset uint64, records ...[]byte) error {
	_, err := s.append(ctx, position{offset: offset, exact: true}, records)
	return err
}

var recordBuffers = sync.Pool{New: func() any { return new([8 << 10]byte) }}

// AppendAsync is the pipelined form of Append, for one record. For several at
// once, or at an expected offset, use a Batch.
func (s *Stream) AppendAsync(ctx context.Context, record []byte, done func(offset uint64, err error)) error {
	buf, _ := recordBuffers.Get().(*[8 << 10]byte)
	defer recordBuffers.Put(buf)
	op, err := s.appendOp(buf[:0], anyOffset, [][]byte{record})
	if err != nil {
		return err
	}
	if err := check(&op); err != nil {
		return err
	}
	c := s.reader.client
	k := caller.Call{Ordered: true, Joinable: true, Cancel: ctx, Done: onOffset(done)}
	return c.start(ctx, k, func(k caller.Call) error { return c.core.WriteOp(&op, k) })
}

// Writer is the one handle that can append to a fenced stream. Once another
// Writer takes over, all its writes fail with ErrFenced.
type Writer struct {
	*Stream
	// Start describes the stream at the takeover. Earlier writers can add nothing to that.
	Start StreamInfo
}

// Fence takes the stream over, creating it if need be.
func (s *Stream) Fence(ctx context.Context) (*Writer, error) {
	result, err := s.reader.client.doOp(ctx, &wire.Op{Code: wire.OpFence, Key: s.name}, nil)
	if err != nil {
		return nil, err
	}
	info, err := parseStream(s.name, result.Data)
	if err != nil {
		return nil, err
	}
	return &Writer{Stream: &Stream{reader: s.reader, name: s.name, epoch: result.Number}, Start: info}, nil
}

// Trim discards the records below an offset. Later records keep their offsets.
func (s *Stream) Trim(ctx context.Context, before uint64) error {
	if before == Oldest { // as a number it is the highest offset, and would discard everything
		return fmt.Errorf("%w: %d stands for the oldest record, and is no offset to trim before", ErrInvalid, before)
	}
	return s.reader.client.write(ctx, &wire.Op{Code: wire.OpTrim, Key: s.name, Epoch: s.epoch, Offset: before})
}

// Retention says which records a stream keeps. A zero field sets no limit.
type Retention struct {
	// Bytes is the size of the newest records to keep.
	Bytes uint64
	Age   time.Duration
}

// Retain sets the stream's retention, after which the cluster trims it by itself.
func (s *Stream) Retain(ctx context.Context, r Retention) error {
	if r.Age < 0 {
		return fmt.Errorf("%w: the age %v is negative", ErrInvalid, r.Age)
	}
	return s.reader.client.write(ctx, &wire.Op{Code: wire.OpRetain, Key: s.name, Epoch: s.epoch, Bytes: r.Bytes, Millis: millis(r.Age)})
}

// Delete removes the stream and its records.
func (s *Stream) Delete(ctx context.Context) error {
	return s.reader.client.write(ctx, &wire.Op{Code: wire.OpDrop, Key: s.name, Epoch: s.epoch})
}

// StreamInfo describes a stream.
type StreamInfo struct {
	Name string
	// The stream holds the records from First up to, but not including, Next.
	First, Next uint64
	// Bytes is the sum of their sizes.
	Bytes uint64
	// Epoch identifies the stream's Writer. It is 0 if there has been none.
	Epoch     uint64
	Retention Retention
}

func parseStream(name, data []byte) (StreamInfo, error) {
	s, _, err := wire.ParseStream(data)
	retention := Retention{Bytes: s.RetainBytes, Age: time.Duration(signed(s.RetainMillis)) * time.Millisecond}
	return StreamInfo{Name: string(name), First: s.First, Next: s.Next, Bytes: s.Bytes, Epoch: s.Epoch, Retention: retention}, garbled(err)
}

// Info describes the stream, or fails with ErrNoStream.
func (s *Stream) Info(ctx context.Context) (StreamInfo, error) {
	result, err := s.reader.client.doOp(ctx, &wire.Op{Code: wire.OpStreamInfo, Key: s.name}, &s.reader.options)
	if err != nil {
		return StreamInfo{}, err
	}
	return parseStream(s.name, result.Data)
}

// Streams yields the streams whose names start with prefix, in order. An error ends it.
func (r view) Streams(ctx context.Context, prefix string) iter.Seq2[StreamInfo, error] {
	return func(yield func(StreamInfo, error) bool) {
		err := r.walk(ctx, wire.OpListStreams, Range{Prefix: []byte(prefix)}, func(p Pair) bool {
			info, err := parseStream(p.Key, p.Value)
			return yield(info, err) && err == nil
		})
		if err != nil {
			yield(StreamInfo{}, err)
		}
	}
}
