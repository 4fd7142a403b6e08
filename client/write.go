package client

import (
	"context"
	"errors"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func (c *Client) write(ctx context.Context, op *wire.Op) error {
	_, err := c.doOp(ctx, op, nil)
	return err
}

// Put sets a key's value.
func (c *Client) Put(ctx context.Context, key, value []byte) error {
	return c.write(ctx, &wire.Op{Code: wire.OpPut, Key: key, Value: value})
}

// PutAsync is the pipelined form of Put.
func (c *Client) PutAsync(ctx context.Context, key, value []byte, done func(error)) error {
	return c.startOp(ctx, &wire.Op{Code: wire.OpPut, Key: key, Value: value}, nil, onError(done))
}

// Delete removes a key, if it exists.
func (c *Client) Delete(ctx context.Context, key []byte) error {
	return c.write(ctx, &wire.Op{Code: wire.OpDelete, Key: key})
}

// DeleteAsync is the pipelined form of Delete.
func (c *Client) DeleteAsync(ctx context.Context, key []byte, done func(error)) error {
	return c.startOp(ctx, &wire.Op{Code: wire.OpDelete, Key: key}, nil, onError(done))
}

// DeleteRange atomically removes the keys from from up to, but not including,
// to. An empty to is no bound.
func (c *Client) DeleteRange(ctx context.Context, from, to []byte) error {
	return c.write(ctx, &wire.Op{Code: wire.OpDeleteRange, Key: from, Value: to})
}

// Increment adds delta to a value that is a decimal integer, and returns the
// sum. An absent key counts as 0.
func (c *Client) Increment(ctx context.Context, key []byte, delta int64) (int64, error) {
	r, err := c.doOp(ctx, &wire.Op{Code: wire.OpIncrement, Key: key, Delta: delta}, nil)
	return signed(r.Number), err
}

// IncrementAsync is the pipelined form of Increment.
func (c *Client) IncrementAsync(ctx context.Context, key []byte, delta int64, done func(sum int64, err error)) error {
	return c.startOp(ctx, &wire.Op{Code: wire.OpIncrement, Key: key, Delta: delta}, nil, onSum(done))
}

// CompareAndSwap sets a key to value if it holds old, and else fails with
// ErrConditionFailed. A nil old means that the key must be absent.
func (c *Client) CompareAndSwap(ctx context.Context, key, old, value []byte) error {
	var b Batch
	if old == nil {
		b.IfAbsent(key)
	} else {
		b.IfEqual(key, old)
	}
	b.Put(key, value)
	_, err := c.Apply(ctx, &b)
	if failed, ok := errors.AsType[*BatchError](err); ok {
		return failed.Err
	}
	return err
}

// Command has every replica's custom state machine apply a command, and returns
// the result. The key picks the log: commands with one key are applied in the
// same order everywhere. If the result is too large, the command has still run.
func (c *Client) Command(ctx context.Context, key, command []byte) ([]byte, error) {
	return value(c.doOp(ctx, &wire.Op{Code: wire.OpCommand, Key: key, Value: command}, nil))
}

// CommandAsync is the pipelined form of Command.
func (c *Client) CommandAsync(ctx context.Context, key, command []byte, done func(result []byte, err error)) error {
	return c.startOp(ctx, &wire.Op{Code: wire.OpCommand, Key: key, Value: command}, nil, onValue(done))
}
