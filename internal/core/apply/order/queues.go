// Package order decides which committed entry is executed next. It owns a queue of
// entries for each log.
//
// Each log's entries run in index order. Logs take turns, and replicas may interleave
// them differently: an ordinary entry touches only its own log's keys, so the result
// is the same. A gang touches several logs' keys, so it must run at the same place in
// each of those logs on every replica. A log whose head is part of a gang therefore
// stops until package ganged gives a verdict:
//
//   - Commit: every participant's head is its part. They all run as one step.
//   - Abort: the part runs alone as an empty entry. The gang's other parts get the
//     same verdict when their logs reach them.
//   - Wait: the other logs go on, and this one is tried again later.
//
// The verdict must depend only on committed entries, so this package is told nothing
// else: no time, and no log's current term.
//
// Push and Executed are safe on any thread. The other methods are for the one thread
// that is executing.
package order

import (
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/ganged"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Queues holds the entries that are committed and not yet executed. The lanes bound
// it, since they must keep each entry's buffers until it is executed.
type Queues struct {
	logs []queue
	// turn is the log to try first, so that a busy log cannot starve the others.
	turn int
	// step is the logs whose heads Next has handed out and Pop has not yet removed.
	step            wire.Mask
	popped, aborted uint64
}

type queue struct {
	// A lane appends to the inbox. Execution takes all of it at once, and so locks
	// once for many entries.
	mu     sync.Mutex
	inbox  []Entry
	pushed uint64

	// taken[next:] come before the inbox. If parsed is set, head describes the first of them.
	taken  []Entry
	next   int
	head   Head
	parsed bool

	// These are the position of the last entry that was executed.
	index atomic.Uint64
	term  uint64
}

// New returns empty queues for logs that have been applied up to some positions.
func New(applied []wire.Position) *Queues {
	qs := &Queues{logs: make([]queue, len(applied))}
	for log, at := range applied {
		q := &qs.logs[log]
		q.pushed, q.term = at.Index, at.Term
		q.index.Store(at.Index)
	}
	return qs
}

// Push adds a log's next entry. It ignores one that it has had or that was already
// applied, as in the replay after a restart, and fails if an entry has been skipped.
func (qs *Queues) Push(log int, e Entry) error {
	q := &qs.logs[log]
	q.mu.Lock()
	last := q.pushed
	if e.Index == last+1 {
		q.inbox, q.pushed = append(q.inbox, e), e.Index
	}
	q.mu.Unlock()
	if e.Index > last+1 {
		return fmt.Errorf("log %d: entry %d was committed right after entry %d", log, e.Index, last)
	}
	return nil
}

// Next chooses the logs whose heads are to be executed together: one log, or all those
// of a gang that commits. It returns none if every log is empty or waits for a gang.
func (qs *Queues) Next() (wire.Mask, error) {
	invariant.Assert(qs.step == 0, "a step is popped before the next is chosen")
	for range qs.logs {
		log := qs.turn
		if qs.turn++; qs.turn == len(qs.logs) {
			qs.turn = 0
		}
		var err error
		if qs.step, err = qs.stepAt(log); qs.step != 0 || err != nil {
			return qs.step, err
		}
	}
	return 0, nil
}

// stepAt returns the step that would execute a log's head, or none if that cannot run yet.
func (qs *Queues) stepAt(log int) (wire.Mask, error) {
	h, err := qs.peek(log)
	if h == nil {
		return 0, err
	}
	if h.stamp.Mask != 0 {
		switch verdict, err := qs.verdict(&h.stamp); {
		case err != nil || verdict == ganged.Wait:
			return 0, err
		case verdict == ganged.Commit:
			return h.stamp.Mask, nil
		}
		h.Items = Items{}
		qs.aborted++
	}
	return 1 << log, nil
}

// verdict decides a gang from its participants' committed entries, and nothing else.
func (qs *Queues) verdict(stamp *wire.Stamp) (ganged.Verdict, error) {
	participants := make([]ganged.Participant, 0, wire.MaxLogs)
	for log := range qs.logs {
		if !stamp.Mask.Has(log) {
			continue
		}
		p := ganged.Participant{Stamped: stamp.Terms[log], Term: qs.logs[log].term}
		if h, err := qs.peek(log); err != nil {
			return ganged.Wait, err
		} else if h != nil {
			p.Term, p.AtPart = h.Term, h.stamp == *stamp
		}
		participants = append(participants, p)
	}
	return ganged.Decide(participants), nil
}

// peek returns a log's head, or nil if it has none or that is malformed.
func (qs *Queues) peek(log int) (*Head, error) {
	q := &qs.logs[log]
	if q.parsed {
		return &q.head, nil
	}
	if q.next == len(q.taken) {
		q.mu.Lock()
		q.taken, q.inbox, q.next = q.inbox, q.taken[:0], 0
		q.mu.Unlock()
		if len(q.taken) == 0 {
			return nil, nil
		}
	}
	if q.parsed = q.head.parse(&q.taken[q.next], log, len(qs.logs)); !q.parsed {
		return nil, fmt.Errorf("entry %d of log %d: %w", q.head.Index, log, wire.ErrMalformed)
	}
	return &q.head, nil
}

// Step returns what Next last chose, or no logs once that has been popped.
func (qs *Queues) Step() wire.Mask { return qs.step }

// Head returns the entry of a log that is in the step.
func (qs *Queues) Head(log int) *Head {
	q := &qs.logs[log]
	invariant.Assert(qs.step.Has(log) && q.parsed, "only the entries of the current step are executed")
	return &q.head
}

// Pop removes the step's entries. Their lanes may reuse the buffers at once.
func (qs *Queues) Pop() {
	for ; qs.step != 0; qs.step &= qs.step - 1 {
		q := &qs.logs[qs.step.Home()]
		index := q.head.Index
		q.term, q.taken[q.next] = q.head.Term, Entry{}
		q.next, q.parsed = q.next+1, false
		q.index.Store(index)
		qs.popped++
	}
}

// Executed returns the index of the last entry of a log to be popped.
func (qs *Queues) Executed(log int) uint64 { return qs.logs[log].index.Load() }

// Popped counts the entries that have been executed since New.
func (qs *Queues) Popped() uint64 { return qs.popped }

// Aborted counts those that were parts of aborted gangs.
func (qs *Queues) Aborted() uint64 { return qs.aborted }
