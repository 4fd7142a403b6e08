package replica

import (
	"context"
	"errors"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/storage/digest"
)

// digest sums up part of the store at a cut, for comparison with other replicas.
func (r *Replica) digest(ctx context.Context, open *run, req digest.Request) (digest.Page, error) {
	if req.Family != store.Keys && req.Family != store.Streams {
		return digest.Page{}, control.Errorf(control.Invalid, "there is no family %d to compare", req.Family)
	}
	snapshot, err := pinCut(open, req.Snapshot)
	if err != nil {
		return digest.Page{}, err
	}
	defer snapshot.Release()
	page, err := digest.Compute(ctx, snapshot, req)
	if err != nil {
		// Damage that a read meets is being repaired, so a later try may succeed.
		return digest.Page{}, control.Errorf(control.Unavailable, "reading its store: %v", err)
	}
	return page, nil
}

// pinCut returns the store as it was at a cut. Its errors are the control port's.
func pinCut(open *run, cut uint64) (store.Snapshot, error) {
	if err := open.needStore(); err != nil {
		return nil, err
	}
	snapshot, err := open.engine.Applier().Snapshot(cut)
	switch {
	case errors.Is(err, apply.ErrNotYet):
		return nil, control.Errorf(control.Unavailable, "it has not caught up with the cut")
	case errors.Is(err, apply.ErrNoSnapshot):
		return nil, control.Errorf(control.NotFound, "it does not hold the cut, having restarted or been rebuilt since")
	case err != nil:
		return nil, control.Errorf(control.Unavailable, "%v", err)
	}
	return snapshot, nil
}
