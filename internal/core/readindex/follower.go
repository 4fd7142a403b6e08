// Package readindex lets a replica that does not lead serve linearizable reads of one log.
//
// The follower asks the leader for an index. The leader takes its commit index, and answers once a quorum has
// confirmed that it still leads and it has executed that far. A read is then bounded on both sides:
//
//   - Its state covers an index that was asked for after it arrived. Otherwise it would miss acknowledged writes.
//   - Its answer is held until an index covers the state that it saw. Replicas interleave their logs differently, and
//     the leader's order is the one that its reads of several logs show. A write that was seen here first could
//     be missing there from a state that has a later write.
//
// So a read takes one exchange, or two while writes are arriving. All the reads of a round share each. For the
// same reason no read of several logs is served this way: the client takes a snapshot for that.
//
// A Follower and a Leader belong to their log's lane, but for Follower.Hold. They send nothing themselves.
package readindex

import (
	"slices"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// These bound the reads that wait for an index, and apart from them the answers that are held.
const (
	maxWaiting = 2048
	maxBytes   = 16 << 20
)

// Held is a read's answer, with the token of the state that it saw.
type Held struct {
	To     apply.Origin
	Answer wire.Answer
	Token  wire.Vector

	since time.Time
}

type waiting struct {
	apply.Read
	since time.Time
	// question is the first that was asked after the read arrived.
	question uint64
}

// Follower is one log's reads on a replica that does not lead.
type Follower struct {
	log int
	// Questions have the ids after first, through asked. first is random, or an answer to an earlier
	// process could pass for a fresh one.
	first, asked uint64
	// index is the highest that a leader has given, and due says that something waits for a new question.
	index uint64
	due   bool

	reads     []waiting
	readBytes int
	held      []Held

	mu      sync.Mutex
	arrived []Held
	// holding and heldBytes count both arrived and held.
	holding, heldBytes int
}

// NewFollower returns a log's Follower. The nonce must be random.
func NewFollower(log int, nonce uint64) *Follower {
	return &Follower{log: log, first: nonce >> 1, asked: nonce >> 1}
}

// Add queues a read, or reports that there are too many.
func (f *Follower) Add(now time.Time, read apply.Read) bool {
	if len(f.reads) >= maxWaiting || f.readBytes >= maxBytes {
		return false
	}
	read.Origin.Relayed = true
	f.reads, f.due = append(f.reads, waiting{read, now, f.asked + 1}), true
	f.readBytes += len(read.Query)
	return true
}

// OnIndex takes a leader's answer, and starts the reads that came before its question.
func (f *Follower) OnIndex(r wire.ReadIndex, start func(apply.Read)) {
	if r.ID <= f.first || r.ID > f.asked {
		return
	}
	f.index = max(f.index, r.Index)
	f.takeReads(func(w *waiting) bool { return w.question <= r.ID }, func(read apply.Read) {
		read.After[f.log] = r.Index
		start(read)
	})
}

// takeReads removes reads from the front of the queue, for as long as they are chosen.
func (f *Follower) takeReads(chosen func(*waiting) bool, use func(apply.Read)) {
	n := 0
	for ; n < len(f.reads) && chosen(&f.reads[n]); n++ {
		f.readBytes -= len(f.reads[n].Query)
		use(f.reads[n].Read)
	}
	f.reads = slices.Delete(f.reads, 0, n)
}

// Hold takes the answer to a read that OnIndex started, or reports that there are too many. Any thread may call it.
func (f *Follower) Hold(h Held) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.holding >= maxWaiting || f.heldBytes >= maxBytes {
		return false
	}
	f.arrived, f.holding, f.heldBytes = append(f.arrived, h), f.holding+1, f.heldBytes+len(h.Answer.Data)
	return true
}

// Release hands on the answers that an index covers. Reads and answers that have waited since before
// oldest are handed on too, as refusals.
func (f *Follower) Release(now, oldest time.Time, send func(*Held)) {
	f.takeReads(func(w *waiting) bool { return w.since.Before(oldest) }, func(read apply.Read) {
		send(&Held{To: read.Origin, Answer: f.refusal(read.ID)})
	})
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, h := range f.arrived {
		h.since, f.due = now, f.due || h.Token[f.log] > f.index
		f.held = append(f.held, h)
	}
	f.arrived = slices.Delete(f.arrived, 0, len(f.arrived))
	f.held = slices.DeleteFunc(f.held, func(h Held) bool {
		covered := h.Token[f.log] <= f.index
		if !covered && !h.since.Before(oldest) {
			return false
		}
		f.holding, f.heldBytes = f.holding-1, f.heldBytes-len(h.Answer.Data)
		if !covered {
			h = Held{To: h.To, Answer: f.refusal(h.Answer.ID)}
		}
		send(&h)
		return true
	})
}

func (f *Follower) refusal(id uint64) wire.Answer {
	return wire.Answer{Status: wire.StatusElsewhere, Log: f.log, ID: id}
}

// Ask returns a question for the leader, if one is due. With again, one is whenever anything waits, since
// the last may have been lost.
func (f *Follower) Ask(again bool) (question wire.ReadIndex, due bool) {
	if due, f.due = f.due || again && len(f.reads)+len(f.held) > 0, false; due {
		f.asked++
	}
	return wire.ReadIndex{ID: f.asked}, due
}
