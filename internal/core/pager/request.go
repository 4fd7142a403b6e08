package pager

import (
	"context"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Request is the query for one page.
type Request struct {
	Op      wire.Op
	Options caller.ReadOptions
	// Done gets one token, when the request is complete.
	Done chan struct{}

	cancel  caller.Canceler
	dropped atomic.Bool
	// waited says that the reader needed the page before it had come.
	waited bool

	buffer   []byte
	result   wire.Result
	delivery caller.Delivery
	err      error
}

// Call returns what to submit Op with.
func (r *Request) Call() caller.Call { return caller.Call{Bulky: true, Cancel: r, Done: r} }

// Err implements caller.Canceler.
func (r *Request) Err() error {
	switch {
	case r.dropped.Load():
		return context.Canceled
	case r.cancel == nil:
		return nil
	}
	return r.cancel.Err()
}

// Buffer implements caller.Lender.
func (r *Request) Buffer() []byte { return r.buffer }

// Complete implements caller.Handler.
func (r *Request) Complete(results *caller.Results, err error) {
	if r.err = err; err == nil {
		r.result, r.delivery = results.Keep(), results.Delivery()
	}
	r.Done <- struct{}{}
}
