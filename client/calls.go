package client

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// stuckAfter is how long a callback may run before whoever waits on it gives up.
const stuckAfter = time.Second

// waiter is the Handler of a blocking call. It keeps a copy of the results.
type waiter struct {
	done    chan struct{}
	results []wire.Result
	err     error
}

var waiters = sync.Pool{New: func() any { return &waiter{done: make(chan struct{}, 1)} }}

func (w *waiter) Complete(results *caller.Results, err error) {
	if w.err = err; err == nil {
		w.results = make([]wire.Result, results.Len())
		for i := range w.results {
			w.results[i] = results.Keep()
		}
	}
	w.done <- struct{}{}
}

// do makes a blocking call: a write, unless it has read options.
func (c *Client) do(ctx context.Context, ops []byte, k caller.Call, read *caller.ReadOptions) ([]wire.Result, error) {
	return c.block(ctx, k, read == nil, func(k caller.Call) error {
		if read != nil {
			return c.core.Read(ops, k, *read)
		}
		return c.core.Write(ops, k)
	})
}

// doOp is do for one op, whose failure it returns as an error.
func (c *Client) doOp(ctx context.Context, op *wire.Op, read *caller.ReadOptions) (wire.Result, error) {
	if err := check(op); err != nil {
		return wire.Result{}, err
	}
	k := caller.Call{Bulky: read != nil && op.Code != wire.OpGet}
	results, err := c.block(ctx, k, read == nil, func(k caller.Call) error { return c.submitOp(op, k, read) })
	if err != nil {
		return wire.Result{}, err
	}
	return results[0], failure(results[0])
}

func (c *Client) submitOp(op *wire.Op, k caller.Call, read *caller.ReadOptions) error {
	if read != nil {
		return c.core.ReadOp(op, k, *read)
	}
	return c.core.WriteOp(op, k)
}

func (c *Client) block(ctx context.Context, k caller.Call, write bool, submit func(caller.Call) error) ([]wire.Result, error) {
	w, _ := waiters.Get().(*waiter)
	k.Cancel, k.Done = ctx, w
	k.Done = c.probing(&k)
	if err := c.pump.enqueue(ctx, k, submit); err != nil {
		waiters.Put(w)
		return nil, err
	}
	if !c.pump.await(ctx, w.done) {
		err := blocked(ctx)
		if write && !k.Harmless {
			err = fmt.Errorf("%w; %w", err, ErrUnknownOutcome)
		}
		return nil, err
	}
	results, err := w.results, w.err
	w.results, w.err = nil, nil
	waiters.Put(w)
	return results, err
}

// blocked is the error of a call that await abandoned.
func blocked(ctx context.Context) error {
	return fmt.Errorf("a callback is blocking the client: %w", ctx.Err())
}

// startOp queues one op for an Async method.
func (c *Client) startOp(ctx context.Context, op *wire.Op, read *caller.ReadOptions, done caller.Handler) error {
	if err := check(op); err != nil {
		return err
	}
	k := caller.Call{Ordered: true, Cancel: ctx, Done: done}
	return c.start(ctx, k, func(k caller.Call) error { return c.submitOp(op, k, read) })
}

func (c *Client) start(ctx context.Context, k caller.Call, submit func(caller.Call) error) error {
	c.pump.settle()
	k.Done = c.probing(&k)
	err := c.pump.enqueue(ctx, k, submit)
	c.pump.poke()
	return err
}

// enqueue submits k until the queue has room for it, or its time is up.
func (p *pump) enqueue(ctx context.Context, k caller.Call, submit func(caller.Call) error) error {
	err := submit(k)
	if err == nil || !errors.Is(err, caller.ErrFull) {
		return err
	}
	began := time.Now()
	var overdue <-chan time.Time
	if p.timeout > 0 {
		timer := time.NewTimer(p.timeout)
		defer timer.Stop()
		overdue = timer.C
	}
	for {
		room := p.nextRoom()
		k.Waited = time.Since(began)
		if err = submit(k); !errors.Is(err, caller.ErrFull) {
			return err
		}
		round, polling := p.core.Round()
		select {
		case <-room:
		case <-p.closing:
		case <-ctx.Done():
			return noRoom(ctx.Err())
		case <-overdue:
			return noRoom(context.DeadlineExceeded)
		case <-time.After(stuckAfter):
			// Most likely this is a callback, which is in the way of the room that it waits for.
			if still, _ := p.core.Round(); polling && still == round {
				return err
			}
		}
	}
}

func noRoom(cause error) error {
	if errors.Is(cause, context.DeadlineExceeded) {
		return fmt.Errorf("%w: %w: %w", ErrUnavailable, ErrQueueFull, cause)
	}
	return cause
}

func (p *pump) nextRoom() <-chan struct{} {
	p.roomMu.Lock()
	defer p.roomMu.Unlock()
	if p.room == nil {
		p.room = make(chan struct{})
	}
	return p.room
}

func (p *pump) announceRoom() {
	p.roomMu.Lock()
	defer p.roomMu.Unlock()
	if p.room != nil {
		close(p.room)
		p.room = nil
	}
}

// Users' callbacks become Handlers by conversion, which allocates nothing.
type (
	onError  func(error)
	onValue  func([]byte, error)
	onSum    func(int64, error)
	onOffset func(uint64, error)
)

func only(results *caller.Results, err error) (wire.Result, error) {
	if err != nil {
		return wire.Result{}, err
	}
	r := results.Next()
	if err = failure(r); err != nil {
		return wire.Result{}, err
	}
	return r, nil
}

func (f onError) Complete(results *caller.Results, err error) {
	if err == nil && !results.Plain() {
		err = failure(results.Next())
	}
	if f != nil {
		f(err)
	}
}

func (f onValue) Complete(results *caller.Results, err error) {
	if f != nil {
		f(value(only(results, err)))
	}
}

func (f onSum) Complete(results *caller.Results, err error) {
	if r, err := only(results, err); f != nil {
		f(signed(r.Number), err)
	}
}

func (f onOffset) Complete(results *caller.Results, err error) {
	if r, err := only(results, err); f != nil {
		f(r.Number, err)
	}
}

func signed(n uint64) int64 { return int64(n) }

// value returns the data of a result, which is never nil for something that exists.
func value(r wire.Result, err error) ([]byte, error) {
	switch {
	case err != nil:
		return nil, err
	case r.Outcome == wire.Missing:
		return nil, ErrNotFound
	case r.Data == nil:
		return []byte{}, nil
	}
	return r.Data, nil
}
