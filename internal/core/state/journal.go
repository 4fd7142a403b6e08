package state

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

var (
	// ErrNotJournaled says that a read is not in the journal: it is yet to come, or long past.
	ErrNotJournaled = errors.New("the read is not in the journal")
	// ErrUnrecalled says that execution met damage, and no peer could say what it should have read.
	ErrUnrecalled = errors.New("execution cannot go on")

	errDeclaredDamaged = fmt.Errorf("peers were told not to wait for this read: %w", host.ErrDamaged)
)

// read makes one of execution's reads, or takes its result from a peer if the
// store is damaged. Every replica must call it at the same points of an entry,
// whatever its caches and its open batch hold. Peers name a read by its ordinal
// within the entry, so one call more or less would get them another read's result.
//
// An error that matches host.ErrDamaged means that no replica has a good copy.
func (s *State) read(local func() ([]byte, bool, error)) ([]byte, bool, error) {
	id := readID{log: s.entry.log, index: s.entry.index, ordinal: s.entry.reads}
	s.entry.reads++
	s.journal.reads.Add(1)
	value, found, err := local()
	if err == nil && !s.journal.addOwn(journaled{readID: id, found: found}, value) {
		err = errDeclaredDamaged
	}
	if errors.Is(err, host.ErrDamaged) {
		// Peers that are stuck at the same read must hear so, or all would wait for each other.
		s.journal.add(journaled{readID: id, damaged: true}, nil)
		if value, found, err = s.recall(id, err); err == nil {
			s.journal.add(journaled{readID: id, found: found}, value)
		}
	}
	return value, found, err
}

func (s *State) recall(id readID, damage error) ([]byte, bool, error) {
	err := errors.New("there is no peer to ask")
	if s.cfg.Recall != nil {
		s.stats.Recalls++
		var (
			value []byte
			found bool
		)
		if value, found, err = s.cfg.Recall(id.log, id.index, id.ordinal); err == nil || errors.Is(err, host.ErrDamaged) {
			return value, found, err
		}
	}
	// The damage is quoted, not wrapped: a caller that saw host.ErrDamaged would take it
	// that no replica has a good copy, and fail a command that the others applied.
	return nil, false, fmt.Errorf("%w at entry %d of log %d: %s; %w", ErrUnrecalled, id.index, id.log, damage.Error(), err)
}

// Journal returns the record of execution's reads.
func (s *State) Journal() *Journal { return &s.journal }

// Reads counts execution's reads since Open. It shows that a long batch is moving.
func (j *Journal) Reads() uint64 { return j.reads.Load() }

// DeclareDamaged makes a read that is yet to come count as damaged here. Find says so at
// once, so a peer that is stuck at that read need not wait for this replica to get there.
//
// The peers may then agree to fail the read's command. So when execution gets there, it
// asks them even if the store can be read by then. Otherwise only this replica would apply it.
func (j *Journal) DeclareDamaged(log int, index uint64, ordinal int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.declared == nil {
		j.declared = map[readID]bool{}
	}
	j.declared[readID{log: log, index: index, ordinal: ordinal}] = true
	j.anyDeclared.Store(true)
}

type readID struct {
	log, ordinal int
	index        uint64
}

type journaled struct {
	readID
	from, to       int // the value, in its generation's values
	found, damaged bool
}

// Journal remembers the results of execution's latest reads, so that a peer whose store is
// damaged can recall them: execute the same entry with this replica's results. Without that,
// it would have to stop, or fail a command that the others applied. It is safe for concurrent use.
type Journal struct {
	mu          sync.Mutex
	limit       int
	declared    map[readID]bool
	anyDeclared atomic.Bool // declared is not empty
	reads       atomic.Uint64
	// New reads go into the first generation. When that is full, it replaces the second.
	generations [2]struct {
		reads  []journaled
		values []byte
	}
}

func (j *Journal) add(read journaled, value []byte) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.addLocked(read, value)
}

// addOwn adds the result of a local read, unless that read has been declared damaged.
func (j *Journal) addOwn(read journaled, value []byte) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.declared[read.readID] {
		return false
	}
	j.addLocked(read, value)
	return true
}

func (j *Journal) addLocked(read journaled, value []byte) {
	const readSize = 48
	young := &j.generations[0]
	if len(young.reads)*readSize+len(young.values)+len(value) > j.limit/2 {
		j.generations[0], j.generations[1] = j.generations[1], j.generations[0]
		young.reads, young.values = young.reads[:0], young.values[:0]
	}
	read.from, read.to = len(young.values), len(young.values)+len(value)
	young.reads, young.values = append(young.reads, read), append(young.values, value...)
}

// Find returns the result of an entry's read number ordinal. The error is ErrNotJournaled,
// or host.ErrDamaged if this replica could not read it either.
func (j *Journal) Find(log int, index uint64, ordinal int) (value []byte, found bool, err error) {
	id := readID{log: log, index: index, ordinal: ordinal}
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, generation := range j.generations {
		for _, read := range slices.Backward(generation.reads) {
			switch {
			case read.readID != id:
			case read.damaged:
				return nil, false, host.ErrDamaged
			default:
				return bytes.Clone(generation.values[read.from:read.to]), read.found, nil
			}
		}
	}
	if j.declared[id] {
		return nil, false, host.ErrDamaged
	}
	return nil, false, ErrNotJournaled
}
