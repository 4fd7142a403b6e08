package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Consistency is what a read promises.
type Consistency uint8

// The kinds of read.
const (
	// Linearizable reads see every write that was acknowledged before they began.
	Linearizable Consistency = iota
	// Weak reads skip the leader's round to a quorum. They see all that the
	// client's Token covers, and may miss others' writes just after a failover.
	Weak
	// Causal reads are served by any replica. They see all that the client's Token covers.
	Causal
)

// view has the reads that a Client and a Reader share.
type view struct {
	client  *Client
	options caller.ReadOptions
}

// Reader reads with one consistency, or from one Snapshot. Each call sees a
// single state of the whole cluster.
type Reader struct{ view }

// Reading returns a Reader with the given consistency.
func (c *Client) Reading(consistency Consistency) Reader {
	r := Reader{c.view}
	switch consistency {
	case Weak:
		r.options.Consistency = wire.Weak
	case Causal:
		r.options.Consistency = wire.Causal
	case Linearizable:
	}
	return r
}

// Prefer returns a Reader whose reads go to one replica, and to others only when
// that one is down or behind, or is a witness. They promise what they did: for a
// linearizable or weak read the replica asks the leader how far it must have
// come, and for one of a range or of several keys the Reader takes a Snapshot.
func (r Reader) Prefer(replica uint16) Reader {
	r.options.Replica = replica
	return r
}

// atFollower reports whether reads that the leader vouches for are to be served by another replica. That
// can vouch only for one log at a time: see package readindex.
func (r view) atFollower() bool {
	o := &r.options
	return o.Replica != 0 && (o.Consistency == wire.Linearizable || o.Consistency == wire.Weak) && o.Replica != r.client.Leader()
}

// Get returns a key's value, or ErrNotFound.
func (r view) Get(ctx context.Context, key []byte) ([]byte, error) {
	if r.caches() {
		return value(r.client.getCached(ctx, key))
	}
	return value(r.client.doOp(ctx, &wire.Op{Code: wire.OpGet, Key: key}, &r.options))
}

// GetAsync is the pipelined form of Get.
func (r view) GetAsync(ctx context.Context, key []byte, done func(value []byte, err error)) error {
	if r.caches() {
		return r.client.getCachedAsync(ctx, key, onValue(done))
	}
	return r.client.startOp(ctx, &wire.Op{Code: wire.OpGet, Key: key}, &r.options, onValue(done))
}

// GetMany returns a Result for each key. It takes a snapshot if the keys or the
// values are too many for one query.
func (r view) GetMany(ctx context.Context, keys ...[]byte) ([]Result, error) {
	size, err := checkGets(keys)
	if err != nil {
		return nil, err
	}
	results := make([]Result, len(keys))
	if len(keys) == 0 {
		return results, nil
	}
	if cached, err := r.getManyCached(ctx, keys, results); err != nil {
		return nil, err
	} else if cached {
		return results, nil
	}
	if size <= caller.MaxQueryOps {
		switch n, err := r.getSome(ctx, keys, results); {
		case err != nil:
			return nil, err
		case n == len(keys):
			return results, nil
		}
	}
	pinned, release, err := r.pin(ctx, spanOf(keys))
	if err != nil {
		return nil, err
	}
	defer release()
	for at := 0; at < len(keys); {
		n, err := pinned.getSome(ctx, keys[at:], results[at:])
		if err != nil {
			return nil, err
		}
		at += n
	}
	return results, nil
}

func spanOf(keys [][]byte) wire.Range {
	return wire.Range{From: slices.MinFunc(keys, bytes.Compare), To: wire.Only(slices.MaxFunc(keys, bytes.Compare)).To}
}

// checkGets returns the size of a query for all the keys.
func checkGets(keys [][]byte) (size int, err error) {
	for _, key := range keys {
		op := wire.Op{Code: wire.OpGet, Key: key}
		if err := check(&op); err != nil {
			return 0, err
		}
		size += op.Size()
	}
	return size, nil
}

// getSome reads as many of the keys as one query and its answer can hold. That is at least one,
// unless they need a snapshot and r is none.
func (r view) getSome(ctx context.Context, keys [][]byte, into []Result) (int, error) {
	var (
		ops []byte
		k   caller.Call
	)
	for _, key := range keys {
		op := wire.Op{Code: wire.OpGet, Key: key}
		if len(ops)+op.Size() > caller.MaxQueryOps {
			break
		}
		ops = op.Append(ops)
		k.Count++
		k.Mask |= op.Logs(r.client.logs)
	}
	if k.Mask.Several() && r.atFollower() {
		return 0, nil
	}
	raw, err := r.client.do(ctx, ops, k, &r.options)
	if err != nil {
		return 0, err
	}
	if failed, ok := errors.AsType[*BatchError](fill(into[:len(raw)], drain(raw))); ok {
		if !errors.Is(failed, ErrTooLarge) || failed.Index == 0 && r.options.Consistency == wire.AtSnapshot {
			return 0, failed.Err
		}
		return failed.Index, nil
	}
	return len(raw), nil
}

// Query asks the custom state machine a question of at most 127 KiB with its key.
// The answer reflects the commands with that key.
func (c *Client) Query(ctx context.Context, consistency Consistency, key, query []byte) ([]byte, error) {
	if size := len(key) + len(query); size > 127<<10 {
		return nil, tooLarge("a query", size, "127 KiB")
	}
	options := c.Reading(consistency).options
	return value(c.doOp(ctx, &wire.Op{Code: wire.OpQuery, Key: key, Value: query}, &options))
}

func garbled(err error) error {
	if err != nil {
		return fmt.Errorf("reading the cluster's answer: %w", err)
	}
	return nil
}
