// Package apply takes committed entries from the lanes to the store, and serves
// reads from it.
//
// Whatever needs no store read is executed by the lane that polls, into an open
// batch, and answered at once. One job at a time executes the rest and writes
// the batch; others serve reads.
package apply

import (
	"cmp"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/state"
	"github.com/eyewall-io/eyewall/internal/store"
	"github.com/eyewall-io/eyewall/internal/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// Origin is where an answer goes.
type Origin struct {
	Addr   netip.AddrPort
	Client uint64
	Log    int
}

// Entry is a committed entry.
type Entry struct {
	Index, Term uint64
	// Spans each hold whole items. A new leader's empty entry has none.
	Spans []nvm.Span
	// Origins has one element per request item where the entry was received, and is nil elsewhere.
	Origins []Origin
}

// Limits bound an Applier. Zero picks the default.
type Limits struct {
	// State must be the same on every replica.
	State state.Limits
	// BatchBytes or BatchChanges make the open batch worth writing. At four times either, entries
	// wait for the batch before it. They keep that write, and so the wait, to milliseconds.
	BatchBytes, BatchChanges int
	// Reads and ReadBytes bound the queries that are unanswered and not parked.
	Reads, ReadBytes int
	ParkedReads      int
	Snapshots        int
}

func (l Limits) withDefaults() Limits {
	return Limits{
		State:        l.State,
		BatchBytes:   cmp.Or(l.BatchBytes, 1<<20),
		BatchChanges: cmp.Or(l.BatchChanges, 1<<10),
		Reads:        cmp.Or(l.Reads, 8<<10),
		ReadBytes:    cmp.Or(l.ReadBytes, 16<<20),
		ParkedReads:  cmp.Or(l.ParkedReads, 4<<10),
		Snapshots:    cmp.Or(l.Snapshots, 256),
	}
}

// Config is what an Applier needs. No callback may call Poll, Flush or Checkpoint.
type Config struct {
	Store  store.Store
	Logs   int
	Runner host.Runner
	// Machine is optional. With one, Store must persist only at Flush.
	Machine state.Machine
	Logger  *slog.Logger
	Limits  Limits
	// MaxLevel is the highest level to execute, or 0 for wire.MaxLevel.
	MaxLevel wire.Level

	// Answer is called on any thread with a whole answer, and owns its Data. The
	// token is valid only during the call. One lane may answer for another's log.
	Answer func(to Origin, answer wire.Answer, token *wire.Vector)
	// Notify wakes the lanes: a job has answered, or made progress, or wants a Poll.
	Notify func()
	// Raising, which is optional, may block. The store gets nothing of a higher level until it has succeeded.
	Raising func(to wire.Level) error
	// Recall, which is optional, blocks to ask for a peer's Recalled. Its error
	// matches host.ErrDamaged only if no replica has a good copy.
	Recall func(log int, index uint64, ordinal int) (value []byte, found bool, err error)
}

var (
	// ErrClosed is the Err of a closed Applier.
	ErrClosed = errors.New("the applier is closed")
	// ErrNotYet says that this replica has not applied that far.
	ErrNotYet = errors.New("this replica has not applied that far yet")
	// ErrNoSnapshot says that a snapshot has expired, or has been released or evicted.
	ErrNoSnapshot = errors.New("this replica does not hold that snapshot")
	// ErrForgotten says that a read has left the journal, or was never made.
	ErrForgotten = errors.New("this replica no longer remembers that read")
	// ErrUnrecalled is the Err of an Applier that met damage which no peer could make good.
	ErrUnrecalled = state.ErrUnrecalled
)

// Stats counts what has happened since Open.
type Stats struct {
	state.Stats
	// Counts is since the cluster began.
	Counts              wire.Counts
	GangsAborted        uint64
	Batches, BatchBytes uint64
	// These are how many there are now.
	WaitingReads, ParkedReads int
}

// Applier is safe for concurrent use. Its locks are taken in the order work, exec, mu.
type Applier struct {
	cfg     Config
	opened  []wire.Position
	members []wire.Members
	inboxes []inbox

	// work is held by the job that executes with store reads or writes a batch.
	// So whoever reads for execution finds every sealed batch in the store.
	work        sync.Mutex
	spare       *store.Batch
	storedLevel wire.Level

	// exec guards execution. Lanes only try it.
	exec sync.Mutex
	executor

	// mu is never held across a callback or a store's read or write.
	mu sync.Mutex
	scheduler
	reads     readQueue
	snapshots []*snapshot
	holds     []*Hold
	stats     Stats

	// runnable says that execution may get further, and stirred that schedule has news.
	runnable, stirred atomic.Bool
	// due is when schedule must next run, as an offset from the first Poll.
	due   atomic.Int64
	epoch atomic.Pointer[time.Time]

	executed [wire.MaxLogs]atomic.Uint64
	progress atomic.Uint64
	rules    atomic.Pointer[rules]
	ticks    atomic.Uint32 // a wire.Mask
	paused   atomic.Int32  // how many holds have been reached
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
	a := &Applier{cfg: cfg, opened: s.Progress().Positions(), inboxes: make([]inbox, cfg.Logs), spare: new(store.Batch)}
	a.state, a.queues = s, make([]queue, cfg.Logs)
	a.stored = frontierOf(s.Progress())
	a.setStoredLevel(s.Level())
	a.publishRules()
	a.workJob, a.readJob = a.runWork, a.runReads
	a.reads.byID, a.reads.due, a.writeAt = map[readID]*read{}, never, never
	for log := range cfg.Logs {
		members, _ := s.Members(log)
		a.members = append(a.members, members)
		a.inboxes[log].last = a.opened[log].Index
		a.executed[log].Store(a.opened[log].Index)
	}
	a.publish(false)
	return a, nil
}

// Applied returns the logs' positions as of Open.
func (a *Applier) Applied() []wire.Position { return append([]wire.Position(nil), a.opened...) }

// Members returns a log's membership as of Open, if it has applied one.
func (a *Applier) Members(log int) (wire.Members, bool) {
	return a.members[log], a.members[log].Version != 0
}

// Executed returns the index up to which a log's entries are no longer needed.
func (a *Applier) Executed(log int) uint64 { return a.executed[log].Load() }

// Progress grows whenever an entry is executed, execution reads, or a batch is written.
func (a *Applier) Progress() uint64 { return a.progress.Load() + a.state.Reads() }

// WantsTick reports whether a stream's retention waits for an entry of log, to move its clock.
func (a *Applier) WantsTick(log int) bool { return wire.Mask(a.ticks.Load()).Has(log) }

// Err returns the failure that has stopped the Applier, if any.
func (a *Applier) Err() error {
	if err := a.err.Load(); err != nil {
		return *err
	}
	return nil
}

func (a *Applier) fail(err error) {
	if a.err.CompareAndSwap(nil, &err) {
		a.cfg.Notify()
	}
}

// Stats returns the counters.
func (a *Applier) Stats() Stats {
	a.mu.Lock()
	defer a.mu.Unlock()
	stats := a.stats
	stats.WaitingReads, stats.ParkedReads = a.reads.count, len(a.reads.parked)
	return stats
}

// Recalled returns what execution read at a point, for a peer's Recall. A gang's
// reads go under its home log. The error is ErrNotYet, ErrForgotten, or
// host.ErrDamaged if this replica could not read it either.
func (a *Applier) Recalled(log int, index uint64, ordinal int) (value []byte, found bool, err error) {
	if log < 0 || log >= a.cfg.Logs {
		return nil, false, ErrForgotten
	}
	executed := a.Executed(log)
	value, found, err = a.state.Recalled(log, index, ordinal)
	switch {
	case !errors.Is(err, state.ErrNotJournaled):
		return value, found, err
	case executed < index:
		return nil, false, ErrNotYet
	}
	return nil, false, ErrForgotten
}

// Waive tells peers, through Recalled, not to wait for a read that is yet to
// come here. They may then fail its command, so execution will take it from them.
// The caller bounds how many there are.
func (a *Applier) Waive(log int, index uint64, ordinal int) { a.state.Waive(log, index, ordinal) }

// Close stops the Applier and releases its snapshots. It writes nothing, and
// waits for no job: the Runner's owner must, before closing the store.
func (a *Applier) Close() {
	a.err.CompareAndSwap(nil, &ErrClosed)
	a.mu.Lock()
	leased := a.snapshots
	a.snapshots = nil
	a.mu.Unlock()
	a.unpin(leased...)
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
