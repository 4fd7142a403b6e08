package sim

import (
	"errors"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

// supervisor does with events what internal/server/replica does with goroutines: it
// opens one engine after another, and installs checkpoints in between.
type supervisor struct {
	engine *engine.Engine
	opened *auditedStore
	// running says that the engine's lanes are being polled.
	running bool
	// fetching says that a checkpoint is being copied, and stopping that SIGTERM has come.
	fetching, stopping bool
	stopBy             time.Duration
	// restart has another process follow this one once it has stopped.
	restart bool
}

func (p *process) open() {
	w, cfg := p.world, p.config()
	if p.stopping {
		p.stopped()
		return
	}
	p.opened = newAuditedStore(p, p.store, 0, w.logs)
	cfg.Hardware, cfg.Runner = &p.hardware, p
	cfg.Apply = apply.Config{Store: p.opened, Limits: w.limits}
	e, err := engine.Open(cfg, w.clock().Add(p.skew))
	if p.step(); err != nil {
		p.afterJobs(func() { p.recoverFrom(err) })
		return
	}
	if free, total := p.hardware.Arena().Usage(); free != total {
		w.failf("replica %d has leaked %d buffers", p.id, total-free)
	}
	p.supervisor.engine, p.running, p.fetching = e, true, false
	e.Start()
	p.startLanes()
	p.watch()
}

func (p *process) recoverFrom(cause error) {
	p.note("stopped: %v", cause)
	switch {
	case errors.Is(cause, engine.ErrRemoved), errors.Is(cause, consensus.ErrCannotRejoin), p.maxLevel != 0 && errors.Is(cause, host.ErrNewerFormat):
		p.exit = cause
		p.world.reach(replicaRemoved, errors.Is(cause, engine.ErrRemoved))
		p.end()
	case !p.mayFail.holds() || errors.Is(cause, host.ErrNewerFormat) || errors.Is(cause, host.ErrForeign):
		p.world.failf("replica %d fails for no reason: %v", p.id, cause)
	default:
		p.world.reach(engineReopened, true)
		p.later(p.world.timeout/2, p.open)
	}
}

func (p *process) watch() {
	e, w := p.supervisor.engine, p.world
	p.audit(e)
	switch least, wanted := e.Wants(); {
	case e.Err() != nil:
		p.close(func() { p.recoverFrom(e.Err()) })
		return
	case p.stopping && (w.now > p.stopBy || !e.LeadsAny() || !e.HasSuccessor()):
		p.close(p.stopped)
		return
	case e.WantsRecord():
		p.close(func() {
			p.store = p.newRecord(e, p.store)
			p.open()
		})
		return
	case wanted && !p.fetching:
		p.fetch(&least)
	}
	p.later(w.timeout/4, func() {
		if p.running && p.supervisor.engine == e {
			p.watch()
		}
	})
}

// audit requires a cause for all loss and damage that the engine reports.
func (p *process) audit(e *engine.Engine) {
	w := p.world
	if members := e.Members(); members.Version > w.members.Version {
		w.members = members
	}
	p.watchRole(e)
	status, stats := e.Status(), e.Applier().Stats()
	w.reach(checkpointInstalled, p.installs > 0)
	w.reach(gangAborted, stats.GangsAborted > 0)
	w.reach(requestRepeated, stats.Duplicates > 0)
	w.reach(sessionExpired, stats.Expired > 0)
	w.reach(requestRewound, stats.Rewinds > 0)
	w.reach(clientRefused, status.Counters.Busy > 0)
	for i, log := range status.Logs {
		w.reach(entryMended, log.Mended > 0)
		w.reach(stateLost, log.Rejoining)
		w.watchChain(&log)
		if log.Rejoining && !p.mayForget.holds() {
			w.failf("replica %d has lost state of log %d that should have been durable", p.id, i)
		}
		if log.Damaged > 0 && !p.mayBeDamaged.holds() {
			w.failf("replica %d has a damaged entry in log %d, though it holds no flipped bit", p.id, i)
		}
	}
	p.ageAllowances(e, &status)
}

// stop is SIGTERM.
func (r *replica) stop() {
	p := r.process
	if p == nil || p.stopping {
		return
	}
	r.note("stops")
	p.stopping, p.stopBy = true, r.world.now+2*r.world.timeout
	if p.running && r.engine().Members().Voters() > 1 {
		r.engine().Retire()
	}
}

func (p *process) stopped() {
	if p.end(); p.restart {
		p.start()
	}
}

func (p *process) close(then func()) {
	e := p.supervisor.engine
	p.running = false
	p.stopLanes()
	p.afterJobs(func() {
		var err error
		if p.stopping && e.Err() == nil {
			_, err = e.Applier().Flush()
		}
		err = errors.Join(err, e.Close())
		if p.step(); err != nil && !p.mayFail.holds() {
			p.world.failf("replica %d cannot close: %v", p.id, err)
		}
		if free, total := p.hardware.Arena().Usage(); err == nil && e.Err() == nil && !p.mayFail.holds() && free != total {
			p.world.failf("replica %d has leaked %d buffers", p.id, total-free)
		}
		// RocksDB keeps nothing unflushed across a close.
		p.store = p.store.Crash(0)
		p.afterJobs(then)
	})
}

// fetch copies a checkpoint from the leader or else any peer, and installs it.
func (p *process) fetch(least *wire.Vector) {
	e, w := p.supervisor.engine, p.world
	sources := e.Members().Without(p.id).List
	if i := slices.IndexFunc(sources, func(m wire.Member) bool { return m.ID == e.Leader() }); i > 0 {
		sources[0], sources[i] = sources[i], sources[0]
	}
	for _, m := range sources {
		source := w.replica(m.ID)
		if !source.up() || !w.net.connects(p.id, m.ID) || !source.process.canSupply(source.engine(), least) {
			continue
		}
		supplier := source.process
		checkpoint := supplier.checkpoint(p.transfer + 10*w.timeout)
		if checkpoint == nil {
			continue
		}
		p.note("copies a checkpoint from replica %d", m.ID)
		p.fetching = true
		unpin := e.Pin()
		p.later(p.transfer, func() {
			if !p.running || p.supervisor.engine != e {
				return
			}
			if p.fetching = false; source.process == supplier && w.net.connects(p.id, m.ID) {
				p.close(func() { p.install(e, checkpoint) })
			} else {
				unpin()
			}
		})
		return
	}
}

func (p *process) canSupply(e *engine.Engine, least *wire.Vector) bool {
	for i, log := range e.Status().Logs {
		if log.Executed < least[i] || log.Executed+1 < log.First {
			return false
		}
	}
	return !e.IsWitness() && len(p.hung) == 0 && p.world.now >= p.pausedUntil
}

// checkpoint returns a copy of the store, or nil, and pins the log for a while.
func (p *process) checkpoint(pinned time.Duration) (copied *memstore.Store) {
	p.exec(func() {
		p.later(pinned, p.supervisor.engine.Pin())
		if p.supervisor.engine.Applier().Checkpoint("") == nil {
			copied = p.opened.checkpoint
		}
	})
	return copied
}

func (p *process) install(closed *engine.Engine, checkpoint *memstore.Store) {
	at, err := state.ReadProgress(checkpoint, p.world.logs)
	p.world.must(err)
	err = closed.Installing(&at)
	if p.step(); err != nil {
		p.note("cannot install: %v", err)
	} else {
		p.note("installs a checkpoint at %v", at.Positions())
		p.store = checkpoint
		p.installs++
		p.world.reach(storeTakenOn, closed.IsWitness())
	}
	p.open()
}
