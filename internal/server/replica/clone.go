package replica

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/shard/follow"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/server/ledger"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// Nobody serves a split's range from the parent's yield until the child has a leader. So all that can
// be done before the yield is, and what is left reads no data.

const (
	// A flush that is this quick leaves little for the clone's own.
	quickFlush = 25 * time.Millisecond
	maxFlushes = 3
)

// clone makes a split's child from this host's replica of the parent. It calls prepared once it
// only waits for the yield.
func (h *Host) clone(ctx context.Context, a follow.Action, prepared func()) (err error) {
	parent, err := h.replica(a.Parent)
	if err != nil {
		return err
	}
	r, err := h.newReplica(a.Shard, ledger.Entry{Member: a.Member, Members: a.Members})
	if err != nil {
		return err
	}
	defer func() {
		if err != nil {
			r.stop()
		}
	}()
	if err := r.prepareFolder(); err != nil {
		return err
	}
	parent.drainMemtables()
	prepared()
	if err := parent.awaitYield(ctx, r.shard); err != nil {
		return errors.Join(err, r.removeFiles())
	}

	yielded := time.Now()
	inherited, leads, err := parent.bequeath(r)
	if err != nil {
		return errors.Join(err, r.removeFiles())
	}
	if err := h.adopt(r); err != nil {
		return errors.Join(err, inherited.Close())
	}
	_ = os.Remove(filepath.Join(r.dir, unbornName)) // it matters only if the ledger is lost
	r.stores.opened, r.campaign = inherited, leads
	first, failure := r.open()
	r.log.Info("split off", "from", parent.shard, "took", time.Since(yielded).Round(time.Millisecond))
	if failure != nil {
		r.reportProblem("cannot start", failure)
	}
	h.run(r, first)
	return nil
}

// prepareFolder makes all of a child but its store.
func (r *Replica) prepareFolder() error {
	if err := r.removeFiles(); err != nil {
		return err
	}
	if err := durable.MkdirAll(r.dir, 0o700); err != nil {
		return err
	}
	if err := durable.WriteFile(filepath.Join(r.dir, unbornName), nil); err != nil {
		return err
	}
	return r.format(true)
}

// drainMemtables flushes the store until little has been written meanwhile.
func (r *Replica) drainMemtables() {
	open, err := r.acquire()
	if err != nil {
		return
	}
	defer open.users.Done()
	for range maxFlushes {
		began := time.Now()
		if _, err := open.engine.Applier().Flush(); err != nil || time.Since(began) < quickFlush {
			return // a failure ends the run
		}
	}
}

// awaitYield returns once the store has the handoff to heir. A checkpoint may bring it too, with no
// signal.
func (r *Replica) awaitYield(ctx context.Context, heir uint16) error {
	for {
		if open, err := r.acquire(); err == nil {
			handoff := open.engine.Applier().Shard().Handoff
			open.users.Done()
			if handoff != nil && handoff.Heir == heir {
				return nil
			}
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-r.reshaped:
		case <-time.After(watchEvery):
		}
	}
}

// bequeath gives child its store, and returns that open. leads says whether the parent does.
func (r *Replica) bequeath(child *Replica) (inherited store.Store, leads bool, err error) {
	open, err := r.acquire()
	if err != nil {
		return nil, false, err
	}
	leads, err = open.engine.Serving(), open.rocks.Clone(child.stores.path)
	open.users.Done()
	if err != nil {
		return nil, false, err
	}
	if inherited, err = child.stores.openClone(); err != nil {
		return nil, false, err
	}
	if err := state.Inherit(inherited, child.shard); err != nil {
		return nil, false, errors.Join(err, inherited.Close())
	}
	return inherited, leads, nil
}
