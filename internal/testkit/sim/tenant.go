package sim

import (
	"errors"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

// tenant is the supervisor of one shard's replica on a host, and its engines' host.Runner.
type tenant struct {
	run    *hostRun
	folder *shardFolder
	state  tenantState
	engine *engine.Engine
	opened *auditedStore
	jobs   int
	// removed says that its shard has removed it, and dropping that the map has.
	fetching, removed, dropping bool
}

type tenantState int

const (
	// inTransit is on its way to running or to closed, by an event that is due.
	inTransit tenantState = iota
	running
	closed
)

func (r *hostRun) newTenant(f *shardFolder) *tenant {
	t := &tenant{run: r, folder: f}
	r.tenants[f.shard] = t
	return t
}

func (t *tenant) Go(job func()) { t.run.startJob(job, &t.jobs) }

func (t *tenant) afterJobs(code func()) {
	if t.jobs == 0 {
		code()
	} else {
		t.run.later(ms, func() { t.afterJobs(code) })
	}
}

func (t *tenant) note(format string, args ...any) {
	t.run.note("shard %d: "+format, append([]any{t.folder.shard}, args...)...)
}

func (t *tenant) open() {
	r, f := t.run, t.folder
	if r.stopping || t.dropping || t.removed {
		t.state = closed
		return
	}
	cfg := r.host.configOf(f)
	t.opened = newAuditedStore(r.process, f.store, f.shard, cfg.Logs)
	cfg.Hardware, cfg.Runner, cfg.Campaign, f.campaign = &r.hardware, t, f.campaign, false
	cfg.Apply = apply.Config{Store: t.opened, Limits: r.world.limits, Reshaped: func(wire.Shard) { r.followSoon() }}
	e, err := engine.Open(cfg, r.world.clock().Add(r.skew))
	if r.step(); err != nil {
		t.afterJobs(func() { t.reopenAfter(err) })
		return
	}
	t.engine, t.state, t.fetching = e, running, false
	e.Start()
}

func (t *tenant) reopenAfter(cause error) {
	if t.removed = errors.Is(cause, engine.ErrRemoved); t.removed {
		t.note("is removed")
	} else {
		t.run.excuse(cause)
		t.run.world.reach(engineReopened, true)
	}
	t.run.later(t.run.world.timeout/2, t.open)
}

// watch audits the engine and acts on what it wants. It reports whether an entry is being mended.
func (t *tenant) watch() (damaged bool) {
	if t.state != running {
		return false
	}
	r, e, w := t.run, t.engine, t.run.world
	for i, log := range e.Status().Logs {
		w.reach(stateLost, log.Rejoining)
		w.watchChain(&log)
		if log.Rejoining && !r.mayForget.holds() && !t.folder.bornLost {
			w.failf("host %d has lost state of log %d of shard %d that should have been durable", r.id, i, t.folder.shard)
		}
		if damaged = damaged || log.Damaged > 0; damaged && !r.mayBeDamaged.holds() {
			w.failf("host %d has a damaged entry in shard %d, though it holds no flipped bit", r.id, t.folder.shard)
		}
	}
	if members := e.Members(); t.folder.shard == 0 && members.Version > w.members.Version {
		w.members = members
	}
	r.watchRole(e)
	if r.stopping && e.Members().Voters() > 1 {
		e.Retire()
	}
	switch least, wanted := e.Wants(); {
	case e.Err() != nil:
		t.close(func() { t.reopenAfter(e.Err()) })
	case r.stopping && (w.now > r.stopBy || !e.LeadsAny() || !e.HasSuccessor()):
		t.close(t.open)
	case e.WantsRecord():
		t.close(func() {
			t.folder.store = r.newRecord(e, t.folder.store)
			t.open()
		})
	case wanted && !t.fetching:
		t.fetch(&least)
	}
	return damaged
}

func (t *tenant) close(then func()) {
	r, e := t.run, t.engine
	t.state = inTransit
	e.Stop()
	t.afterJobs(func() {
		var err error
		if r.stopping && e.Err() == nil {
			_, err = e.Applier().Flush()
		}
		err = errors.Join(err, e.Close())
		if r.step(); err != nil {
			r.excuse(err)
		}
		t.folder.store = t.folder.store.Crash(0) // RocksDB keeps nothing unflushed across a close
		t.afterJobs(then)
	})
}

// drop takes the next step towards deleting the replica.
func (t *tenant) drop() {
	r, shard := t.run, t.folder.shard
	switch t.dropping = true; t.state {
	case running:
		t.close(t.open)
	case closed:
		t.note("is dropped")
		r.world.fleet.step()
		r.world.reach(shardDeleted, r.host.shardMap.Shard(shard) == nil)
		delete(r.host.folders, shard)
		delete(r.tenants, shard)
		r.step()
		r.host.wipeShard(shard)
		r.world.must(r.hardware.Forget(shard))
	case inTransit:
	}
}

// fetch copies a checkpoint from the leader or else any peer, and installs it.
func (t *tenant) fetch(least *wire.Vector) {
	r, e, w := t.run, t.engine, t.run.world
	sources := e.Members().Without(t.folder.member).List
	if i := slices.IndexFunc(sources, func(m wire.Member) bool { return m.ID == e.Leader() }); i > 0 {
		sources[0], sources[i] = sources[i], sources[0]
	}
	for _, m := range sources {
		source := w.replica(m.HostID()).host.run
		if source == r || source.engineOf(t.folder.shard) == nil || !w.net.connects(r.id, source.id) {
			continue
		}
		var checkpoint *memstore.Store
		if supplier := source.tenants[t.folder.shard]; source.canSupply(supplier.engine, least) {
			source.exec(func() {
				source.later(r.transfer+10*w.timeout, supplier.engine.Pin())
				checkpoint = supplier.checkpoint()
			})
		}
		if checkpoint == nil {
			continue
		}
		t.note("copies a checkpoint from host %d", source.id)
		t.fetching = true
		unpin := e.Pin()
		r.later(r.transfer, func() {
			if t.state != running || t.engine != e {
				return
			}
			if t.fetching = false; source.host.run == source && w.net.connects(r.id, source.id) {
				t.close(func() { t.install(checkpoint) })
			} else {
				unpin()
			}
		})
		return
	}
}

// checkpoint returns a copy of the store, or nil.
func (t *tenant) checkpoint() *memstore.Store {
	if t.engine.Applier().Checkpoint("") != nil {
		return nil
	}
	return t.opened.checkpoint
}

func (t *tenant) install(checkpoint *memstore.Store) {
	w := t.run.world
	at, err := state.ReadProgress(checkpoint, t.opened.logs)
	w.must(err)
	err = t.engine.Installing(&at)
	if t.run.step(); err != nil {
		t.note("cannot install: %v", err)
	} else {
		t.note("installs a checkpoint at %v", at.Positions())
		t.folder.store = checkpoint
		w.reach(checkpointInstalled, true)
		w.reach(storeTakenOn, t.engine.IsWitness())
	}
	t.open()
}
