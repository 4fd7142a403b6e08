package raftlog

import (
	"errors"
	"fmt"
	"sort"

	"github.com/eyewall-io/eyewall/flashlog"
	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/meta"
	"github.com/eyewall-io/eyewall/internal/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// Found is what a replica's folder says about one log, beside the flashlog itself.
type Found struct {
	State meta.LogState
	// Applied is where the state machine stands, and Members what it knows.
	Applied wire.Position
	Members wire.Members
	Flash   flashlog.Recovery
	Ring    nvm.RecoveredLog
	// Lost says that something is already known to be missing.
	Lost bool
}

// Start is where a log resumes.
type Start struct {
	// State must be saved before the log runs.
	State meta.LogState

	terms                 []wire.Position
	last, commit, applied uint64
	members               wire.Members
	changes               []change
	damaged               []uint64
}

// Commit returns the last entry known to have committed.
func (s *Start) Commit() uint64 { return s.commit }

// Forget makes the log rejoin as one that has lost state.
func (s *Start) Forget() { s.State.Asking, s.State.Held = true, 0 }

// Recover moves a log's ring into the flashlog, and reconciles that with the
// state machine. It blocks, and may be repeated after a crash. On a sign of lost
// state it calls lost, which must record that durably, before it goes on.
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
func Recover(log int, flash *flashlog.Log, found Found, lost func(cause string) error) (Start, error) {
	r := recovery{log: log, flash: flash, record: lost, lost: found.Lost, Start: Start{State: found.State, applied: found.Applied.Index, members: found.Members}}
	r.commit = found.Flash.Commit[log]
	for _, d := range found.Flash.Damaged {
		if d.Log == log {
			r.damaged = append(r.damaged, d.Index)
		}
	}
	var flagged []uint64
	for _, f := range found.Flash.Flagged {
		if f.Log == log {
			flagged = append(flagged, f.Index)
		}
	}
	if err := r.replay(found.Ring, &flagged); err != nil {
		return Start{}, err
	}
	if r.lost {
		r.commit = 0 // the entries that it was about may be the lost ones
	}
	if err := r.reconcile(found.Applied); err != nil {
		return Start{}, err
	}
	if held := max(found.State.Held, found.Ring.Held); r.last < held {
		r.lose("it ends at index %d, but once held %d", r.last, held)
	}
	if term := r.terms[len(r.terms)-1].Term; term > r.State.Term {
		if r.last > r.State.Installed {
			r.lose("it has term %d, but meta/ has only %d", term, r.State.Term)
		}
		r.State.Term, r.State.Vote = term, 0
	}
	r.readChanges(flagged)
	return r.Start, r.err
}

type recovery struct {
	Start
	log    int
	flash  *flashlog.Log
	record func(cause string) error
	lost   bool
	err    error
}

func (r *recovery) lose(format string, args ...any) {
	if !r.lost {
		r.lost, r.err = true, r.record(fmt.Sprintf("log %d: ", r.log)+fmt.Sprintf(format, args...))
	}
}

// write makes room in the flashlog if it must.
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
		return noRoom(r.flash)
	}
	return nil
}

func noRoom(flash *flashlog.Log) error {
	return errors.Join(errors.New("the flashlog has no room"), flash.Stalled())
}

func (r *recovery) reset() error {
	r.damaged = nil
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
		record := flashlog.Record{Log: r.log, Index: e.Index, Term: e.Term, Commit: e.Commit, Sum: e.Sum, Size: uint32(len(e.Payload)), Flags: e.Flags}
		if err := r.write(func() (uint64, bool) { return r.flash.Append(record, []nvm.Span{{Data: e.Payload}}) }); err != nil {
			return err
		}
		r.commit = max(r.commit, e.Commit)
		r.damaged, *flagged = below(r.damaged, e.Index), below(*flagged, e.Index)
		if wire.Checksum(0, e.Payload) != e.Sum {
			r.damaged = append(r.damaged, e.Index)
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

func (r *recovery) reconcile(applied wire.Position) error {
	first, last := r.flash.Bounds(r.log)
	// The first entry gives the base its term, unless the applied entry can.
	base, keep := wire.Position{Index: first, Term: r.term(first)}, true
	switch {
	case first == 0:
		base, last = applied, applied.Index
	case first == applied.Index+1:
		base = applied
	case first > applied.Index:
		if keep = r.commit >= first; !keep {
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
		base, last, r.commit = applied, applied.Index, 0
		if err := r.reset(); err != nil {
			return err
		}
		if err := r.flash.Sync(); err != nil {
			return err
		}
	}
	r.last, r.commit = last, max(min(r.commit, last), applied.Index)
	r.terms = []wire.Position{base}
	for from := base.Index + 1; from <= last; {
		term := r.term(from)
		if term != r.terms[len(r.terms)-1].Term {
			r.terms = append(r.terms, wire.Position{Index: from, Term: term})
		}
		from += uint64(sort.Search(int(last-from+1), func(i int) bool { return r.term(from+uint64(i)) != term }))
	}
	return nil
}

func (r *recovery) readChanges(indexes []uint64) {
	for _, index := range indexes {
		if index <= r.applied || index > r.last {
			continue
		}
		_, payload, err := r.flash.Read(r.log, index)
		switch {
		case err == nil:
			r.changes = append(r.changes, changeOf(index, payload))
		case errors.Is(err, host.ErrDamaged) && index > r.terms[0].Index:
			r.changes, r.damaged = append(r.changes, change{index: index}), append(r.damaged, index)
		}
	}
}
