package client

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"time"

	"github.com/eyewall-io/eyewall/internal/wire"
)

// Oldest is the offset to read from for the first record that a stream still holds.
const Oldest uint64 = math.MaxUint64

// followWait is how long a replica holds a read that has nothing to return. It
// bounds the delay if the answer to that read is lost.
const followWait = 2 * time.Second

// Record is one record of a stream. Its Data may be kept.
type Record struct {
	Offset uint64
	Data   []byte
	// Behind is the number of later records that the stream held when this one was read.
	Behind uint64
}

// Read yields the records from an offset to where the stream ended when the read
// began. It fetches a page at a time. An error ends it: ErrNoStream, or
// ErrTrimmed if the next record is gone.
func (s *Stream) Read(ctx context.Context, from uint64) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		for at, end, birth := from, Oldest, uint64(0); ; {
			page, err := s.readPage(ctx, at, 0)
			if err == nil && end != Oldest && (len(page.records) == 0 || page.info.Birth != birth) {
				err = errStreamDeleted
			}
			if err != nil {
				yield(Record{}, err)
				return
			}
			end, birth = min(end, page.info.Next), page.info.Birth
			var more bool
			if at, more = page.emit(end, yield); !more || at >= end {
				return
			}
		}
	}
}

var errStreamDeleted = fmt.Errorf("%w: it was deleted during the read", ErrNoStream)

// Follow yields the records from an offset on, each once and in order, and waits
// for more: the cluster answers as soon as there are any. It also waits for a
// stream that does not exist yet. It holds one page, however slow the loop is.
// It ends with an error when ctx does, or as Read would.
func (s *Stream) Follow(ctx context.Context, from uint64) iter.Seq2[Record, error] {
	if s.reader.options.Consistency == wire.AtSnapshot {
		return s.Read(ctx, from)
	}
	return func(yield func(Record, error) bool) {
		at, exists, seen := from, false, wire.StreamInfo{}
		for more := true; more; {
			page, err := s.readPage(ctx, at, followWait)
			switch {
			case errors.Is(err, ErrNoStream) && !exists:
				continue
			case errors.Is(err, ErrNoStream) || err == nil && exists && (page.info.Birth != seen.Birth || page.info.Next < seen.Next):
				err = errStreamDeleted
			case err != nil && ctx.Err() != nil:
				err = ctx.Err() // a quiet stream is not an unavailable cluster
			}
			if err != nil {
				yield(Record{}, err)
				return
			}
			exists, seen = true, page.info
			if len(page.records) > 0 {
				at, more = page.emit(Oldest, yield)
			}
		}
	}
}

type recordPage struct {
	first   uint64
	info    wire.StreamInfo
	records wire.Records
}

func (s *Stream) readPage(ctx context.Context, from uint64, wait time.Duration) (recordPage, error) {
	op := wire.Op{Code: wire.OpReadStream, Key: s.name, Offset: from}
	if from == Oldest {
		op.Offset, op.Flag = 0, true
	}
	options := s.reader.options
	options.Wait = wait
	result, err := s.reader.client.doOp(ctx, &op, &options)
	if err != nil {
		return recordPage{}, err
	}
	page := recordPage{first: result.Number}
	if page.info, page.records, err = wire.ParseStream(result.Data); len(page.records) == 0 {
		page.first = page.info.Next
	}
	return page, garbled(err)
}

// emit yields the page's records below end, and returns the offset after them.
func (p *recordPage) emit(end uint64, yield func(Record, error) bool) (next uint64, more bool) {
	for next = p.first; next < end && len(p.records) > 0; next++ {
		data, _ := p.records.Next()
		if !yield(Record{Offset: next, Data: data, Behind: p.info.Next - next - 1}, nil) {
			return next, false
		}
	}
	return next, true
}
