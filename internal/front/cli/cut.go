package cli

import (
	"context"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/storage/digest"
)

// cutAttempts bounds the new cuts made for replicas that skipped one, by
// restarting or installing a checkpoint.
const cutAttempts = 5

// atCut makes a cut, which covers every write acknowledged so far, and holds it while use runs.
func (o *operator) atCut(ctx context.Context, use func(ctx context.Context, cut uint64) error) error {
	c, err := o.connect(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	for attempt := 1; ; attempt++ {
		// Finding the leader brings the membership up to date.
		if err := o.atLeader(ctx, func(context.Context, report) error { return nil }); err != nil {
			return err
		}
		snapshot, err := c.Snapshot(ctx)
		if err != nil {
			return fmt.Errorf("making a cut: %w", err)
		}
		err = use(ctx, inhouse.Extras(c).SnapshotID(snapshot))
		snapshot.Close()
		if control.CodeOf(err) != control.NotFound || attempt == cutAttempts {
			return err
		}
	}
}

// page asks a replica for a digest, and waits for it to reach the cut.
func (o *operator) page(ctx context.Context, m wire.Member, request digest.Request) (page digest.Page, err error) {
	err = o.retry(ctx, func(ctx context.Context) error {
		page, err = o.pageOnce(ctx, m, request)
		return err
	})
	return page, err
}

func (o *operator) pageOnce(ctx context.Context, m wire.Member, request digest.Request) (digest.Page, error) {
	return control.Post[digest.Page](ctx, o.control, m, o.route("/v1/digest"), request)
}

// probe asks for no keys, so it only shows that a replica has reached a cut.
func probe(cut uint64) digest.Request { return digest.Request{Snapshot: cut} }
