package replica

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

const (
	minStallTimeout = 2 * time.Second
	joinTimeout     = 10 * time.Minute
)

// run is one open engine, with its store and jobs.
type run struct {
	engine *engine.Engine
	store  store.Store
	jobs   oshost.Jobs

	// ctx ends when the run is about to close, which then waits for its users.
	ctx    context.Context
	cancel context.CancelCauseFunc
	users  sync.WaitGroup

	// resumed is each log's commit index at the start.
	resumed []uint64

	// rocks is the store, unless that is a custom state machine's.
	rocks      rocks.Mender
	repairing  sync.Mutex
	scrubs     scrubs
	trimTarget trimTarget
	reshaped   chan struct{}
}

// errRebuild, as the cause of a run's end, asks for the store to be replaced by a peer's.
var errRebuild = errors.New("the store must be rebuilt")

// replayEntries is how many entries may pass between flushes of the store. It keeps the replay after
// a crash to seconds.
const replayEntries = 512 << 10

func engineConfig(dir string, file *config.Replica, id engine.Identity) engine.Config {
	return engine.Config{Identity: id, FS: oshost.FS, Dir: dir, Runner: &oshost.Jobs{}, FlashlogBytes: file.FlashlogBytes}
}

// A shard other than 0 has one log where shard 0 has several, and a host may have many.
const (
	shardFlashlogDivisor = 4
	shardFileBytes       = 4 << 20
)

func (h *Host) engineConfig(dir string, id engine.Identity) engine.Config {
	cfg := engineConfig(dir, &h.file, id)
	cfg.Keys = h.keys.Source
	cfg.HostDir, cfg.ElectionTimeout, cfg.Book = h.cfg.Dir, h.cfg.ElectionTimeout, h.locator.Book()
	if id.Shard != 0 {
		cfg.FlashlogBytes = max(cfg.FlashlogBytes/shardFlashlogDivisor, min(cfg.FlashlogBytes, 4*shardFileBytes))
		cfg.FileBytes = min(shardFileBytes, cfg.FlashlogBytes/4)
	}
	return cfg
}

func (r *Replica) engineConfig() engine.Config { return r.host.engineConfig(r.dir, r.identity) }

// open starts a run. A store that is missing or cannot be opened for damage is
// replaced by an empty one, if the log or a peer can fill that.
func (r *Replica) open() (*run, error) {
	next, err := r.openEngine()
	if errors.Is(err, errStoreUnusable) {
		if cannotRefill := engine.CheckRefill(r.engineConfig()); cannotRefill != nil {
			return nil, fmt.Errorf("%w; %w", err, cannotRefill)
		}
		if err = r.stores.replaceWithEmpty(err); err == nil {
			next, err = r.openEngine()
		}
	}
	if err != nil {
		return nil, err
	}
	r.begin(next)
	return next, nil
}

// begin makes a run whose engine has opened the current one, and starts it.
func (r *Replica) begin(next *run) {
	for _, log := range next.engine.Status().Logs {
		next.resumed = append(next.resumed, log.Commit)
	}
	r.recalls.begin(next.engine)
	r.failed.applyTo(next)
	// This comes before the engine starts, because execution may ask the current run's members to recall a
	// read.
	r.mu.Lock()
	invariant.Assert(r.current == nil, "at most one run is open")
	r.current, r.problem = next, ""
	r.mu.Unlock()
	next.engine.Start()
	r.host.startLanes()
	next.users.Go(func() { r.trimPastFailures(next) })
	if next.rocks != nil {
		next.users.Go(next.purgeAsNeeded)
	}
	r.startRepair(next)
}

func (r *Replica) openEngine() (_ *run, err error) {
	defer func() { err = errors.Join(err, r.stores.closeUnused()) }()
	if err := checkVolumes(r.dir); err != nil {
		return nil, err
	}
	cfg := r.engineConfig()
	// Another cluster's folder, or a later release's, is refused before the store is touched.
	folder, err := engine.CheckFolder(cfg)
	if err != nil {
		return nil, err
	}
	r.repairs.metadata.Add(uint64(folder.Mended))
	r.mu.Lock()
	r.level = folder.Level
	r.mu.Unlock()
	next := &run{trimTarget: trimTarget{raised: make(chan struct{}, 1)}, reshaped: make(chan struct{}, 1)}
	if next.store, err = r.stores.open(); err != nil {
		return nil, err
	}
	if err := r.checkOwner(next.store); err != nil {
		return nil, errors.Join(err, next.store.Close())
	}
	next.rocks, _ = next.store.(rocks.Mender)
	next.ctx, next.cancel = context.WithCancelCause(context.Background())
	if next.rocks != nil {
		context.AfterFunc(next.ctx, next.rocks.AbortCheckpoints)
	}
	cfg.Hardware, cfg.Runner, cfg.Logger, cfg.Wall = r.host.hardware, &next.jobs, r.log, r.host.cfg.Wall
	cfg.JoinTimeout, cfg.Campaign, r.campaign = joinTimeout, r.campaign, false
	cfg.StallTimeout = max(minStallTimeout, 2*r.host.cfg.ElectionTimeout)
	if r.host.cfg.Machine == nil { // a Machine's flush pauses it and saves its whole state, which is too costly to do often
		cfg.ReplayEntries = replayEntries
	}
	cfg.Apply = apply.Config{Store: next.store, Machine: r.host.cfg.Machine, Reshaped: r.reshapedIn(next)}
	cfg.Apply.Recall = func(log int, index uint64, ordinal int) ([]byte, bool, error) {
		return r.recall(next, recallRequest{log, index, ordinal})
	}
	if next.engine, err = engine.Open(cfg, time.Now()); err != nil {
		if errors.Is(err, engine.ErrStoreDamaged) {
			err = errors.Join(errStoreUnusable, err)
		}
		next.cancel(err)
		next.jobs.Wait()
		return nil, errors.Join(err, next.store.Close())
	}
	return next, nil
}

// checkOwner refuses the store of another shard, such as a clone that never inherited. One that has
// executed nothing belongs to none. What cannot be read is left for the engine to report.
func (r *Replica) checkOwner(s store.Store) error {
	if storeless, _ := state.IsWitness(s); r.shard == 0 || storeless {
		return nil
	}
	at, err := state.ReadProgress(s, r.identity.Logs)
	if errors.Is(err, host.ErrForeign) || err == nil && at.Applied[0] > 0 && at.Shard().ID != r.shard {
		return fmt.Errorf("%w: it is not shard %d's", errStoreUnusable, r.shard)
	}
	return nil
}

// close ends the current run. Users stop first, because they may wait for the lanes, and the lanes
// stop before the jobs that they start.
func (r *Replica) close(old *run) error {
	r.mu.Lock()
	invariant.Assert(r.current == old, "only the open run is closed")
	r.current, r.members, r.level = nil, old.engine.Members(), old.engine.Level()
	r.stores.witness = isWitness(r.members, r.id)
	r.mu.Unlock()
	old.cancel(nil)
	old.users.Wait()
	if r.shard == 0 {
		r.host.office.Close()
	}
	old.engine.Stop()
	old.jobs.Wait()

	last := old.engine.Status()
	r.recalls.end(&last)
	r.mu.Lock()
	last.Counters.Drops.Device = 0 // the ports go on counting
	r.counted.Add(&last.Counters)
	r.mu.Unlock()
	r.repairs.metadata.Add(uint64(last.Mended))
	for _, log := range last.Logs {
		r.repairs.entries.Add(log.Mended)
		r.repairs.bytes.Add(log.Fetched)
	}

	var err error
	if old.engine.Err() == nil && r.ctx.Err() != nil && !r.dropping.Load() {
		_, err = old.engine.Applier().Flush() // so that the next start has nothing to replay
	}
	closed := old.engine.Close()
	old.jobs.Wait()
	return errors.Join(err, closed, old.store.Close())
}

// acquire returns the open run, which stays open until the caller calls users.Done.
func (r *Replica) acquire() (*run, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.current == nil {
		return nil, control.Errorf(control.Unavailable, "replica %d is recovering", r.id)
	}
	r.current.users.Add(1)
	return r.current, nil
}

// withRun adapts a control handler that needs the engine of the shard that the request names. Its
// context also ends when the run does.
func withRun[In, Out any](h *Host, handler func(*Replica, context.Context, *run, In) (Out, error)) func(context.Context, In) (Out, error) {
	return func(ctx context.Context, in In) (out Out, err error) {
		r, err := h.replica(control.ShardOf(ctx))
		if err != nil {
			return out, err
		}
		open, err := r.acquire()
		if err != nil {
			return out, err
		}
		defer open.users.Done()
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(open.ctx, cancel)()
		return handler(r, ctx, open, in)
	}
}
