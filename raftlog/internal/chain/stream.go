package chain

import (
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// The library keeps a window for each follower. Those of a chain's tail would fill first, and it would
// then be sent its entries apart. So the chain has one cursor and one window, which the quickest follower
// opens: a slow one never holds the stream back.
//
// That window is half of the library's. A follower that is catching up then gets twice the stream's share of a
// full link, and so does catch up. And what is sent again after a loss still fits a follower's socket.

const (
	// minWindow is as far as losses can shrink the window.
	minWindow = 16
	// noticeDelay is how long a commit notice waits for an entry, which would make it needless.
	noticeDelay = time.Millisecond
)

type stream struct {
	// cursor is the last entry that was sent.
	cursor uint64
	// unacked has the datagrams of each entry through the cursor that no follower has acknowledged.
	unacked          []uint8
	inFlight, window int
	// told is the highest commit index that was sent, and noticeAt when a higher one is due, or zero.
	told     uint64
	noticeAt time.Time
}

// repair is the last time that a follower was sent entries again.
type repair struct {
	// after is the entry that they followed, and gap the one after which it last lacked any.
	after, gap uint64
	// pending says that refusals of what was sent before them may still come, until the follower has seen
	// a later mark than this.
	pending bool
	mark    uint64
}

func (c *Chain) start(cursor uint64) { c.stream = stream{cursor: cursor, window: c.cfg.Window / 2} }

// Feed sends the new entries that the window has room for, or else a commit notice if one is due.
func (c *Chain) Feed(now time.Time, commit uint64) {
	if len(c.runs) == 0 {
		return
	}
	for c.cursor < c.cfg.Entries.Last() && c.inFlight < c.window && !c.draining {
		datagrams, ok := c.datagrams(c.cursor + 1)
		if !ok {
			c.Dissolve() // only the library reads entries back from the flashlog
			return
		}
		c.cursor++
		c.unacked, c.inFlight = append(c.unacked, uint8(datagrams)), c.inFlight+datagrams
		c.tell(SendEntry, commit)
		c.quiet = 0
	}
	switch {
	case c.told >= min(commit, c.cursor):
	case c.noticeAt.IsZero():
		c.noticeAt = now.Add(noticeDelay)
	case !now.Before(c.noticeAt):
		c.tell(SendNotice, commit)
	}
}

// tell sends every run the entry at the cursor, or a notice that follows it.
func (c *Chain) tell(kind ActionKind, commit uint64) {
	for _, run := range c.runs {
		c.act(kind, run, c.cursor)
	}
	c.told, c.noticeAt = min(commit, c.cursor), time.Time{}
}

// Deadline returns when Feed is next due, or latest if that is sooner.
func (c *Chain) Deadline(latest time.Time) time.Time {
	if len(c.runs) > 0 && !c.noticeAt.IsZero() && c.noticeAt.Before(latest) {
		return c.noticeAt
	}
	return latest
}

// datagrams returns the size of an entry, or false if a relay cannot carry it now.
func (c *Chain) datagrams(index uint64) (int, bool) {
	n, ok := c.cfg.Entries.Datagrams(index)
	return max(n, 1), ok && c.cfg.Entries.TermAt(index-1) == c.cfg.Term
}

// OnAck records that a follower has the log through index.
func (c *Chain) OnAck(id uint16, index uint64) {
	if f := c.find(id); f != nil {
		c.acknowledge(f, index)
	}
}

func (c *Chain) acknowledge(f *follower, index uint64) {
	if index > f.match {
		f.match, f.stalled = index, 0
	}
	for f.chained && len(c.unacked) > 0 && c.cursor-uint64(len(c.unacked)) < f.match {
		c.inFlight, c.unacked = c.inFlight-int(c.unacked[0]), c.unacked[1:]
		c.window = min(c.window+1, c.cfg.Window/2)
	}
}

// OnRefusal takes a follower's word that an append did not follow its log, which ends at last. It reports
// false if the follower is not chained, so that the library must hear of it.
//
// A loss leaves the same gap in every follower after it. The library would fill each apart, at its own pace,
// and under load they might never be level again. The chain fills them all at once.
func (c *Chain) OnRefusal(id uint16, last wire.Position) bool {
	f := c.find(id)
	if f == nil || !f.chained {
		return false
	}
	after := f.match
	if last.Term == c.cfg.Term { // entries of other terms may not be the leader's
		after = max(after, last.Index)
	}
	if after >= c.cursor || last.Term == c.cfg.Term && last.Index < f.match {
		return true // the refusal is out of date
	}
	if after != f.repair.gap {
		f.repair.gap = after
		f.timing.losses++
	}
	if f.repair.pending && after <= f.repair.after {
		return true
	}
	// Refusals wait for disks, and so come in any order. The loss may lie before any follower that may lack the entry.
	// But a learner's word must cost no voter anything.
	run := c.run(id)
	first := c.find(run[slices.IndexFunc(run[:], func(id uint16) bool { return c.find(id).match <= after && c.find(id).votes == f.votes })])
	overflow := c.backsOff(first)
	if overflow {
		c.window = max(c.window/2, minWindow)
	}
	switch {
	case !overflow && f.timing.losses*lossTrouble >= maxTrouble || !c.canResend(after, c.cursor):
		c.blame(first)
	case f.votes && first == c.order[0] && len(c.runs) == 1:
		// All lack the entry, so the stream itself goes back. That keeps to the window, as a repair would not.
		c.cursor, c.unacked, c.inFlight = after, nil, 0
		c.repairFrom(first, after)
	default:
		c.repairFrom(first, after)
	}
	return true
}

// backsOff reports whether a loss on the way to a follower is put down to the leader's own link, which
// may be overflowing. Once the window can shrink no further, it is not.
func (c *Chain) backsOff(f *follower) bool { return f.votes && c.heads(f) && c.window > minWindow }

// repairFrom sends the entries after one again, to a follower and on to those after it.
func (c *Chain) repairFrom(f *follower, after uint64) {
	hops := c.from(f.id)
	for _, id := range hops.IDs() {
		r := &c.find(id).repair
		r.after, r.pending, r.mark = after, true, c.mark
	}
	c.resend(hops, after)
}

func (c *Chain) resend(hops wire.Hops, after uint64) {
	for index := after + 1; index <= c.cursor; index++ {
		c.act(SendEntry, hops, index)
	}
}

// canResend reports whether the entries after one and through another are in memory, and few enough to send at once.
func (c *Chain) canResend(after, through uint64) bool {
	room := c.cfg.Window
	for index := after + 1; index <= through; index++ {
		n, ok := c.datagrams(index)
		if !ok || room <= 0 {
			return false
		}
		room -= n
	}
	return true
}
