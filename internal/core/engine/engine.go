package engine

import (
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/cache/grants"
	"github.com/eyewall-io/eyewall/internal/core/clockguard"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/seal"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/core/witness"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/nvm"
)

// ErrRemoved reports that the cluster has removed this replica.
var ErrRemoved = errors.New("this replica has been removed from the cluster")

// Identity says which replica of which cluster this is.
type Identity struct {
	Cluster   uint64
	Self      uint16
	Logs, MTU int
	// Self is an id in Shard, and Host that of the process, or 0 if they are the same.
	Shard, Host uint16
	// Queues is how many the host has, which is shard 0's number of logs; or 0 for Logs.
	Queues int
	// Members is the membership to assume until a newer one is known. A replica
	// that joins a running cluster gives version 0.
	Members               wire.Members
	ClientKey, ReplicaKey wire.Key
}

// Config is everything that an Engine runs on.
type Config struct {
	Identity
	// Keys, if set, replaces the Identity's keys, and may change while the engine runs.
	Keys     *seal.Source
	Hardware *Hardware
	// Book says where the members are. If it is nil, the membership does.
	Book *address.Book
	FS   host.FS
	// Dir holds meta/ and flashlog/. HostDir is the host's folder, or empty if that is Dir.
	Dir, HostDir string
	Runner       host.Runner
	Logger       *slog.Logger
	// Apply configures the applier. The engine sets Logs, Runner, Logger, MaxLevel, Answer, Notify and Raising.
	Apply apply.Config

	ElectionTimeout time.Duration
	// FlashlogBytes is the size above which the flashlog is trimmed, and
	// FileBytes the size of its files (0 for the default).
	FlashlogBytes, FileBytes int64
	// ReplayEntries, unless 0, is how many entries are executed before the store is flushed.
	ReplayEntries uint64
	// Seeded tells Format that the store starts with another cluster's data.
	Seeded bool
	// Campaign has the replica stand for election without waiting, until it knows of a leader.
	Campaign bool
	// MaxLevel is the highest level to support, or 0 for wire.MaxLevel. Format makes a folder of that level.
	MaxLevel wire.Level
	// StallTimeout is how long a leader's disk or store may hang before it hands over.
	StallTimeout time.Duration
	// JoinTimeout is how long a learner may be silent before it is removed.
	JoinTimeout time.Duration
	// Wall is clockguard.Config's.
	Wall func(now time.Time) time.Time
}

func (cfg *Config) keys() *seal.Source {
	if cfg.Keys != nil {
		return cfg.Keys
	}
	return seal.NewSource(seal.Plain(cfg.ClientKey, cfg.ReplicaKey))
}

// Engine is one run of a replica, from Open to Close.
type Engine struct {
	cfg     Config
	meta    *metaWriter
	flash   flash.Log
	applier *apply.Applier
	// record is nil unless the replica runs as a witness.
	record *witness.Record
	// rings has one for each log, or none if entries are durable only in the flashlog.
	rings []*nvm.Ring
	// seats has one for each lane that runs some of the logs. The first has log 0.
	seats []*seat
	// seated is for jobs, which may finish during recovery, before there are seats.
	seated atomic.Bool
	groups []*group

	leadership leadership
	handover   *handover
	changes    memberChanges
	cuts       cuts
	sweeps     sweeps
	feed       leaderFeed
	grants     *grants.Leader
	guard      *clockguard.Guard
	trimmer    *trimmer
	watchdog   *watchdog
	announced  announcements
	// level is the folder's, a wire.Level.
	level atomic.Uint32
	// members is the newest membership that any log knows.
	members atomic.Pointer[wire.Members]
	placed  address.View
	// lossReports counts the times that a log has found this replica to have lost state.
	lossReports atomic.Uint64
	fullWitness atomic.Uint32
	// stalls counts the lanes whose writes to the disk hang.
	stalls atomic.Int32
	// awaitingFlash counts the lanes that have rings, and yet need a flashlog write to go on.
	awaitingFlash atomic.Int32
	failure       atomic.Pointer[error]
	// trimmed is set by Close. It is the last entry of each log that the flashlog no longer has.
	trimmed wire.Vector
	// mendedAtOpen counts the headers that recovery mended.
	mendedAtOpen int
}

// Shard returns the id of the engine's shard.
func (e *Engine) Shard() uint16 { return e.cfg.Shard }

// Start has the host's lanes run the engine, until Stop.
func (e *Engine) Start() {
	e.announce()
	e.cfg.Hardware.admit(e)
}

// Stop returns once no lane runs the engine. A lane must not call it.
func (e *Engine) Stop() { e.cfg.Hardware.dismiss(e) }

// Applier returns the state machine's side of the engine.
func (e *Engine) Applier() *apply.Applier { return e.applier }

// Err returns what has stopped the engine, if anything has. The lanes then pass
// it over, and its owner must close it.
func (e *Engine) Err() error {
	if err := e.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// fail stops the engine with its first error. It does nothing if err is nil.
func (e *Engine) fail(err error) {
	if err != nil && e.failure.CompareAndSwap(nil, &err) {
		e.leadership.serving.Store(0)
		e.wake()
	}
}

// wake makes its lanes run the engine soon.
func (e *Engine) wake() {
	if !e.seated.Load() {
		return
	}
	for _, s := range e.seats {
		s.wake()
	}
}

// commits returns every log's commit index.
func (e *Engine) commits() (v wire.Vector) {
	for i, g := range e.groups {
		v[i] = g.commit.Load()
	}
	return v
}

// Wants reports whether the replica needs a checkpoint from a peer, because replaying the logs
// cannot bring its store up to date. A checkpoint is of use only if it has applied each log through least.
func (e *Engine) Wants() (least wire.Vector, wanted bool) {
	for i, g := range e.groups {
		s := g.lastStatus()
		least[i], wanted = max(s.Wants, s.First-1), wanted || s.Wants != 0
	}
	return least, (wanted || e.IsWitness()) && e.meantToStore()
}

// Close ends the run. The engine must have been stopped and the Runner's jobs finished. If it succeeds,
// everything is in the flashlog, and the engine needs nothing of the NVM.
func (e *Engine) Close() error {
	e.applier.Close()
	err := errors.Join(e.flash.Err(), e.meta.failure())
	for _, g := range e.groups {
		if err == nil {
			err = g.log.Drain()
		}
	}
	if err == nil {
		if err = e.flash.Sync(); err == nil {
			err = e.meta.saveClean()
		}
	}
	pool := e.cfg.Hardware.pool(&e.cfg)
	for i, g := range e.groups {
		if first, _ := e.flash.Bounds(i); first != 0 {
			e.trimmed[i] = first - 1
		} else {
			e.trimmed[i] = g.Executed()
		}
		pool.Pin(e.cfg.Shard, g.close())
	}
	if err == nil {
		err = pool.Free(e.cfg.Shard)
	}
	if err = errors.Join(err, e.flash.Close(), e.meta.file.Close()); err != nil {
		return fmt.Errorf("closing the log: %w", err)
	}
	return nil
}

// Scrub checks the flashlog and meta/, and blocks while it does. It starts the
// mending of damaged entries, and returns their number and the bytes read.
func (e *Engine) Scrub(pace func(bytes int) error) (damaged int, bytes int64, err error) {
	if err := e.meta.scrub(); err != nil {
		return 0, 0, err
	}
	records, bytes, err := e.flash.Scrub(pace)
	for _, r := range records {
		g := e.groups[r.Log]
		g.mu.Lock()
		g.damaged = append(g.damaged, r.Index)
		g.mu.Unlock()
	}
	return len(records), bytes, err
}

// LogStatus is one log's part of a Status.
type LogStatus struct {
	consensus.Status
	Executed uint64
}

// Status is an engine's state, at most a tick old.
type Status struct {
	Logs          []LogStatus
	Counters      status.Counters
	FlashlogBytes int64
	FreeBuffers   int
	Buffers       int
	// Mended counts the local metadata that was mended.
	Mended int
	// Stall says why the disk is not taking entries, if it is not.
	Stall error
	// Caches is nil unless the replica serves, and leases are in use.
	Caches *status.Caches
}

// Status describes the engine.
func (e *Engine) Status() Status {
	s := Status{FlashlogBytes: e.flash.Size(), Stall: e.flash.Stalled(), Mended: e.mendedAtOpen + int(e.meta.mended.Load()) + e.flash.Mended()}
	if s.Stall == nil && e.stalls.Load() > 0 {
		s.Stall = fmt.Errorf("a write has taken more than %v", e.cfg.StallTimeout)
	}
	s.FreeBuffers, s.Buffers = e.cfg.Hardware.arena.Usage()
	for i, g := range e.groups {
		s.Logs = append(s.Logs, LogStatus{Status: g.lastStatus(), Executed: e.executed(i)})
	}
	for _, lane := range e.seats {
		lane.mu.Lock()
		s.Counters.Add(&lane.published)
		lane.mu.Unlock()
	}
	s.Caches, s.Counters.Cache = e.grants.Status(), e.grants.Counters()
	return s
}
