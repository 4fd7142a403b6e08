// Package storage holds the entries of one log, in memory and on its two durable levels.
//
//	Append -> cache ------------------------> evicted once drained and executed
//	       -> journal -> ring -> flashlog --> read back through a Reader
//
// An entry is durable once it is in the ring or, in disk mode, which has no ring, once
// the flashlog has written it. It is drained once the flashlog has written it.
//
// A Store owns the log's terms, its ring, and the arena buffers of its entries. It runs on
// the log's lane. Reads of the flashlog run as jobs, and only Drain waits for the disk.
//
// These always hold:
//   - Every entry after the base is in the cache or the flashlog, so it can be sent to a follower.
//   - Entries become durable in the order of Append, so one count says which of them are.
//   - A buffer stays referenced while a ring slot points to it. Otherwise recovery
//     would follow the slot into some other packet.
package storage

import (
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/payload"
)

// Config says where a log's entries are kept.
type Config struct {
	Log, MTU int
	Arena    *nvm.Arena
	// Ring is nil in disk mode.
	Ring  *nvm.Ring
	Flash flash.Log
	// Runner runs the reads of the flashlog, each of which calls Wake when it ends.
	Runner host.Runner
	Wake   func()

	// HardState and ConfState are what the Raft library starts from.
	HardState *pb.HardState
	ConfState *pb.ConfState
}

// Store is one log's entries. It implements raft.Storage.
type Store struct {
	cfg     Config
	terms   terms
	pool    pool
	journal journal
	copies  copyReads

	// cache is the newest entries, up to the last. The older ones are only in the flashlog.
	cache []*Entry
	// appendedBuffers counts the buffers of every entry that was ever appended.
	appendedBuffers int

	// staged came from the leader, and proposed from this replica. Raft has yet to accept them.
	staged   []*Entry
	proposed *Entry
}

// New returns a store whose entries, through last, are all in the flashlog.
// starts holds the base, and then the first entry of each later term.
func New(cfg Config, starts []wire.Position, last uint64) *Store {
	return &Store{
		cfg:     cfg,
		terms:   terms{starts: starts, last: last},
		pool:    pool{arena: cfg.Arena},
		journal: journal{log: cfg.Log, ring: cfg.Ring, flash: cfg.Flash},
	}
}

// Base returns the last entry that was trimmed. Only its term is still known.
func (s *Store) Base() uint64 { return s.terms.base() }

// Last returns the index of the newest entry.
func (s *Store) Last() uint64 { return s.terms.last }

// TermAt returns an entry's term, or 0 if it is before the base or after the last.
func (s *Store) TermAt(index uint64) uint64 { return s.terms.at(index) }

// FirstCached returns the oldest entry that is in memory, or Last+1 if none is.
func (s *Store) FirstCached() uint64 { return s.terms.last + 1 - uint64(len(s.cache)) }

// Cached returns an entry if it is in memory, without checking its payload.
func (s *Store) Cached(index uint64) *Entry {
	if index < s.FirstCached() || index > s.terms.last {
		return nil
	}
	return s.cache[index-s.FirstCached()]
}

// Record returns an entry's term, size and checksum, without reading the disk.
func (s *Store) Record(index uint64) (flash.Record, bool) {
	if e := s.Cached(index); e != nil {
		return e.Record(s.cfg.Log), true
	}
	return s.cfg.Flash.Lookup(s.cfg.Log, index)
}

// StoredSize returns the bytes of an entry in the flashlog, or 0 if it is not there yet.
func (s *Store) StoredSize(index uint64) int {
	r, _ := s.cfg.Flash.Lookup(s.cfg.Log, index)
	return int(r.Size)
}

// Buffers returns how many arena buffers the log's entries hold.
func (s *Store) Buffers() int { return s.pool.buffers }

// BuffersAfter returns how many of them belong to the entries after index. It may count too many.
func (s *Store) BuffersAfter(index uint64) int {
	if e := s.Cached(index + 1); e != nil {
		return s.appendedBuffers - e.buffersBefore
	}
	if index >= s.terms.last {
		return 0
	}
	return s.pool.buffers
}

// Stage keeps a payload from the leader until Raft has decided on its entry.
// It takes over the references to spans.
func (s *Store) Stage(index, term uint64, spans []nvm.Span, sum uint32, flags uint8) *Entry {
	e := s.pool.newEntry(spans, sum, flags)
	e.Index, e.Term = index, term
	s.staged = append(s.staged, e)
	return e
}

// Staged returns how many payloads wait for that decision.
func (s *Store) Staged() int { return len(s.staged) }

// DropStaged frees the payloads that Raft has refused, or had already.
func (s *Store) DropStaged() {
	for _, e := range s.staged {
		s.pool.unref(e)
	}
	s.staged = s.staged[:0]
}

// BeginProposal keeps the payload of the entry that a leader has just proposed, and takes
// over the references to spans. The Append of Raft's newest entry gives it its index.
func (s *Store) BeginProposal(spans []nvm.Span, flags uint8) *Entry {
	invariant.Assert(s.proposed == nil, "a log makes one proposal at a time")
	s.proposed = s.pool.newEntry(slices.Clone(spans), payload.Checksum(spans), flags)
	return s.proposed
}

// EndProposal follows that Append. Until then Load trusts the checksum that was just computed.
func (s *Store) EndProposal() { s.proposed = nil }

// Append adds an entry that Raft has accepted, in place of any from its index on.
// newest says that Raft has none after it, and commit is stored with it.
func (s *Store) Append(accepted *pb.Entry, newest bool, commit uint64) *Entry {
	e := s.takePayload(accepted, newest)
	e.Index, e.Term, e.raft = accepted.GetIndex(), accepted.GetTerm(), accepted
	e.commit = min(commit, e.Index)
	for last := s.terms.last; last >= e.Index && len(s.cache) > 0; last-- {
		s.pool.unref(s.cache[len(s.cache)-1])
		s.cache = s.cache[:len(s.cache)-1]
	}
	s.terms.append(e.Index, e.Term)
	e.buffersBefore, s.appendedBuffers = s.appendedBuffers, s.appendedBuffers+e.buffers()
	s.cache = append(s.cache, e)
	s.journal.add(e)
	return e
}

func (s *Store) takePayload(accepted *pb.Entry, newest bool) *Entry {
	index, term := accepted.GetIndex(), accepted.GetTerm()
	if i := slices.IndexFunc(s.staged, func(e *Entry) bool { return e.Index == index && e.Term == term }); i >= 0 {
		e := s.staged[i]
		s.staged = slices.Delete(s.staged, i, i+1)
		return e
	}
	if newest && s.proposed != nil {
		return s.proposed
	}
	invariant.Assert(len(accepted.Data) == 0, "only a new leader's empty entry comes without a payload")
	return s.pool.newEntry(nil, 0, 0)
}

// Retention says which drained entries stay in the cache.
type Retention struct {
	// The state machine has finished with the entries through Executed, and has been
	// handed those through Delivered. It may be reading the ones between.
	Executed, Delivered uint64
	// Undelivered lets the entries after Delivered go too.
	Undelivered bool
	// Entries from Wanted on stay for a follower, while the log holds fewer than Budget buffers.
	Wanted uint64
	Budget int
}

// CanEvict reports whether the oldest cached entry is drained. If not, Evict would do nothing.
func (s *Store) CanEvict() bool { return len(s.cache) > 0 && s.cache[0].drained }

// Evict frees the oldest entries, up to the first that must stay.
func (s *Store) Evict(keep Retention) {
	for s.CanEvict() {
		e := s.cache[0]
		unused := e.Index <= keep.Executed || keep.Undelivered && e.Index > keep.Delivered
		if !unused || e.Index >= keep.Wanted && s.pool.buffers < keep.Budget {
			return
		}
		s.cache[0], s.cache = nil, s.cache[1:]
		s.pool.unref(e)
	}
}

// Compact raises the base to index, or as far as the cache allows.
func (s *Store) Compact(index uint64) { s.terms.compact(min(index, s.FirstCached()-1)) }

// FollowTrim raises the base to where the flashlog now starts, but not past flushed,
// the last entry that the state machine holds durably.
func (s *Store) FollowTrim(flushed uint64) {
	if first, _ := s.cfg.Flash.Bounds(s.cfg.Log); first != 0 {
		flushed = min(flushed, first-1)
	}
	s.Compact(flushed)
}

// Rewrite replaces a damaged payload with a good copy. If needsWrite is set, the copy is
// durable once the flashlog reaches the ticket; ticket 0 means to try again later.
func (s *Store) Rewrite(r flash.Record, good []byte) (ticket uint64, needsWrite bool) {
	if e := s.Cached(r.Index); e != nil {
		e.Spans = payload.Split(good, wire.MaxChunk(s.cfg.MTU))
		if e.ticket == 0 {
			return 0, false // the journal has yet to copy it, and will take the good payload
		}
	}
	ticket, _ = s.cfg.Flash.Mend(r, good)
	return ticket, true
}

// Close releases all buffers except those that the ring still points to, and returns these.
func (s *Store) Close() (pinned []nvm.Buffer) {
	for _, e := range s.journal.entries[:s.journal.inRing] {
		for _, span := range e.owned {
			s.cfg.Arena.Retain(span.Buffer)
			pinned = append(pinned, span.Buffer)
		}
	}
	for _, list := range [][]*Entry{s.journal.entries, s.cache, s.staged} {
		for _, e := range list {
			s.pool.unref(e)
		}
	}
	return pinned
}

// Check walks the whole store, and panics if it contradicts itself. No proposal may be open.
func (s *Store) Check() {
	s.terms.check()
	s.journal.check()
	invariant.Assert(s.FirstCached() > s.Base(), "the cache starts after the base")
	buffers := 0
	for i, e := range s.cache {
		invariant.Assert(e.Index == s.FirstCached()+uint64(i) && e.Term == s.TermAt(e.Index), "the cache agrees with the terms")
		invariant.Assert(e.drained == (e.refs == 1), "the journal holds a cached entry until it is drained")
		buffers += e.buffers()
	}
	for _, e := range s.journal.entries {
		if s.Cached(e.Index) != e {
			buffers += e.buffers()
		}
	}
	for _, e := range s.staged {
		buffers += e.buffers()
	}
	if buffers != s.pool.buffers {
		invariant.Failf("log %d counts %d buffers, but its entries hold %d", s.cfg.Log, s.pool.buffers, buffers)
	}
}
