package client

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// PutWithTTL is Put for a key that expires: once ttl has passed, it is absent. A ttl is rounded up to whole
// milliseconds, and may be up to 100 years. A later Put or Delete ends it, and an Increment keeps it.
// Expiry needs a cluster at level 2.
func (c *Client) PutWithTTL(ctx context.Context, key, value []byte, ttl time.Duration) error {
	var b Batch
	b.PutWithTTL(key, value, ttl)
	_, err := c.applyOne(ctx, &b)
	return err
}

// Expire gives a key a time to live from now, in place of any that it had, or fails with ErrNotFound.
func (c *Client) Expire(ctx context.Context, key []byte, ttl time.Duration) error {
	var b Batch
	b.Expire(key, ttl)
	return existed(c.applyOne(ctx, &b))
}

// Persist removes a key's time to live, if it has one, or fails with ErrNotFound.
func (c *Client) Persist(ctx context.Context, key []byte) error {
	var b Batch
	b.Persist(key)
	return existed(c.applyOne(ctx, &b))
}

// TTL returns how long a key has left to live, which is 0 if it does not expire, or ErrNotFound.
func (r view) TTL(ctx context.Context, key []byte) (time.Duration, error) {
	result, err := r.client.doOp(ctx, &wire.Op{Code: wire.OpTTL, Key: key}, &r.options)
	if _, err = value(result, belowLevel(err)); err != nil {
		return 0, err
	}
	return time.Duration(min(result.Number, uint64(wire.MaxTTL.Milliseconds()))) * time.Millisecond, nil
}

// PutWithTTL sets a key's value and its time to live, as Client.PutWithTTL does.
func (b *Batch) PutWithTTL(key, value []byte, ttl time.Duration) {
	b.addWithTTL(&wire.Op{Code: wire.OpPutExpiring, Key: key, Value: value}, ttl)
}

// Expire gives a key a time to live, if the key exists. Its Result says whether it does.
func (b *Batch) Expire(key []byte, ttl time.Duration) {
	b.addWithTTL(&wire.Op{Code: wire.OpExpire, Key: key}, ttl)
}

// Persist removes a key's time to live. Its Result says whether the key exists.
func (b *Batch) Persist(key []byte) { b.addExpiring(&wire.Op{Code: wire.OpExpire, Key: key}) }

func (b *Batch) addWithTTL(op *wire.Op, ttl time.Duration) {
	if ttl <= 0 {
		b.fail(fmt.Errorf("%w: a time to live must be above zero, not %v", ErrInvalid, ttl))
		return
	}
	op.Millis = uint64((ttl-1)/time.Millisecond) + 1
	b.addExpiring(op)
}

func (b *Batch) addExpiring(op *wire.Op) {
	b.add(op)
	b.expires = true
}

func (c *Client) applyOne(ctx context.Context, b *Batch) (Result, error) {
	results, err := c.Apply(ctx, b)
	if failed, ok := errors.AsType[*BatchError](err); ok {
		return Result{}, failed.Err
	} else if err != nil {
		return Result{}, err
	}
	return results[0], nil
}

func existed(r Result, err error) error {
	if err == nil && !r.Found {
		return ErrNotFound
	}
	return err
}

// probing returns a call's handler. Level 1 refuses the whole of a request that has a time to live in it. So such
// a call goes Alone until one has been taken. Asking for the level first would block, which a callback must not.
func (c *Client) probing(k *caller.Call) caller.Handler {
	done := k.Done
	if !k.Alone {
		return done
	}
	return caller.HandlerFunc(func(results *caller.Results, err error) {
		if err == nil {
			c.takesExpiry.Store(true)
		}
		done.Complete(results, belowLevel(err))
	})
}

// belowLevel explains the words in which level 1 refuses an op that it does not know.
func belowLevel(err error) error {
	if errors.Is(err, ErrInvalid) && strings.HasSuffix(err.Error(), "is malformed or unknown") {
		return fmt.Errorf("%w: %w", ErrInvalid, wire.Level1.Require(wire.Level2, "a time to live"))
	}
	return err
}

// PutUntil is Batch.PutWithTTL with the last moment of the key's life, by the cluster's clocks.
func (extras) PutUntil(b *Batch, key, value []byte, deadline time.Time) {
	b.addExpiring(&wire.Op{Code: wire.OpPutExpiring, Key: key, Value: value, Offset: uint64(max(deadline.UnixMilli(), 1))})
}

// ExpireAt is the same for Batch.Expire.
func (extras) ExpireAt(b *Batch, key []byte, deadline time.Time) {
	b.addExpiring(&wire.Op{Code: wire.OpExpire, Key: key, Offset: uint64(max(deadline.UnixMilli(), 1))})
}

// Dump visits every pair of one state, with its deadline or the zero Time.
func (x extras) Dump(ctx context.Context, visit func(p Pair, deadline time.Time) bool) error {
	switch level, err := x.client.Level(ctx); {
	case err != nil:
		return err
	case level < int(wire.Level2):
		return x.client.walk(ctx, wire.OpScan, Range{}, func(p Pair) bool { return visit(p, time.Time{}) })
	}
	var malformed error
	err := x.client.walk(ctx, wire.OpDump, Range{}, func(p Pair) bool {
		var deadline time.Time
		d := wire.NewDecoder(p.Value)
		if millis := d.Varint(); millis != 0 {
			deadline = time.UnixMilli(int64(millis))
		}
		p.Value, malformed = d.Rest(), garbled(d.Err())
		return malformed == nil && visit(p, deadline)
	})
	return errors.Join(err, malformed)
}
