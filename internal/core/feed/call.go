package feed

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// call is one op on its way. The poller fills in the outcome, and then sets done.
type call struct {
	link   *link
	result wire.Result
	err    error
	done   atomic.Bool
	// dropped says that nobody wants the answer any more.
	dropped atomic.Bool
}

func (k *call) Complete(results *caller.Results, err error) {
	if k.err = err; err == nil {
		if k.result = results.Keep(); k.result.Outcome.Failed() {
			k.err = fmt.Errorf("the feed cannot be read: %v: %s", k.result.Outcome, k.result.Data)
		}
	}
	k.done.Store(true)
	k.link.wake()
}

func (k *call) Err() error {
	if k.dropped.Load() || k.link.closed.Load() {
		return context.Canceled
	}
	return nil
}

// drop gives up a call, which may be nil.
func (k *call) drop() {
	if k != nil {
		k.dropped.Store(true)
	}
}

// take empties a slot whose call has ended, and returns that call. Otherwise it returns nil.
func take(slot **call) *call {
	k := *slot
	if k == nil || !k.done.Load() {
		return nil
	}
	*slot = nil
	return k
}

// link makes a Reader's calls. They are few for each shard, so they need no room in the client's queue.
type link struct {
	calls  Calls
	wake   func()
	closed atomic.Bool
	now    time.Time
}

func (l *link) start(at caller.Target, submit func(caller.Call) error) *call {
	k := &call{link: l}
	if err := submit(caller.Call{At: at, Bulky: true, Harmless: true, Exempt: true, Cancel: k, Done: k}); err != nil {
		k.Complete(nil, err)
	}
	return k
}

// read is linearizable, so a leader that has been cut off does not pass for an idle one.
func (l *link) read(at caller.Target, op wire.Op, wait time.Duration) *call {
	return l.start(at, func(k caller.Call) error { return l.calls.ReadOp(&op, k, caller.ReadOptions{Wait: wait}) })
}

// tick asks a shard for a cut, which takes all its logs past the times that the client has seen.
func (l *link) tick(shard uint16) *call {
	return l.start(caller.AtShard(shard), func(k caller.Call) error { return l.calls.WriteOp(&wire.Op{Code: wire.OpTick}, k) })
}

// final reports whether an error ends a Reader.
func final(err error) bool {
	return errors.Is(err, ErrOff) || errors.Is(err, ErrTooOld) || errors.Is(err, wire.ErrMalformed)
}
