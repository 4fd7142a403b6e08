package client

import (
	"context"
	"errors"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// extras has the calls that only Eyewall's own parts may make, through inhouse.Extras.
type extras struct{ client *Client }

// door is an alias so that the field that embeds it is not exported.
type door = inhouse.Door[extras]

// Replicate commits a payload that the replicas only count. It measures the log alone.
func (x extras) Replicate(ctx context.Context, payload []byte) error {
	return x.client.write(ctx, &wire.Op{Code: wire.OpReplicate, Value: payload})
}

// ReplicateAsync is the pipelined form of Replicate.
func (x extras) ReplicateAsync(ctx context.Context, payload []byte, done func(error)) error {
	return x.client.startOp(ctx, &wire.Op{Code: wire.OpReplicate, Value: payload}, nil, onError(done))
}

// Counts returns how many operations the cluster has executed in its life, as r sees it.
func (x extras) Counts(ctx context.Context, r Reader) (wire.Counts, error) {
	if r.options.Cut == nil {
		counts, err := shardCalls{x.client, 0}.counts(ctx, r.options)
		if err != nil || x.client.core.Token().Time == 0 || r.options.Consistency == wire.AtSnapshot {
			return counts, err
		}
	}
	pinned, release, err := r.pin(ctx, wire.Range{})
	if err != nil {
		return wire.Counts{}, err
	}
	defer release()
	var sum wire.Counts
	for shard := range pinned.options.Cut.Snapshots {
		counts, err := shardCalls{x.client, shard}.counts(ctx, pinned.options.In(shard))
		if err != nil {
			return wire.Counts{}, err
		}
		sum = sum.Plus(counts)
	}
	return sum, nil
}

// AtShard returns the calls that go to one shard, whatever keys they name.
func (x extras) AtShard(id uint16) shardCalls { return shardCalls{x.client, id} }

// MarkedSnapshot is that of shard 0.
func (x extras) MarkedSnapshot(ctx context.Context, nonce uint64) (*Snapshot, error) {
	return x.AtShard(0).MarkedSnapshot(ctx, nonce)
}

// SnapshotID names a snapshot of one shard on every replica of that.
func (extras) SnapshotID(s *Snapshot) uint64 { return s.parts()[0].ID }

// SnapshotParts lists the snapshots that the shards hold for s, in the order of their ranges.
func (extras) SnapshotParts(s *Snapshot) []inhouse.SnapshotPart { return s.parts() }

// GetSome is GetMany for only as many of the keys as one answer holds, which bounds its memory.
func (x extras) GetSome(ctx context.Context, keys [][]byte) ([]Result, error) {
	if _, err := checkGets(keys); err != nil || len(keys) == 0 {
		return nil, err
	}
	results := make([]Result, len(keys))
	if cached, err := x.client.getManyCached(ctx, keys, results); err != nil {
		return nil, err
	} else if cached {
		return results, nil
	}
	n, err := x.client.getSome(ctx, keys, results)
	if n > 0 || err != nil {
		return results[:n], err
	}
	pinned, release, err := x.client.pin(ctx, spanOf(keys))
	if err != nil {
		return nil, err
	}
	defer release()
	n, err = pinned.getSome(ctx, keys, results)
	return results[:n], err
}

// GetFrom is Get, and also returns the host that answered, or 0.
func (x extras) GetFrom(ctx context.Context, r Reader, key []byte) (_ []byte, host uint16, err error) {
	op := wire.Op{Code: wire.OpGet, Key: key}
	if err := check(&op); err != nil {
		return nil, 0, err
	}
	answered := new(uint16) // the call may outlive this one
	results, err := x.client.block(ctx, caller.Call{}, false, func(k caller.Call) error {
		done := k.Done
		k.Done = caller.HandlerFunc(func(results *caller.Results, err error) {
			if err == nil {
				*answered = results.Delivery().Replica
			}
			done.Complete(results, err)
		})
		return x.client.core.ReadOp(&op, k, r.options)
	})
	if err != nil {
		return nil, 0, err
	}
	data, err := value(results[0], failure(results[0]))
	return data, *answered, err
}

// ApplyUnordered is ApplyAsync for batches that need no order among themselves, so that none waits for another.
func (x extras) ApplyUnordered(ctx context.Context, b *Batch, done func([]Result, error)) error {
	return x.client.applyAsync(ctx, b, false, done)
}

// ApplyEach commits batches in order, as one request with nothing in between.
// Each succeeds or fails by itself; the error is for the request as a whole.
func (x extras) ApplyEach(ctx context.Context, batches []*Batch) ([]inhouse.Outcome[Result], error) {
	return x.applyJoined(ctx, batches, false)
}

// ApplyParts is ApplyEach, for batches on keys, except that results over the
// limit fail the request with ErrTooLarge, and then no batch takes effect.
func (x extras) ApplyParts(ctx context.Context, batches []*Batch) ([]inhouse.Outcome[Result], error) {
	outcomes, err := x.applyJoined(ctx, batches, true)
	for _, o := range outcomes {
		if errors.Is(o.Err, ErrTooLarge) {
			return nil, o.Err
		}
	}
	return outcomes, err
}

func (x extras) applyJoined(ctx context.Context, batches []*Batch, asParts bool) ([]inhouse.Outcome[Result], error) {
	all, err := join(batches, asParts)
	if err != nil {
		return nil, err
	}
	raw, err := x.client.do(ctx, all.ops, x.client.describe(&all), nil)
	if err != nil {
		return nil, err
	}
	outcomes, results, next := make([]inhouse.Outcome[Result], len(batches)), make([]Result, len(raw)), drain(raw)
	for i, b := range batches {
		outcomes[i].Results, results = results[:b.count:b.count], results[b.count:]
		outcomes[i].Err = fill(outcomes[i].Results, next)
	}
	return outcomes, nil
}

// join lays batches end to end. Each stays a command of its own, or becomes a part of one.
func join(batches []*Batch, asParts bool) (all Batch, err error) {
	size := 0
	for _, b := range batches {
		if b.err != nil {
			return Batch{}, b.err
		}
		size += len(b.ops)
	}
	if size > MaxBatch {
		return Batch{}, tooLarge("a list of batches", size, "8 MiB")
	}
	all.ops = make([]byte, 0, size)
	for _, b := range batches {
		start := len(all.ops)
		if all.ops = append(all.ops, b.ops...); asParts && start > 0 && b.count > 0 {
			wire.MakePart(all.ops[start:])
		}
		all.count += b.count
		all.reads, all.expires = all.reads || b.reads, all.expires || b.expires
	}
	return all, nil
}
