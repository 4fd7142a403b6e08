package chain

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// An acknowledgement waits for the follower's disk, so it says little about a link. Instead, while entries
// flow, the leader sends a numbered mark each tick: down the chain, where it queues behind the entries,
// and also straight to each follower. A follower that sees the direct ones well before the others would
// be better off without its link. When the leader's own link is full, both kinds are late alike.
//
// Where all links are equally fast and full, a forwarder that stalls once keeps a queue for good. Bypassing it
// would halve the rate for nothing. So while a voter's link is late but moving, the stream pauses for the
// queue to drain. A link that is really slower is late again at once.

const (
	// A link gains trouble in each tick that it is late, more if it has not moved at all, and with each loss.
	// It sheds one in any other tick. So it is bypassed after 5 ticks if it is dead, and 12 if it is slow.
	lateTrouble, deadTrouble, lossTrouble = 2, 6, 6
	maxTrouble                            = 24

	// A bypassed link is tried with marks alone, and is used again once they have been on time for so long.
	// A link that is slow only under load passes that test. So the time doubles whenever it fails again
	// before it has worked for twice that time.
	minProbation, maxProbation = 2 * timeoutTicks, 128 * timeoutTicks
)

type watch struct {
	// mark is the number of the last one, and quiet the ticks since the last entry.
	mark  uint64
	quiet int
	// draining says that the stream is paused for this tick.
	draining bool
	// links has those that have failed lately.
	links []*link
}

type link struct {
	from, to uint16
	bypassed bool
	// good counts the ticks for which it has been on time.
	good, probation int
}

// timing is what is known of the link into a follower.
type timing struct {
	// after is the follower before it in the order, or 0 for the first.
	after uint16
	// direct and relayed are the highest marks that it has had from the leader, and from that follower.
	direct, relayed uint64
	// due is what relayed could have been a tick ago, given the links before this one, and passed what it was.
	due, passed uint64
	// still counts the ticks for which it has been late and not moved.
	still int
	// losses counts the gaps that it has reported in this tick.
	losses, trouble int
}

// late reports whether the link has held a mark for over a tick longer than the direct way did.
func (t *timing) late() bool { return t.after != 0 && t.relayed < t.due }

func (c *Chain) link(from, to uint16) *link {
	for _, l := range c.links {
		if l.from == from && l.to == to {
			return l
		}
	}
	return nil
}

func (c *Chain) bypassed(from, to uint16) bool {
	l := c.link(from, to)
	return l != nil && l.bypassed
}

// heads reports whether a chained follower gets its entries from the leader.
func (c *Chain) heads(f *follower) bool {
	return f.timing.after == 0 || c.bypassed(f.timing.after, f.id)
}

// OnMarkSeen records that a follower has had a mark from another replica.
func (c *Chain) OnMarkSeen(id, from uint16, mark uint64) {
	f := c.find(id)
	if f == nil || !f.chained || mark > c.mark {
		return
	}
	switch from {
	case c.cfg.Self:
		f.timing.direct = max(f.timing.direct, mark)
	case f.timing.after:
		f.timing.relayed = max(f.timing.relayed, mark)
	default:
		return
	}
	if mark > f.repair.mark && c.heads(f) == (from == c.cfg.Self) {
		f.repair.pending = false
	}
}

// sendMarks sends nothing in an idle chain whose links all work.
func (c *Chain) sendMarks() {
	owed := slices.ContainsFunc(c.order, func(f *follower) bool { return f.stalled > 1 })
	if c.quiet++; len(c.order) == 0 || c.quiet > timeoutTicks && len(c.runs) == 1 && !owed {
		return
	}
	c.mark++
	for _, run := range c.runs {
		if owed {
			// This draws a refusal if the last entries were lost, or else the acknowledgement that was.
			c.act(SendNotice, run, c.cursor)
		}
		c.act(SendMark, run, c.mark)
	}
	for _, f := range c.order {
		switch {
		case f.timing.after == 0:
		case c.heads(f):
			c.act(SendMark, wire.Hops{f.timing.after, f.id}, c.mark)
		default:
			c.act(SendMark, wire.Hops{f.id}, c.mark)
		}
	}
}

// upstream is what the links before one in its run have shown in a tick.
type upstream struct {
	// lag is how many marks the last of them was behind, and stopped says that one has not moved.
	lag     uint64
	stopped bool
	losses  int
}

// judgeLinks bypasses a link that has had too much trouble, and restores those that have served their probation.
func (c *Chain) judgeLinks() {
	var worst *follower
	var before upstream
	for _, f := range c.order {
		t := &f.timing
		if c.heads(f) {
			before = upstream{}
		}
		if t.still++; t.relayed > t.passed || !t.late() {
			t.still = 0
		}
		if c.weigh(f, before); t.trouble >= maxTrouble && worst == nil {
			worst = f
		}
		if l := c.link(t.after, f.id); l != nil {
			c.review(l, f)
		}
		t.due, t.passed = t.direct-min(before.lag, t.direct), t.relayed
		if before.losses = max(before.losses, t.losses); !c.heads(f) {
			before.lag, before.stopped = t.direct-min(t.relayed, t.direct), before.stopped || t.still > 1
		}
		t.losses = 0
	}
	if worst != nil {
		c.blame(worst)
	}
	c.arrange()
}

// weigh adds a tick's trouble to the link into a follower.
func (c *Chain) weigh(f *follower, before upstream) {
	t, trouble := &f.timing, 0
	if !c.backsOff(f) {
		trouble = max(t.losses-before.losses, 0) * lossTrouble
	}
	switch {
	case before.stopped:
		// Nothing reaches this link. If it is dead too, that must show soon after the other is bypassed.
		t.trouble = min(t.trouble+deadTrouble, maxTrouble-deadTrouble)
		return
	case c.heads(f) || !t.late():
	case t.still > 1:
		trouble += deadTrouble
	default:
		trouble += lateTrouble
		c.draining = c.draining || f.votes
	}
	if t.trouble += trouble; trouble == 0 {
		t.trouble = max(t.trouble-1, 0)
	}
}

// review counts a tick for a link that has failed lately, and leads to f.
func (c *Chain) review(l *link, f *follower) {
	if l.good++; l.bypassed && f.timing.late() {
		l.good = 0
	}
	switch {
	case l.bypassed && l.good >= l.probation:
		l.bypassed, l.good = false, 0
	case !l.bypassed && l.good >= 2*l.probation:
		c.links = slices.DeleteFunc(c.links, func(other *link) bool { return other == l })
	}
}

// blame acts on a follower that entries do not reach well. The link into it is bypassed. If it has none, the
// fault is its own or its link's with the leader: it is left to the library, and must earn its successor back.
func (c *Chain) blame(f *follower) {
	i := slices.Index(c.order, f)
	if !c.heads(f) {
		c.bypass(f.timing.after, f.id)
	} else {
		if i+1 < len(c.order) {
			c.bypass(f.id, c.order[i+1].id)
		}
		f.calm = -minProbation
		c.release(f)
	}
	// The later followers are judged by the marks that take the new way.
	for _, later := range c.order[i:] {
		later.timing.losses, later.timing.relayed, later.timing.passed = 0, c.mark, c.mark
	}
	f.timing.trouble, c.draining = 0, false
	c.arrange()
}

func (c *Chain) bypass(from, to uint16) {
	switch l := c.link(from, to); {
	case l == nil:
		c.links = append(c.links, &link{from: from, to: to, bypassed: true, probation: minProbation})
	case !l.bypassed:
		l.bypassed, l.good, l.probation = true, 0, min(2*l.probation, maxProbation)
	}
}
