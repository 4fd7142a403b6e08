package state

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/host"
)

var (
	// ErrNotJournaled says that a read is not in the journal: it is yet to come, or long past.
	ErrNotJournaled = errors.New("the read is not in the journal")
	// ErrUnrecalled says that execution met damage, and no peer could say what it should have read.
	ErrUnrecalled = errors.New("execution cannot go on")

	errWaived = fmt.Errorf("peers were told not to wait for this read: %w", host.ErrDamaged)
)

// read makes one of execution's reads, or takes its result from a peer if the
// store is damaged. Every replica must call it at the same points of an entry,
// whatever its caches and its open batch hold: a read is known by its ordinal.
//
// An error that matches host.ErrDamaged means that no replica has a good copy.
func (s *State) read(local func() ([]byte, bool, error)) ([]byte, bool, error) {
	id := readID{log: s.entry.log, index: s.entry.index, ordinal: s.entry.reads}
	s.entry.reads++
	s.journal.reads.Add(1)
	value, found, err := local()
	if err == nil && !s.journal.addOwn(journaled{readID: id, found: found}, value) {
		err = errWaived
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
	// The damage is quoted, not wrapped, lest it be taken for every replica's.
	return nil, false, fmt.Errorf("%w at entry %d of log %d: %s; %w", ErrUnrecalled, id.index, id.log, damage.Error(), err)
}

// Recalled returns what execution read at a point. The error is ErrNotJournaled,
// or host.ErrDamaged if this replica could not read it either.
func (s *State) Recalled(log int, index uint64, ordinal int) (value []byte, found bool, err error) {
	return s.journal.find(readID{log: log, index: index, ordinal: ordinal})
}

// Reads counts execution's reads since Open. It shows that a long batch is
// moving, and is safe for concurrent use.
func (s *State) Reads() uint64 { return s.journal.reads.Load() }

// Waive makes a read that is yet to come count as damaged here, whatever the
// store holds by then: Recalled says so at once, and execution asks its peers.
func (s *State) Waive(log int, index uint64, ordinal int) {
	j := &s.journal
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.waived == nil {
		j.waived = map[readID]bool{}
	}
	j.waived[readID{log: log, index: index, ordinal: ordinal}] = true
	j.waiving.Store(true)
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

// journal keeps the latest reads in two generations, the young one first.
type journal struct {
	mu          sync.Mutex
	limit       int
	waived      map[readID]bool
	waiving     atomic.Bool // waived is not empty
	reads       atomic.Uint64
	generations [2]struct {
		reads  []journaled
		values []byte
	}
}

func (j *journal) add(read journaled, value []byte) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.addLocked(read, value)
}

// addOwn adds what was read locally, unless that read has been waived.
func (j *journal) addOwn(read journaled, value []byte) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.waived[read.readID] {
		return false
	}
	j.addLocked(read, value)
	return true
}

func (j *journal) addLocked(read journaled, value []byte) {
	const readSize = 48
	young := &j.generations[0]
	if len(young.reads)*readSize+len(young.values)+len(value) > j.limit/2 {
		j.generations[0], j.generations[1] = j.generations[1], j.generations[0]
		young.reads, young.values = young.reads[:0], young.values[:0]
	}
	read.from, read.to = len(young.values), len(young.values)+len(value)
	young.reads, young.values = append(young.reads, read), append(young.values, value...)
}

func (j *journal) find(id readID) ([]byte, bool, error) {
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
	if j.waived[id] {
		return nil, false, host.ErrDamaged
	}
	return nil, false, ErrNotJournaled
}
