package client

import (
	"context"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

const (
	// lease is how long replicas keep the snapshot of a client that has gone.
	lease = 15 * time.Second
	// releasePatience bounds Close: the lease ends by itself.
	releasePatience = time.Second
)

// Snapshot reads the cluster as it was at one cut. Replicas keep it in memory
// under a lease, which the Client renews until Close. It survives a failover,
// but a replica that restarts loses its copy.
type Snapshot struct {
	Reader
	at      caller.Target
	stop    context.CancelFunc
	stopped chan struct{}
}

// Snapshot makes a cut that covers every write acknowledged so far. The
// Snapshot outlives ctx, and must be closed.
func (c *Client) Snapshot(ctx context.Context) (*Snapshot, error) {
	return c.snapshot(ctx, 0, caller.Call{})
}

// snapshot takes one of what k names: a range, a shard, or else everything.
func (c *Client) snapshot(ctx context.Context, nonce uint64, k caller.Call) (*Snapshot, error) {
	var (
		options = caller.ReadOptions{Consistency: wire.AtSnapshot}
		op      = wire.Op{Code: wire.OpSnapshot, ID: nonce, Millis: millis(lease)}
	)
	k.Harmless = true // a scan may take a snapshot, and must not fail as a write would
	results, err := c.block(ctx, k, true, func(k caller.Call) error {
		done := k.Done
		k.Done = caller.HandlerFunc(func(results *caller.Results, err error) {
			if err == nil {
				options.Cut = results.Cut()
			}
			done.Complete(results, err)
		})
		return c.core.WriteOp(&op, k)
	})
	if err == nil {
		err = failure(results[0])
	}
	if err != nil {
		return nil, err
	}
	if options.Cut == nil {
		options.Snapshot = results[0].Number
	}
	s := &Snapshot{at: k.At, stopped: make(chan struct{})}
	s.view = view{client: c, options: options}
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	go s.keep(ctx)
	return s, nil
}

// parts lists the snapshots that the shards hold for s, in the order of their ranges.
func (s *Snapshot) parts() (parts []inhouse.SnapshotPart) {
	cut := s.options.Cut
	if cut == nil {
		return []inhouse.SnapshotPart{{Shard: s.at.Shard(), ID: s.options.Snapshot}}
	}
	for _, l := range cut.Table.Owners() {
		parts = append(parts, inhouse.SnapshotPart{Shard: l.Shard, Range: l.Range, ID: cut.Snapshots[l.Shard]})
	}
	return parts
}

// renew extends the lease in every shard at once, so that one which is down costs the others nothing.
// A failure needs no handling: reads say so if a lease has run out.
func (s *Snapshot) renew(ctx context.Context, lease, patience time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var renewals sync.WaitGroup
	for _, part := range s.parts() {
		renewals.Go(func() {
			_, _ = shardCalls{s.client, part.Shard}.Write(ctx, &wire.Op{Code: wire.OpRenew, ID: part.ID, Millis: millis(lease)})
		})
	}
	renewals.Wait()
}

// Close releases the snapshot. If the cluster does not answer within a second,
// it leaves that to the lease.
func (s *Snapshot) Close() {
	s.stop()
	<-s.stopped
}

func (s *Snapshot) keep(ctx context.Context) {
	defer close(s.stopped)
	for {
		select {
		case <-time.After(lease / 5):
			s.renew(ctx, lease, lease/5)
		case <-s.client.pump.closing:
			return
		case <-ctx.Done():
			s.renew(context.WithoutCancel(ctx), 0, releasePatience)
			return
		}
	}
}

// millis rounds up, so that no short time becomes the 0 that means something else.
func millis(d time.Duration) uint64 {
	if d <= 0 {
		return 0
	}
	return uint64((d-1)/time.Millisecond) + 1
}

// pin returns a view whose calls all see one state of a range.
func (r view) pin(ctx context.Context, within wire.Range) (pinned view, release func(), err error) {
	if r.options.Consistency == wire.AtSnapshot {
		return r, func() {}, nil
	}
	s, err := r.client.snapshot(ctx, 0, caller.Call{Within: &within})
	if err != nil {
		return r, func() {}, err
	}
	return s.Prefer(r.options.Replica).view, s.Close, nil
}
