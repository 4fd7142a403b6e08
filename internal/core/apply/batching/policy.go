// Package batching decides when the open WriteBatch goes to the store, and writes it.
//
// The logs make entries durable, not the batch. So a batch may stay open while it
// grows, and the delay costs only a longer replay after a crash. A Policy owns the
// deadline of the open batch, and a Writer owns the order of the writes. Neither has
// a lock: one thread at a time may use each.
package batching

import (
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/timeline"
	"github.com/eyewall-io/eyewall/internal/core/state"
)

// These are how long a batch may stay open if no read needs it. A batch has only
// bookkeeping if it moves positions and sessions, and changes nothing that a client can read.
const (
	dataDelay        = 10 * time.Millisecond
	bookkeepingDelay = 200 * time.Millisecond
)

// Limits are the sizes, either of which makes a batch worth writing.
type Limits struct{ Bytes, Changes int }

// Full reports whether a batch must be sealed before another entry is executed. At four
// times the limits, that keeps one write to milliseconds. At a cut, the batch has to
// end with this entry: a snapshot of the store would otherwise hold entries from after it.
func (l Limits) Full(b state.Backlog) bool { return b.AtCut || l.reached(b, 4) }

func (l Limits) reached(b state.Backlog, times int) bool {
	return b.Bytes >= times*l.Bytes || b.Changes >= times*l.Changes
}

// Policy says when the open batch is due. Once due, it stays so until it is sealed.
type Policy struct {
	limits   Limits
	backlog  state.Backlog
	deadline timeline.Instant
	due      bool
}

// NewPolicy returns the policy for an empty batch.
func NewPolicy(limits Limits) Policy { return Policy{limits: limits, deadline: timeline.Never} }

// Observe notes what the open batch holds. It must see the empty batch that follows
// each seal, or the next batch would inherit the deadline of the last.
func (p *Policy) Observe(b state.Backlog) {
	if p.backlog = b; !b.Any {
		p.deadline, p.due = timeline.Never, false
	}
}

// Review starts the batch's delay, and makes it due if that is over, if it is large
// enough, or if a read needs it. It asks about reads last, since that can be slow.
func (p *Policy) Review(now timeline.Instant, readNeedsIt func() bool) {
	if p.backlog.Data {
		p.deadline = min(p.deadline, now+dataDelay)
	} else if p.backlog.Any {
		p.deadline = min(p.deadline, now+bookkeepingDelay)
	}
	p.due = p.backlog.Any && (p.due || p.deadline <= now || p.limits.reached(p.backlog, 1) || readNeedsIt())
}

// Due reports whether the batch is to be written now.
func (p *Policy) Due() bool { return p.due }

// Deadline returns when the batch's delay is over.
func (p *Policy) Deadline() timeline.Instant { return p.deadline }
