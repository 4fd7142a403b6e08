package replica

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"
)

// asyncHandler keeps a slow log from stalling a lane. When its queue is full it
// drops records, and says how many.
type asyncHandler struct {
	slog.Handler
	*logQueue
}

type logQueue struct {
	records chan queued
	dropped atomic.Uint64
	quit    chan struct{}
	done    chan struct{}
}

type queued struct {
	handler slog.Handler
	record  slog.Record
}

func newAsyncHandler(next slog.Handler) asyncHandler {
	q := &logQueue{records: make(chan queued, 1024), quit: make(chan struct{}), done: make(chan struct{})}
	go q.write(next)
	return asyncHandler{next, q}
}

func (q *logQueue) write(root slog.Handler) {
	defer close(q.done)
	// A log that cannot be written has nowhere to say so.
	handle := func(h slog.Handler, r slog.Record) { _ = h.Handle(context.Background(), r) }
	for {
		select {
		case next := <-q.records:
			handle(next.handler, next.record)
		case <-q.quit:
			for len(q.records) > 0 {
				next := <-q.records
				handle(next.handler, next.record)
			}
			return
		}
		if n := q.dropped.Swap(0); n > 0 {
			r := slog.NewRecord(time.Now(), slog.LevelWarn, "log lines were dropped", 0)
			r.AddAttrs(slog.Uint64("count", n))
			handle(root, r)
		}
	}
}

// Close writes what is queued.
func (q *logQueue) Close() error {
	close(q.quit)
	<-q.done
	return nil
}

func (h asyncHandler) Handle(_ context.Context, r slog.Record) error {
	select {
	case h.records <- queued{h.Handler, r.Clone()}:
	default:
		h.dropped.Add(1)
	}
	return nil
}

func (h asyncHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return asyncHandler{h.Handler.WithAttrs(attrs), h.logQueue}
}

func (h asyncHandler) WithGroup(name string) slog.Handler {
	return asyncHandler{h.Handler.WithGroup(name), h.logQueue}
}
