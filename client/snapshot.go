package client

import (
	"context"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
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
	stop    context.CancelFunc
	stopped chan struct{}
}

// Snapshot makes a cut that covers every write acknowledged so far. The
// Snapshot outlives ctx, and must be closed.
func (c *Client) Snapshot(ctx context.Context) (*Snapshot, error) { return c.snapshot(ctx, 0) }

func (c *Client) snapshot(ctx context.Context, nonce uint64) (*Snapshot, error) {
	op := wire.Op{Code: wire.OpSnapshot, ID: nonce, Millis: millis(lease)}
	result, err := c.doOp(ctx, &op, nil)
	if err != nil {
		return nil, err
	}
	s := &Snapshot{stopped: make(chan struct{})}
	s.view = view{client: c, options: caller.ReadOptions{Consistency: wire.AtSnapshot, Snapshot: result.Number}}
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	go s.keep(ctx)
	return s, nil
}

// Close releases the snapshot. If the cluster does not answer within a second,
// it leaves that to the lease.
func (s *Snapshot) Close() {
	s.stop()
	<-s.stopped
}

func (s *Snapshot) keep(ctx context.Context) {
	defer close(s.stopped)
	// A failed renewal needs no handling: reads say so if the lease has run out.
	renew := func(ctx context.Context, lease time.Duration) {
		_ = s.client.write(ctx, &wire.Op{Code: wire.OpRenew, ID: s.options.Snapshot, Millis: millis(lease)})
	}
	for {
		select {
		case <-time.After(lease / 5):
			renew(ctx, lease)
		case <-s.client.pump.closing:
			return
		case <-ctx.Done():
			last, cancel := context.WithTimeout(context.WithoutCancel(ctx), releasePatience)
			renew(last, 0)
			cancel()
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

// pin returns a view whose calls all see one state.
func (r view) pin(ctx context.Context) (pinned view, release func(), err error) {
	if r.options.Consistency == wire.AtSnapshot {
		return r, func() {}, nil
	}
	s, err := r.client.Snapshot(ctx)
	if err != nil {
		return r, func() {}, err
	}
	return s.Prefer(r.options.Replica).view, s.Close, nil
}
