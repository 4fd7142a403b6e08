package client

import (
	"bytes"
	"context"

	"github.com/eyewall-io/eyewall/client/internal/keycache"
	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// minCacheBytes is low, but catches a size that was meant in other units.
const minCacheBytes = 64 << 10

func (c *Client) startCache(maxBytes int64) {
	// Revocations come at any time, and a write waits for the answer.
	c.pump.settle()
	c.cache = keycache.New(c.core, c.pump.poke, maxBytes)
}

// caches reports whether the reads are the Client's own, and it has a cache.
func (r view) caches() bool { return r.client.cache != nil && r.options == caller.ReadOptions{} }

func found(value []byte) wire.Result {
	if value == nil {
		return wire.Result{Outcome: wire.Missing}
	}
	return wire.Result{Outcome: wire.Found, Data: bytes.Clone(value)}
}

func (c *Client) getCached(ctx context.Context, key []byte) (wire.Result, error) {
	if value, hit := c.cache.Get(key); hit {
		return found(value), nil
	}
	if err := check(&wire.Op{Code: wire.OpGet, Key: key}); err != nil {
		return wire.Result{}, err
	}
	results, err := c.block(ctx, caller.Call{}, false, func(k caller.Call) error { return c.cache.Fetch(key, k) })
	if err != nil {
		return wire.Result{}, err
	}
	return results[0], failure(results[0])
}

func (c *Client) getCachedAsync(ctx context.Context, key []byte, done caller.Handler) error {
	k := caller.Call{Cancel: ctx, Done: done}
	if value, hit := c.cache.Get(key); hit {
		return c.start(ctx, k, func(caller.Call) error { return c.core.Answer(value, done) })
	}
	if err := check(&wire.Op{Code: wire.OpGet, Key: key}); err != nil {
		return err
	}
	return c.start(ctx, k, func(k caller.Call) error { return c.cache.Fetch(key, k) })
}

// getManyCached fills in the results of all the keys, or reports false. They are at most one answer's worth.
func (r view) getManyCached(ctx context.Context, keys [][]byte, into []Result) (bool, error) {
	if !r.caches() {
		return false, nil
	}
	values, ok, err := r.client.cache.GetMany(ctx, keys)
	if ctx.Err() != nil {
		err = nil // the read that follows fails at once, and says what is wrong with the cluster
	}
	size := 0
	for _, value := range values {
		size += len(value)
	}
	if !ok || size > wire.MaxResults {
		return false, err
	}
	for i, value := range values {
		into[i] = Result{Found: value != nil, Value: bytes.Clone(value)}
	}
	return true, nil
}

// Cache returns the client's cache, or nil.
func (x extras) Cache() *keycache.Cache { return x.client.cache }
