package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/feed"
	"github.com/eyewall-io/eyewall/internal/core/feed/record"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// feedReader runs a feed.Reader on its caller's goroutine, one at a time.
type feedReader struct {
	client *Client
	core   *feed.Reader
	// woken has a token if a call has ended since the last poll.
	woken chan struct{}
	timer *time.Timer
	// idle, if set, is called before each wait.
	idle func()
}

// Feed starts reading the feed. It returns once the position is fixed. The reader outlives ctx, and must be closed.
func (x extras) Feed(ctx context.Context, options feed.Options) (*feedReader, error) {
	r := &feedReader{client: x.client, woken: make(chan struct{}, 1), timer: time.NewTimer(time.Hour)}
	r.core = feed.NewReader(x.client.core, r.wake, options)
	x.client.pump.settle() // pages arrive while the caller is busy with the last
	if err := r.pollUntil(ctx, r.core.Started); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *feedReader) wake() {
	select {
	case r.woken <- struct{}{}:
	default:
	}
}

// Next waits for a batch, which has no rows if only the position has moved. It returns io.EOF at the end
// that UntilNow sets. After an error other than feed.ErrOff and feed.ErrTooOld it may be called again.
func (r *feedReader) Next(ctx context.Context) (b feed.Batch, err error) {
	var ok bool
	ready := func() bool {
		b, ok = r.core.Next()
		return ok || r.core.Ended()
	}
	if len(r.woken) > 0 || !ready() { // a page that has come makes way for the next query
		err = r.pollUntil(ctx, ready)
	}
	if err == nil && !ok {
		err = io.EOF
	}
	return b, err
}

func (r *feedReader) pollUntil(ctx context.Context, ready func() bool) error {
	for {
		select {
		case <-r.woken:
		default:
		}
		next, err := r.core.Poll(time.Now())
		if r.client.pump.poke(); err != nil || ready() {
			return err
		}
		if r.idle != nil {
			r.idle()
		}
		if r.timer.Stop(); !next.IsZero() {
			r.timer.Reset(time.Until(next))
		}
		select {
		case <-r.woken:
		case <-r.timer.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Position returns where to resume in order to get all that Next has yet to return.
func (r *feedReader) Position() feed.Position { return r.core.Position() }

// Close gives up the reader's calls.
func (r *feedReader) Close() {
	r.core.Close()
	r.timer.Stop()
	r.client.pump.cancel()
}

var errNoMoment = errors.New("the shards' clocks differ too much for a read-only key to take a snapshot at one moment of the feed")

// FeedSnapshot takes a snapshot of some keys and streams, and returns the position that follows it: the
// snapshot has every change to those before that position, and none from it on.
func (x extras) FeedSnapshot(ctx context.Context, within wire.Range) (*Snapshot, feed.Position, error) {
	// This fails if the feed is off, and waits for the shards that have yet to hear that it is on.
	r, err := x.Feed(ctx, feed.Options{Keys: within})
	if err != nil {
		return nil, feed.Position{}, err
	}
	r.Close()
	s, err := x.client.snapshot(ctx, 0, caller.Call{Within: &within})
	if err != nil {
		return nil, feed.Position{}, err
	}
	at, err := s.moment(ctx)
	if err != nil {
		s.Close()
		return nil, feed.Position{}, err
	}
	return s, feed.After(at), nil
}

// moment returns the hybrid time at which the store was as the snapshot has it.
func (s *Snapshot) moment(ctx context.Context) (uint64, error) {
	if cut := s.options.Cut; cut != nil && cut.Time == 0 {
		return 0, fmt.Errorf("%w: %w", ErrUnavailable, errNoMoment)
	} else if cut != nil {
		return cut.Time, nil
	}
	result, err := s.client.doOp(ctx, &wire.Op{Code: wire.OpFeedHead}, &s.options)
	if err != nil {
		return 0, err
	}
	head, err := record.ParseHead(result.Data)
	return head.Latest, garbled(err)
}
