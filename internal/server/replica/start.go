package replica

import (
	"errors"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// startReplicas runs those that the folder holds. In a host that has other shards to serve, one that
// cannot open goes on trying.
func (h *Host) startReplicas() (err error) {
	var opened *run
	first, absent := h.replica(0)
	// Shard 0 opens before the hardware is set up, so that a later release's folder is refused untouched.
	if absent == nil {
		if opened, err = first.open(); err != nil && (!h.sharded() || errors.Is(err, host.ErrNewerFormat) || errors.Is(err, host.ErrForeign)) {
			return err
		}
	}
	if opened == nil {
		if err := h.hardware.Open(h.engineConfig(h.cfg.Dir, firstIdentity(&h.file))); err != nil {
			return err
		}
		h.startLanes()
	}
	for _, r := range h.Replicas() {
		if r == first {
			h.run(r, opened)
		} else {
			h.run(r, nil)
		}
	}
	if m := h.Map(); m != nil {
		h.learnMap(m)
		if err := h.beginLedger(); err != nil {
			return err
		}
		h.followMap()
	} else if h.sharded() {
		h.attendRing()
	}
	return nil
}

// run supervises a replica until it stops, beginning with a run that is open already, if there is one.
// A host that has only shard 0 stops with it.
func (h *Host) run(r *Replica, opened *run) {
	h.tasks.Go(func() {
		r.supervise(opened)
		close(r.done)
		removed := errors.Is(r.err, engine.ErrRemoved)
		if removed && r.ctx.Err() == nil && r.level >= wire.Level2 && h.cfg.Machine == nil {
			h.askForMap() // it may have been moved away while the host was down
		}
		switch {
		case !h.sharded():
			h.stop()
		case r.ctx.Err() != nil:
		case removed:
			r.log.Info("removed from its shard; its files go once the map says so")
		default:
			r.reportProblem("has stopped for good", r.err)
		}
	})
}

// stopFor stops the host, which then fails with cause.
func (h *Host) stopFor(cause error) {
	h.cause.CompareAndSwap(nil, &cause)
	h.stop()
}

// failures returns why the host and its replicas stopped, and whether the NVM holds nothing that
// they need. They must have stopped.
func (h *Host) failures() (drained bool, err error) {
	if cause := h.cause.Load(); cause != nil {
		err = *cause
	}
	drained = true
	for _, r := range h.Replicas() {
		// The host itself is removed only if that was all that it had.
		if !h.sharded() || !errors.Is(r.err, engine.ErrRemoved) {
			drained, err = drained && r.drained, errors.Join(err, r.err)
		}
	}
	return drained, err
}
