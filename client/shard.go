package client

import (
	"context"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// shardCalls sends ops to one shard. An op that fails there gives its result, and no error.
type shardCalls struct {
	client *Client
	shard  uint16
}

// Write runs an op through the shard's log.
func (s shardCalls) Write(ctx context.Context, op *wire.Op) (wire.Result, error) {
	return s.do(ctx, op, nil)
}

// Read is a linearizable query.
func (s shardCalls) Read(ctx context.Context, op *wire.Op) (wire.Result, error) {
	return s.do(ctx, op, &caller.ReadOptions{})
}

func (s shardCalls) do(ctx context.Context, op *wire.Op, read *caller.ReadOptions) (wire.Result, error) {
	k := caller.Call{At: caller.AtShard(s.shard)}
	results, err := s.client.block(ctx, k, read == nil, func(k caller.Call) error { return s.client.submitOp(op, k, read) })
	if err != nil {
		return wire.Result{}, err
	}
	return results[0], nil
}

// MarkedSnapshot holds a snapshot of the shard alone, for its replicas' use, with a nonce by which one
// knows the cut when it gets there. It waits for no transaction.
func (s shardCalls) MarkedSnapshot(ctx context.Context, nonce uint64) (*Snapshot, error) {
	return s.client.snapshot(ctx, nonce, caller.Call{At: caller.AtShard(s.shard)})
}

func (s shardCalls) counts(ctx context.Context, options caller.ReadOptions) (wire.Counts, error) {
	result, err := s.do(ctx, &wire.Op{Code: wire.OpCounts}, &options)
	if err == nil {
		err = failure(result)
	}
	if err != nil {
		return wire.Counts{}, err
	}
	counts, err := wire.ParseCounts(result.Data)
	return counts, garbled(err)
}
