package client

import (
	"context"
	"fmt"
	"sync"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Batch is a list of operations, on any keys and streams, that take effect
// together or not at all. Each sees those before it. The methods copy their
// arguments, and the zero Batch is empty.
type Batch struct {
	ops            []byte
	count, ranges  int
	reads, expires bool
	err            error
}

// Result is what one operation of a batch, or one key of GetMany, gave.
type Result struct {
	// Found is set by Get, Exists, Expire and Persist if the key exists. Get sets Value too.
	Found bool
	Value []byte
	// Sum is an Increment's new value. Offset is that of an Append's first record.
	Sum    int64
	Offset uint64
}

func (b *Batch) add(op *wire.Op) {
	if b.err != nil {
		return
	}
	err := check(op)
	if size := len(b.ops) + op.Size(); err == nil && size > MaxBatch {
		err = tooLarge("a batch", size, "8 MiB")
	} else if err == nil && b.count == wire.MaxOps {
		err = limitError{fmt.Errorf("a batch is over the limit of %d operations", wire.MaxOps)}
	} else if err == nil && op.Code == wire.OpDeleteRange {
		if b.ranges++; b.ranges > wire.MaxRanges {
			err = limitError{fmt.Errorf("a batch is over the limit of %d range deletions", wire.MaxRanges)}
		}
	}
	if err != nil {
		b.fail(err)
		return
	}
	op.Chained = b.count > 0
	b.ops = op.Append(b.ops)
	b.count++
}

func (b *Batch) fail(err error) {
	if b.err == nil {
		b.err = &BatchError{Index: b.count, Err: err}
	}
}

// Put sets a key's value.
func (b *Batch) Put(key, value []byte) { b.add(&wire.Op{Code: wire.OpPut, Key: key, Value: value}) }

// Delete removes a key, if it exists.
func (b *Batch) Delete(key []byte) { b.add(&wire.Op{Code: wire.OpDelete, Key: key}) }

// DeleteRange removes the keys from from up to, but not including, to. An empty to is no bound.
func (b *Batch) DeleteRange(from, to []byte) {
	b.add(&wire.Op{Code: wire.OpDeleteRange, Key: from, Value: to})
}

// Increment adds to a decimal integer, as Client.Increment does.
func (b *Batch) Increment(key []byte, delta int64) {
	b.add(&wire.Op{Code: wire.OpIncrement, Key: key, Delta: delta})
}

// IfAbsent fails the batch with ErrConditionFailed if the key exists.
func (b *Batch) IfAbsent(key []byte) { b.add(&wire.Op{Code: wire.OpAbsent, Key: key}) }

// IfPresent fails the batch with ErrConditionFailed unless the key exists.
func (b *Batch) IfPresent(key []byte) { b.add(&wire.Op{Code: wire.OpPresent, Key: key}) }

// IfEqual fails the batch with ErrConditionFailed unless the key holds value.
func (b *Batch) IfEqual(key, value []byte) {
	b.add(&wire.Op{Code: wire.OpEqual, Key: key, Value: value})
}

// Get reads a key's value.
func (b *Batch) Get(key []byte) {
	b.add(&wire.Op{Code: wire.OpGet, Key: key})
	b.reads = true
}

// Exists reads whether a key exists.
func (b *Batch) Exists(key []byte) { b.add(&wire.Op{Code: wire.OpExists, Key: key}) }

// Append adds records to a stream. To append as a Writer, pass its Stream.
func (b *Batch) Append(s *Stream, records ...[]byte) { b.addAppend(s, anyOffset, records) }

// AppendAt is Append on condition that the first record gets the given offset.
func (b *Batch) AppendAt(s *Stream, offset uint64, records ...[]byte) {
	b.addAppend(s, position{offset: offset, exact: true}, records)
}

func (b *Batch) addAppend(s *Stream, at position, records [][]byte) {
	op, err := s.appendOp(nil, at, records)
	if err != nil {
		b.fail(err)
		return
	}
	b.add(&op)
}

// Len returns the number of operations.
func (b *Batch) Len() int { return b.count }

// Size returns the bytes that count against MaxBatch: the keys, values and
// records, and a few more for each.
func (b *Batch) Size() int { return len(b.ops) }

// Err returns a *BatchError for the first operation that broke a limit. Such a
// batch takes no more operations, and Apply refuses it with the same error.
func (b *Batch) Err() error { return b.err }

// Reset empties the batch and keeps its memory.
func (b *Batch) Reset() { *b = Batch{ops: b.ops[:0]} }

// Apply commits a batch atomically, and returns a Result for each operation. If
// one fails, nothing takes effect, the error is a *BatchError, and only the
// reads before it have meaningful results.
func (c *Client) Apply(ctx context.Context, b *Batch) ([]Result, error) {
	if b.err != nil {
		return nil, b.err
	}
	raw, err := c.do(ctx, b.ops, c.describe(b), nil)
	if err != nil {
		return nil, err
	}
	results := make([]Result, len(raw))
	return results, fill(results, drain(raw))
}

// ApplyAsync is the pipelined form of Apply. The batch may be reused as soon as it returns.
func (c *Client) ApplyAsync(ctx context.Context, b *Batch, done func([]Result, error)) error {
	return c.applyAsync(ctx, b, true, done)
}

func (c *Client) applyAsync(ctx context.Context, b *Batch, ordered bool, done func([]Result, error)) error {
	if b.err != nil {
		return b.err
	}
	k := c.describe(b)
	k.Ordered, k.Cancel, k.Done = ordered, ctx, onResults(done)
	return c.start(ctx, k, func(k caller.Call) error { return c.core.Write(b.ops, k) })
}

func (c *Client) describe(b *Batch) caller.Call {
	k := caller.Call{Count: b.count, Bulky: b.reads, Alone: b.expires && !c.takesExpiry.Load()}
	var op wire.Op
	for rest := b.ops; len(rest) > 0 && k.Mask != wire.AllLogs(c.logs); {
		rest, _ = op.Cut(rest)
		k.Mask |= op.Logs(c.logs)
	}
	return k
}

func drain(raw []wire.Result) func() wire.Result {
	return func() wire.Result {
		r := raw[0]
		raw = raw[1:]
		return r
	}
}

// fill takes the results of one batch.
func fill(results []Result, next func() wire.Result) (err error) {
	for i := range results {
		r := next()
		results[i] = Result{}
		switch {
		case err != nil:
		case r.Outcome.Failed():
			err = &BatchError{Index: i, Err: failure(r)}
		case r.Outcome == wire.Found:
			results[i].Found = true
			results[i].Value, _ = value(r, nil)
		default:
			results[i].Sum, results[i].Offset = signed(r.Number), r.Number
		}
	}
	return err
}

type onResults func([]Result, error)

var resultLists = sync.Pool{New: func() any { return new([]Result) }}

func (f onResults) Complete(raw *caller.Results, err error) {
	switch {
	case f == nil:
	case err != nil:
		f(nil, err)
	default:
		list, _ := resultLists.Get().(*[]Result)
		*list = append((*list)[:0], make([]Result, raw.Len())...)
		f(*list, fill(*list, raw.Next))
		resultLists.Put(list)
	}
}
