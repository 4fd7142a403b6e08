package apply

import (
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/apply/batching"
	"github.com/eyewall-io/eyewall/internal/core/apply/execute"
	"github.com/eyewall-io/eyewall/internal/core/apply/leases"
	"github.com/eyewall-io/eyewall/internal/core/apply/order"
	"github.com/eyewall-io/eyewall/internal/core/apply/reads"
	"github.com/eyewall-io/eyewall/internal/core/apply/reply"
	"github.com/eyewall-io/eyewall/internal/core/apply/schedule"
	"github.com/eyewall-io/eyewall/internal/core/apply/timeline"
	"github.com/eyewall-io/eyewall/internal/core/expiry"
	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

type (
	// Entry is a committed entry.
	Entry = order.Entry
	// Read is a client's query.
	Read = reads.Request
	// Origin is where an answer goes.
	Origin = reply.Origin
	// Stats counts what has happened since Open.
	Stats = schedule.Stats
)

var (
	// ErrClosed is the Err of a closed Applier.
	ErrClosed = errors.New("the applier is closed")
	// ErrNotYet says that this replica has not applied that far.
	ErrNotYet = leases.ErrNotYet
	// ErrNoSnapshot says that a snapshot has expired, or has been released or evicted.
	ErrNoSnapshot = leases.ErrNoSnapshot
	// ErrForgotten says that a read has left the journal, or was never made.
	ErrForgotten = errors.New("this replica no longer remembers that read")
	// ErrUnrecalled is the Err of an Applier that met damage which no peer could make good.
	ErrUnrecalled = state.ErrUnrecalled
)

// Applier is safe for concurrent use. Locks are taken in the order work, exec, and then
// that of one part.
type Applier struct {
	cfg     Config
	opened  []wire.Position
	members []wire.Members

	// work is held from before execution may read the store until the batch that it seals
	// has been written. That is why such reads find every sealed batch in the store.
	work   sync.Mutex
	writer *batching.Writer

	// exec is held by whoever executes. A lane only tries it, since its holder may be reading the store.
	exec     sync.Mutex
	executor *execute.Executor

	queues    *order.Queues
	journal   *state.Journal
	scheduler *schedule.Scheduler
	snapshots *leases.Snapshots
	holds     leases.Holds
	server    reads.Server
	start     timeline.Start

	// The jobs are made once, so that starting one allocates nothing.
	workJob, readJob func()
	// runnable says that execution may get further. It is cleared before executing, not
	// after, so an entry that is committed meanwhile is not overlooked.
	runnable atomic.Bool
	progress atomic.Uint64
	shard    atomic.Pointer[wire.Shard]
	err      atomic.Pointer[error]
}

// Open loads the state that a store holds.
func Open(cfg Config) (*Applier, error) {
	cfg.Limits = cfg.Limits.withDefaults()
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	if cfg.Notify == nil {
		cfg.Notify = func() {}
	}
	s, err := state.Open(state.Config{
		Store: cfg.Store, Logs: cfg.Logs, Machine: cfg.Machine, Limits: cfg.Limits.State, Recall: cfg.Recall, MaxLevel: cfg.MaxLevel,
	})
	if err != nil {
		return nil, err
	}
	stored := s.Progress()
	a := &Applier{cfg: cfg, opened: stored.Positions(), journal: s.Journal()}
	for log := range cfg.Logs {
		members, _ := s.Members(log)
		a.members = append(a.members, members)
	}
	a.queues = order.New(a.opened)
	a.executor = execute.New(s, a.queues, cfg.Answer)
	a.writer = batching.NewWriter(cfg.Store, stored, cfg.Limits.batch(), cfg.Raising)
	a.scheduler = schedule.New(stored, cfg.Limits.batch(), cfg.Limits.reads())
	a.snapshots = leases.NewSnapshots(cfg.Store, stored.Applied[0], cfg.Limits.Snapshots)
	a.server = reads.Server{Store: cfg.Store, Logs: cfg.Logs, Snapshots: a.snapshots, Logger: cfg.Logger, CacheLife: cfg.CacheLife}
	a.server.Locks.Publish(s.Locks())
	a.shard.Store(new(stored.Shard()))
	if cfg.Machine != nil {
		a.server.Ask = a.askMachine
	}
	a.workJob, a.readJob = a.runWork, a.runReads
	a.report()
	return a, nil
}

// Applied returns the logs' positions as of Open.
func (a *Applier) Applied() []wire.Position { return slices.Clone(a.opened) }

// Members returns a log's membership as of Open, if it has applied one.
func (a *Applier) Members(log int) (wire.Members, bool) {
	return a.members[log], a.members[log].Version != 0
}

// Executed returns the index up to which a log's entries are no longer needed.
func (a *Applier) Executed(log int) uint64 { return a.queues.Executed(log) }

// Level returns the level that execution has reached.
func (a *Applier) Level() wire.Level { return a.executor.Level() }

// Settings returns the settings as execution last left them.
func (a *Applier) Settings() settings.Values { return a.executor.Settings() }

// Shard returns what the store serves.
func (a *Applier) Shard() wire.Shard { return *a.shard.Load() }

// Progress grows whenever an entry is executed, execution reads, or a batch is written.
// It tells a slow store from one that hangs.
func (a *Applier) Progress() uint64 { return a.progress.Load() + a.journal.Reads() }

// WantsTick reports whether a log has records to expire. Its clock moves only with its
// entries, so the leader should propose an empty one.
func (a *Applier) WantsTick(log int) bool { return a.scheduler.WantsTick(log) }

// SweepNeed says when the leader should log a sweep.
func (a *Applier) SweepNeed() expiry.Need { return a.scheduler.SweepNeed() }

// Stats returns the counters.
func (a *Applier) Stats() Stats { return a.scheduler.Stats() }

// Err returns the failure that has stopped the Applier, if any.
func (a *Applier) Err() error {
	if err := a.err.Load(); err != nil {
		return *err
	}
	return nil
}

// fail stops the Applier, unless err is nil. The first failure is the one that is kept.
func (a *Applier) fail(err error) {
	if err != nil && a.err.CompareAndSwap(nil, new(err)) {
		a.cfg.Notify()
	}
}

// Close stops the Applier and releases its snapshots. It writes nothing, and
// waits for no job: the Runner's owner must, before closing the store.
func (a *Applier) Close() {
	a.err.CompareAndSwap(nil, &ErrClosed)
	a.snapshots.Close()
}

// ReadApplied returns the logs' positions in a store.
func ReadApplied(r store.Reader, logs int) ([]wire.Position, error) {
	progress, err := state.ReadProgress(r, logs)
	if err != nil {
		return nil, err
	}
	return progress.Positions(), nil
}

// Rebase readies a store for a new cluster, with any number of logs. It forgets
// sessions and membership, puts every log at index 1 of term 1, and flushes.
func Rebase(s store.Store) error { return state.Rebase(s) }
