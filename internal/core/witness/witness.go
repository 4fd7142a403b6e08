// Package witness is what a replica has in place of a state machine when it votes and logs but keeps no store.
//
// A witness may hold one of only two copies of a committed entry. If the leader is then lost, the witness is
// elected, sends its log to a voter that has a store, and hands over. It cannot send a checkpoint, so its log must
// reach back to what the stores hold. Otherwise the entries between would have been on the lost leader alone.
//
// So its record, which stands where a store would, has for each log only a mark: an entry that the stores
// hold. The flashlog is trimmed as on any replica, up to what has been flushed, and that is the mark.
// While a store is away the marks stand still and the flashlog grows. At its bound the witness says that it is
// full, and the leader takes no more writes.
//
// A Record owns the marks. Any thread may call it, but Flush blocks, and so never runs on a lane.
package witness

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Record is a running witness's marks.
type Record struct {
	store  store.Store
	level  wire.Level
	passed [wire.MaxLogs]atomic.Uint64

	mu    sync.Mutex
	marks []consensus.Mark
}

// Create makes an empty store the record of a witness that has logged nothing.
func Create(s store.Store, logs int) error {
	return state.WriteWitness(s, wire.Level2, make([]consensus.Mark, logs))
}

// Open takes over a record, and the marks that it holds.
func Open(s store.Store, level wire.Level, marks []consensus.Mark) *Record {
	r := &Record{store: s, level: level, marks: marks}
	for log, m := range marks {
		r.Pass(log, m.Index)
	}
	return r
}

// Pass notes that a log is committed and durable here through an index.
func (r *Record) Pass(log int, index uint64) { r.passed[log].Store(index) }

// Passed returns that index. The entries up to it need not stay in memory.
func (r *Record) Passed(log int) uint64 { return r.passed[log].Load() }

// Raise moves a log's mark forward, unless to is nil or earlier.
func (r *Record) Raise(log int, to *consensus.Mark) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if to != nil && to.Index > r.marks[log].Index {
		r.marks[log] = *to
	}
}

// Marks returns each log's mark.
func (r *Record) Marks() []consensus.Mark {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.marks)
}

// Executed returns how far a Flush would let a log be trimmed.
func (r *Record) Executed(log int) uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.marks[log].Index
}

// Flush makes the marks durable, and returns them. One thread at a time may call it.
func (r *Record) Flush() (positions []wire.Position, _ error) {
	marks := r.Marks()
	if err := state.WriteWitness(r.store, r.level, marks); err != nil {
		return nil, fmt.Errorf("saving the witness's record: %w", err)
	}
	for _, m := range marks {
		positions = append(positions, m.Position)
	}
	return positions, nil
}

// Restart returns the marks from which logs could go on as a witness's, and reports whether each has one.
// known has those of the present record, or is nil for a replica that still has its store.
func Restart(logs []consensus.Status, known []consensus.Mark) (marks []consensus.Mark, ok bool) {
	for i, log := range logs {
		mark := log.Stored
		switch {
		case log.Wants != 0:
			mark = log.Offer
		case known != nil:
			mark = &known[i]
		}
		if mark == nil || mark.Index+1 < log.First {
			return nil, false
		}
		marks = append(marks, *mark)
	}
	return marks, true
}
