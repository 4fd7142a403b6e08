package replica

import (
	"context"
	"errors"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
)

// UpgradeRequest is the body of POST /v1/upgrade.
type UpgradeRequest struct {
	Level wire.Level `json:"level"`
}

func (*Replica) upgrade(ctx context.Context, open *run, req UpgradeRequest) (control.None, error) {
	if req.Level < wire.Level1 || req.Level > wire.MaxLevel {
		return control.None{}, control.Errorf(control.Refused, "it supports levels 1 to %d, not %d", wire.MaxLevel, req.Level)
	}
	// The cluster is there already. A needless cut for level 1 would stop replicas of the first release,
	// which do not know that item.
	if req.Level <= open.engine.Level() {
		return control.None{}, nil
	}
	return awaitCut(ctx, func(done func(error)) error { return open.engine.Upgrade(req.Level, done) })
}

func (r *Replica) set(ctx context.Context, open *run, setting wire.Setting) (control.None, error) {
	defer r.host.office.Wake()
	return awaitCut(ctx, func(done func(error)) error { return open.engine.Set(setting, done) })
}

// awaitCut has the leader log an upgrade or a setting, and waits until that cut has executed.
func awaitCut(ctx context.Context, order func(done func(error)) error) (none control.None, _ error) {
	outcome := make(chan error, 1)
	err := order(func(err error) { outcome <- err })
	if err == nil {
		select {
		case err = <-outcome:
		case <-ctx.Done():
			err = engine.ErrNotNow
		}
	}
	switch {
	case err == nil:
		return none, nil
	case errors.Is(err, engine.ErrRefused):
		return none, control.Errorf(control.Refused, "%v", err)
	}
	return none, control.Errorf(control.Unavailable, "%v", err)
}
