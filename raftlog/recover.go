package raftlog

import (
	"errors"
	"fmt"
	"sort"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/membership"
	"github.com/eyewall-io/eyewall/raftlog/internal/storage"
)

// Recover moves a log's ring into the flashlog, and reconciles that with the
// state machine. It blocks, and may be repeated after a crash.
//
//	flashlog against the applied entry      log resumes from     state lost?
//	empty                                   the applied entry    no
//	holds it, or starts just after it       the flashlog         no
//	starts later, with a committed entry    the flashlog         no, but it wants a checkpoint
//	starts later otherwise                  the applied entry    yes
//	ends before it, or has another term     the applied entry    unless it came in a checkpoint
//
// State is also lost if the log ends before an index that the ring or meta/
// remembers, or has a term that meta/ does not.
func Recover(found consensus.Found) (consensus.Start, error) {
	r := recovery{log: found.Log, flash: found.Flash, record: found.RecordLoss, lost: found.Lost}
	r.Start = consensus.Start{State: found.State, Commit: found.InFlash.Commit[r.log], Applied: found.Applied.Index, Members: found.Members}
	for _, d := range found.InFlash.Damaged {
		if d.Log == r.log {
			r.Damaged = append(r.Damaged, d.Index)
		}
	}
	var flagged []uint64
	for _, f := range found.InFlash.Flagged {
		if f.Log == r.log {
			flagged = append(flagged, f.Index)
		}
	}
	if err := r.replay(found.InRing, &flagged); err != nil {
		return consensus.Start{}, err
	}
	if r.lost {
		r.Commit = 0 // the entries that it was about may be the lost ones
	}
	if err := r.reconcile(found.Applied); err != nil {
		return consensus.Start{}, err
	}
	if held := max(found.State.Held, found.InRing.Held); r.Last < held {
		r.lose("it ends at index %d, but once held %d", r.Last, held)
	}
	if term := r.Terms[len(r.Terms)-1].Term; term > r.State.Term {
		if r.Last > r.State.Installed {
			r.lose("it has term %d, but meta/ has only %d", term, r.State.Term)
		}
		r.State.Term, r.State.Vote = term, 0
	}
	if err := errors.Join(r.err, r.readChanges(flagged)); err != nil {
		return consensus.Start{}, err
	}
	return r.Start, nil
}

// recovery builds the Start of one log.
type recovery struct {
	consensus.Start
	log    int
	flash  flash.Log
	record func(cause string) error
	lost   bool
	err    error
}

// lose records that state was lost. That must be durable before recovery writes anything,
// because a write can erase the evidence, and after another crash the replica would vote.
func (r *recovery) lose(format string, args ...any) {
	if !r.lost {
		r.lost, r.err = true, r.record(fmt.Sprintf("log %d: ", r.log)+fmt.Sprintf(format, args...))
	}
}

// write calls put, and once more after a sync if the flashlog had no room.
func (r *recovery) write(put func() (uint64, bool)) error {
	if r.err != nil {
		return r.err
	}
	if _, ok := put(); ok {
		return nil
	}
	if err := r.flash.Sync(); err != nil {
		return err
	}
	if _, ok := put(); !ok {
		return storage.NoRoom(r.flash)
	}
	return nil
}

func (r *recovery) reset() error {
	r.Damaged = nil
	return r.write(func() (uint64, bool) { return r.flash.Reset(r.log) })
}

// replay repeats the ring's appends. Some may be in the flashlog already, which
// changes nothing: each supersedes what followed it, and that comes again too.
func (r *recovery) replay(ring nvm.RecoveredLog, flagged *[]uint64) error {
	if ring.Lost {
		r.lose("the ring is damaged")
	}
	for _, e := range ring.Entries {
		if _, last := r.flash.Bounds(r.log); last != 0 && e.Index > last+1 {
			if err := r.reset(); err != nil {
				return err
			}
		}
		record := flash.Record{Log: r.log, Index: e.Index, Term: e.Term, Commit: e.Commit, Sum: e.Sum, Size: uint32(len(e.Payload)), Flags: e.Flags}
		if err := r.write(func() (uint64, bool) { return r.flash.Append(record, []nvm.Span{{Data: e.Payload}}) }); err != nil {
			return err
		}
		r.Commit = max(r.Commit, e.Commit)
		r.Damaged, *flagged = below(r.Damaged, e.Index), below(*flagged, e.Index)
		if host.Checksum(0, e.Payload) != e.Sum {
			r.Damaged = append(r.Damaged, e.Index)
		}
		if e.Flags != 0 {
			*flagged = append(*flagged, e.Index)
		}
	}
	return r.flash.Sync()
}

func below(sorted []uint64, limit uint64) []uint64 {
	return sorted[:sort.Search(len(sorted), func(i int) bool { return sorted[i] >= limit })]
}

func (r *recovery) term(index uint64) uint64 {
	record, _ := r.flash.Lookup(r.log, index)
	return record.Term
}

// reconcile follows the table at Recover, and sets the log's terms, last index and commit index.
func (r *recovery) reconcile(applied wire.Position) error {
	first, last := r.flash.Bounds(r.log)
	// Raft needs the term of the base. If the applied entry does not give it, the first entry becomes the base.
	base, keep := wire.Position{Index: first, Term: r.term(first)}, true
	switch {
	case first == 0:
		base, last = applied, applied.Index
	case first == applied.Index+1:
		base = applied
	case first > applied.Index:
		if keep = r.Commit >= first; !keep {
			r.lose("the flashlog starts at index %d, but the store has applied only %d", first, applied.Index)
		}
	case r.term(applied.Index) != applied.Term:
		if keep = false; applied.Index > r.State.Installed {
			r.lose("the store has applied index %d, which the flashlog lacks", applied.Index)
		}
	case first == 1:
		base = wire.Position{}
	}
	if !keep {
		base, last, r.Commit = applied, applied.Index, 0
		if err := r.reset(); err != nil {
			return err
		}
		if err := r.flash.Sync(); err != nil {
			return err
		}
	}
	r.Last, r.Commit = last, max(min(r.Commit, last), applied.Index)
	r.Terms = []wire.Position{base}
	for from := base.Index + 1; from <= last; {
		term := r.term(from)
		if term != r.Terms[len(r.Terms)-1].Term {
			r.Terms = append(r.Terms, wire.Position{Index: from, Term: term})
		}
		from += uint64(sort.Search(int(last-from+1), func(i int) bool { return r.term(from+uint64(i)) != term }))
	}
	return nil
}

// readChanges reads the changes of membership that the state machine has not applied.
// It may skip none, or the log would go on counting quorums by an old membership.
func (r *recovery) readChanges(indexes []uint64) error {
	for _, index := range indexes {
		if index <= r.Applied || index > r.Last {
			continue
		}
		_, payload, err := r.flash.Read(r.log, index)
		switch {
		case err == nil:
			r.Changes = append(r.Changes, membership.Parse(index, payload))
		case errors.Is(err, flash.ErrTrimmed), index <= r.Terms[0].Index:
			// The log cannot replay that far back, and waits for a checkpoint.
		case errors.Is(err, host.ErrDamaged):
			r.Changes, r.Damaged = append(r.Changes, consensus.Change{Index: index}), append(r.Damaged, index)
		default:
			return err
		}
	}
	return nil
}
