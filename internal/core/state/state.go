package state

import (
	"cmp"
	"errors"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/expiry"
	feed "github.com/eyewall-io/eyewall/internal/core/feed/record"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/shard/locks"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Limits bound the state. Zero picks the default. All but CachedStreams and
// JournalBytes change what is stored, and must be equal on every replica: their
// defaults are part of the format.
type Limits struct {
	// These are per log: its sessions, the answers that they keep for retries, and the
	// pieces of their requests that have not come whole yet.
	Sessions, ResultBytes, PieceBytes int
	// A session that keeps more than SessionResultBytes is told that the replica is busy.
	SessionResultBytes int
	// RetainedStreams is how many streams of a log may have a retention.
	RetainedStreams int
	// SweepKeys is how many expired keys a sweep deletes, beside one for each deadline set since the last.
	SweepKeys     int
	CachedStreams int
	JournalBytes  int
}

func (l Limits) withDefaults() Limits {
	return Limits{
		Sessions:           cmp.Or(l.Sessions, 16<<10),
		ResultBytes:        cmp.Or(l.ResultBytes, 32<<20),
		PieceBytes:         cmp.Or(l.PieceBytes, 32<<20),
		SessionResultBytes: cmp.Or(l.SessionResultBytes, 2<<20),
		RetainedStreams:    cmp.Or(l.RetainedStreams, 16<<10),
		SweepKeys:          cmp.Or(l.SweepKeys, 1<<10),
		CachedStreams:      cmp.Or(l.CachedStreams, 4<<10),
		JournalBytes:       cmp.Or(l.JournalBytes, 32<<20),
	}
}

// Config is what a State needs. Machine and Recall are optional.
type Config struct {
	Store   store.Reader
	Logs    int
	Machine Machine
	Limits  Limits
	// MaxLevel is the highest level to execute, or 0 for wire.MaxLevel.
	MaxLevel wire.Level
	// Recall asks the peers' Journals for the result of a read that met damage here.
	Recall func(log int, index uint64, ordinal int) (value []byte, found bool, err error)
}

// ErrWouldBlock says that a call needs the store, or would take too long for a lane. It
// has changed nothing, and is to be repeated with mayBlock.
var ErrWouldBlock = errors.New("execution would block")

// State executes entries into an open batch. Each entry is an Advance per log,
// Begin, its requests, and Finish; Seal may come only between entries.
//
// A call with mayBlock may read the store, which must by then hold every sealed
// batch. Any error but ErrWouldBlock is final.
type State struct {
	cfg      Config
	progress Progress
	settings settings.Values
	logs     []logState

	locks locks.Table
	// decisions has the committed transactions whose home this is, until they are forgotten.
	// Each has the time at which it takes effect.
	decisions  map[uint64]uint64
	mapVersion uint64
	// anyDeadlines says that some log's keys may have deadlines, and expiryStored that the store's Progress says so.
	anyDeadlines, expiryStored bool
	feed                       feedState
	neighbours                 map[uint16]feed.Neighbour

	batch   *store.Batch
	overlay overlay
	// deadlines is the overlay of expiry.Family.
	deadlines overlay
	prefixes  prefixCache
	advanced  bool // progress has changed since the last Seal
	changed   bool // and so have keys or streams
	reshaped  bool // and a handoff has taken a step
	leases    []Lease

	entry   entry
	marks   wire.Marks // of the current request
	results wire.ResultWriter
	streams streamCache
	journal Journal
	stats   Stats
	// Buffers for encoding.
	key, value []byte
}

type logState struct {
	// entryTime is the leader's time in the entry that the log last advanced to.
	entryTime uint64
	// stamp is the hybrid time in that entry, or 0.
	stamp uint64
	// held says that the entry's time makes no key expire.
	held      bool
	sessions  sessionTable
	members   wire.Members
	retention retention
}

// entry is the entry being executed.
type entry struct {
	log   int
	index uint64
	// logs is empty between entries. A gang has several, and log and index are those of the lowest.
	logs wire.Mask
	// serial tells entries apart within this process.
	serial uint64
	// reads counts those made so far, which gives each its ordinal in the Journal.
	reads int
	// expiry is its logs' expiry time. Deadlines before judge have passed: that is the same, but in an amendment.
	expiry, judge uint64
}

// Stats counts what has happened since Open, but for the ints, which say how many there are.
type Stats struct {
	Duplicates, Expired, Rewinds, Recalls uint64
	Sessions                              int
	// Swept counts the expired keys that have been deleted.
	Swept uint64
	// Unsettled counts prepared transactions and decisions.
	Unsettled int
	// MapVersion is that of the map of shards, or 0 if the store holds none.
	MapVersion uint64
	Feed       FeedStats
	// Clock is the latest of the logs' times, in Unix milliseconds.
	Clock uint64
}

// Open loads the state from its store.
func Open(cfg Config) (*State, error) {
	cfg.Limits, cfg.MaxLevel = cfg.Limits.withDefaults(), cmp.Or(cfg.MaxLevel, wire.MaxLevel)
	progress, err := ReadProgress(cfg.Store, cfg.Logs)
	if err == nil {
		err = CheckLevel(progress.Level(), cfg.MaxLevel)
	}
	if err != nil {
		return nil, err
	}
	s := &State{cfg: cfg, progress: progress, logs: make([]logState, cfg.Logs), batch: new(store.Batch)}
	s.deadlines.family = expiry.Family
	s.anyDeadlines = progress.expiry.latest() != 0
	s.expiryStored = s.anyDeadlines
	s.journal.limit = cfg.Limits.JournalBytes
	s.streams.byName = map[string]*stream{}
	for log := range s.logs {
		s.logs[log].sessions = sessionTable{log: log, limits: &s.cfg.Limits, progress: &s.progress.logs[log], byID: map[uint64]*session{}}
		s.logs[log].retention.due = map[string]uint64{}
		if err := s.logs[log].sessions.load(cfg.Store); err != nil {
			return nil, err
		}
	}
	for _, load := range []func() error{s.loadMembers, s.loadSettings, s.loadRetention, s.loadTransactions, s.loadMapVersion, s.loadFeed, s.loadNeighbours, s.restoreMachine} {
		if err := load(); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Progress returns how far execution has come. It changes as execution goes on.
func (s *State) Progress() *Progress { return &s.progress }

// Stats returns the counters.
func (s *State) Stats() Stats {
	stats := s.stats
	stats.MapVersion, stats.Feed = s.mapVersion, s.feed.stats(len(s.logs))
	stats.Unsettled = len(s.locks.All()) + len(s.decisions)
	for i := range s.logs {
		stats.Sessions += len(s.logs[i].sessions.byID)
		stats.Rewinds += s.logs[i].sessions.rewinds
		stats.Clock = max(stats.Clock, s.progress.logs[i].clock)
	}
	// Hybrid time is all that a shard has just after its split. But it never goes back, even from a clock that was wrong.
	stats.Clock = cmp.Or(stats.Clock, s.progress.Time()/uint64(time.Millisecond))
	return stats
}

// Advance moves a log to its next entry. An empty entry has a zero preamble.
func (s *State) Advance(log int, to wire.Position, preamble *wire.Preamble) {
	p := &s.progress
	p.Applied[log], p.Terms[log] = to.Index, to.Term
	p.CausalPast[log] = max(p.CausalPast[log], to.Index)
	for i := range s.logs {
		p.CausalPast[i] = max(p.CausalPast[i], preamble.Commit[i])
	}
	s.logs[log].entryTime, s.logs[log].stamp = uint64(max(preamble.Time, 0)), preamble.Hybrid
	s.logs[log].held = preamble.HoldsExpiry
	p.logs[log].moveClock(s.logs[log].entryTime)
	s.advanced = true
}

// Begin starts the entry to which logs have just advanced: one log's, or a gang's.
func (s *State) Begin(logs wire.Mask) {
	invariant.Assert(s.entry.logs == 0, "an entry is finished before the next begins")
	invariant.Assert(len(s.leases) == 0 && !s.reshaped, "a batch with a lease or a handoff is sealed before the next entry")
	home := logs.Home()
	s.entry = entry{log: home, index: s.progress.Applied[home], logs: logs, serial: s.entry.serial + 1}
	s.beginExpiry()
	if s.progress.sharded() || s.feed.on {
		s.tick()
	}
	if s.feed.on {
		s.beginFeed()
	}
}

// Finish ends the entry, with a retention pass in each of its logs where one is due.
func (s *State) Finish(mayBlock bool) error {
	for log := range s.logs {
		if !s.entry.logs.Has(log) || s.RetentionDue(log) > s.progress.logs[log].clock {
			continue
		}
		if !mayBlock {
			return ErrWouldBlock
		}
		if err := s.retentionPass(log); err != nil {
			return err
		}
	}
	if s.feed.on {
		s.finishFeed()
	}
	s.entry.logs = 0
	return nil
}

// Backlog is what waits to be written.
type Backlog struct {
	// Any is set if there is something to write, and Data if that is more than bookkeeping.
	Any, Data bool
	// Bytes is roughly the memory that a Seal would free.
	Bytes int
	// Changes counts the keys that it writes so far.
	Changes int
	// AtCut says that the batch must be sealed before the next entry, because of a lease or a handoff.
	AtCut bool
}

// Backlog describes the open batch.
func (s *State) Backlog() Backlog {
	const perSession, perStream = 256, 256
	b := Backlog{Any: s.advanced, Data: s.changed, Changes: s.batch.Len(), Bytes: s.batch.Size() + perStream*s.streams.loaded}
	b.AtCut = len(s.leases) > 0 || s.reshaped
	for i := range s.logs {
		t := &s.logs[i].sessions
		b.Bytes += perSession*len(t.dirty) + t.unsavedPieces
	}
	return b
}

// Lease is an executed OpSnapshot or OpRenew. Leases are not replicated state:
// each replica holds snapshots as well as it can.
type Lease struct {
	Renewal   bool
	ID, Nonce uint64
	// Time is the entry's, in Unix milliseconds.
	Time, Millis uint64
}

// Sealed is a batch that is ready for the store.
type Sealed struct {
	Batch    *store.Batch
	Progress Progress
	Leases   []Lease
	Locks    locks.Table
	// Streams names the streams that the batch changes.
	Streams [][]byte
}

// Seal completes the open batch, and opens empty in its place. Sessions and applied
// positions go into the same batch as the data. If a crash could keep one without the
// other, a replay or a client's retry would run a request twice, or not at all.
func (s *State) Seal(empty *store.Batch) Sealed {
	invariant.Assert(s.entry.logs == 0 && len(s.streams.touched) == 0, "a batch is sealed between entries")
	invariant.Assert(empty.Len() == 0 && empty != s.batch, "a new batch starts empty")
	for i := range s.logs {
		s.logs[i].sessions.save(s.batch)
	}
	streams := s.saveStreams()
	s.saveFeed()
	s.expiryStored = s.progress.expiry.save(s.batch, len(s.logs), s.expiryStored)
	s.value = s.progress.append(s.value[:0])
	s.batch.Put(store.Meta, progressKey, s.value)

	sealed := Sealed{Batch: s.batch, Progress: s.progress, Leases: s.leases, Locks: s.locks, Streams: streams}
	s.batch, s.leases, s.advanced, s.changed, s.reshaped = empty, nil, false, false, false
	s.overlay.reset()
	s.deadlines.reset()
	s.prefixes = prefixCache{}
	return sealed
}
