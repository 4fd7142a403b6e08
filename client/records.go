package client

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/pager"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// Oldest is the offset to read from for the first record that a stream still holds.
const Oldest uint64 = math.MaxUint64

// Record is one record of a stream. Its Data may be kept.
type Record struct {
	Offset uint64
	Data   []byte
	// Behind is the number of later records that the stream held when this one was read.
	Behind uint64
}

// Read yields the records from an offset to where the stream ended when the read
// began. It holds at most four pages, however slow the loop is. An error ends
// it: ErrNoStream, or ErrTrimmed if the next record is gone.
func (s *Stream) Read(ctx context.Context, from uint64) iter.Seq2[Record, error] {
	return s.records(ctx, from, false)
}

// Follow yields the records from an offset on, each once and in order, and waits
// for more: the cluster answers as soon as there are any. It also waits for a
// stream that does not exist yet. It holds as much as Read does, and ends with
// an error when ctx does, or as Read would.
func (s *Stream) Follow(ctx context.Context, from uint64) iter.Seq2[Record, error] {
	return s.records(ctx, from, s.reader.options.Consistency != wire.AtSnapshot)
}

func (s *Stream) records(ctx context.Context, from uint64, follow bool) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		if err := check(&wire.Op{Code: wire.OpReadStream, Key: s.name}); err != nil {
			yield(Record{}, err)
			return
		}
		hints := inhouse.From(ctx)
		pages := pager.New(pager.Config{
			Stream: s.name, From: from, Options: s.reader.options, Follow: follow, Cancel: ctx,
			Reuse: hints.ReusePages, Wanted: hints.ReadBytes,
		})
		defer pages.Drop()
		for !pages.Done() {
			page, err := s.reader.client.nextPage(ctx, pages)
			if err != nil {
				if follow && ctx.Err() != nil {
					err = ctx.Err() // a quiet stream is not an unavailable cluster
				}
				yield(Record{}, err)
				return
			}
			for offset := page.First; len(page.Records) > 0; offset++ {
				data, _ := page.Records.Next()
				if !yield(Record{Offset: offset, Data: data, Behind: page.End - offset - 1}, nil) {
					return
				}
			}
		}
	}
}

func (c *Client) nextPage(ctx context.Context, pages *pager.Pager) (pager.Page, error) {
	next, err := pages.Ask(func(r *pager.Request, needed bool) error {
		submit := func(k caller.Call) error { return c.core.ReadOp(&r.Op, k, r.Options) }
		if needed {
			return c.pump.enqueue(ctx, r.Call(), submit)
		}
		return submit(r.Call())
	})
	if err != nil {
		return pager.Page{}, err
	}
	if !c.pump.await(ctx, next.Done) {
		return pager.Page{}, blocked(ctx)
	}
	page, err := pages.Take()
	if refusal, ok := errors.AsType[*pager.Refusal](err); ok {
		err = failure(refusal.Result)
	} else if errors.Is(err, pager.ErrDeleted) {
		err = fmt.Errorf("%w: %w", ErrNoStream, err)
	}
	return page, err
}
