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
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/server/ledger"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// Nobody serves a split's range from the parent's yield until the child has a leader. So the child's
// store is cloned and opened before the yield, and then gets every batch that the parent's does. What
// is left for the pause does not depend on the store's size.

const (
	// mirrorEvery is how often a waiting clone catches up.
	mirrorEvery = 20 * time.Millisecond
	// mirrorFlushBytes is about the most that it leaves for the flush in the pause.
	mirrorFlushBytes = 1 << 20
)

// clone makes a split's child from this host's replica of the parent. It calls prepared once it
// only waits for the yield.
func (h *Host) clone(ctx context.Context, a follow.Action, prepared func()) error {
	parent, err := h.replica(a.Parent)
	if err != nil {
		return err
	}
	r, err := h.newReplica(a.Shard, ledger.Entry{Member: a.Member, Members: a.Members})
	if err != nil {
		return err
	}
	var yielded time.Time
	if err = r.prepareFolder(); err == nil {
		yielded, err = parent.bequeath(ctx, r, prepared)
	}
	if err != nil {
		r.stop()
		return errors.Join(err, r.stores.closeUnused(), r.removeFiles())
	}
	first, err := r.openBorn()
	if err != nil {
		r.stop()
		return err // the files stay, since the ledger may list them after all
	}
	h.hold(r)
	r.begin(first)
	r.log.Info("split off", "from", parent.shard, "took", time.Since(yielded).Round(time.Millisecond))
	h.run(r, first)
	if os.Remove(filepath.Join(r.dir, unbornName)) == nil { // it matters only if the ledger is lost
		_ = durable.SyncDir(r.dir)
	}
	return nil
}

// openBorn opens the engine of a child that has just inherited its store, and meanwhile makes that store
// durable. The ledger comes after the flush. Until then, a crash leaves a folder that is made anew.
func (r *Replica) openBorn() (*run, error) {
	inherited, flushed := r.stores.opened, make(chan error, 1)
	go func() { flushed <- inherited.Flush() }()
	first, err := r.openEngine()
	if err = errors.Join(err, <-flushed); err == nil {
		err = r.host.note(r)
	}
	if err != nil && first != nil {
		first.cancel(err)
		first.jobs.Wait()
		err = errors.Join(err, first.engine.Close(), first.store.Close())
	}
	return first, err
}

// unflushed is a store whose user leaves the flush to another.
type unflushed struct{ store.Store }

func (unflushed) Flush() error { return nil }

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

// bequeath gives child its store, open and not yet flushed, and returns when the yield was seen.
func (r *Replica) bequeath(ctx context.Context, child *Replica, prepared func()) (yielded time.Time, _ error) {
	open, err := r.acquire()
	if err != nil {
		return yielded, err
	}
	defer open.users.Done()
	if err := open.needStore(); err != nil {
		return yielded, err
	}
	feed, err := open.rocks.Clone(child.stores.path)
	if err != nil {
		return yielded, err
	}
	defer feed.Close()
	if err := durable.SyncDir(child.dir); err != nil {
		return yielded, err
	}
	mirror, err := child.stores.openClone()
	if err != nil {
		return yielded, err
	}
	if yielded, err = r.mirrorUntilYield(ctx, open, feed, mirror, child.shard, prepared); err != nil {
		return yielded, err
	}
	feed.Close()
	child.campaign = open.engine.Serving()
	return yielded, state.Inherit(unflushed{mirror}, child.shard)
}

// mirrorUntilYield returns once the mirror has the batch in which the shard yielded to heir.
func (r *Replica) mirrorUntilYield(ctx context.Context, open *run, feed rocks.Feed, mirror store.Store, heir uint16, prepared func()) (time.Time, error) {
	tick := time.NewTicker(mirrorEvery)
	defer tick.Stop()
	for dirty := 0; ; {
		handoff, seen := open.engine.Applier().Shard().Handoff, time.Now()
		bytes, err := feed.Drain(mirror)
		if err != nil || handoff != nil && handoff.Heir == heir {
			return seen, err
		}
		if dirty += bytes; dirty > mirrorFlushBytes {
			if err := mirror.Flush(); err != nil {
				return seen, err
			}
			dirty = 0
		}
		prepared()
		select {
		case <-ctx.Done():
			return seen, ctx.Err()
		case <-open.ctx.Done():
			return seen, errors.New("its parent is recovering")
		case <-r.reshaped:
		case <-tick.C:
		}
	}
}
