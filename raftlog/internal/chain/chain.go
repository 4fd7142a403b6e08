// Package chain lets a leader send each entry once, for its followers to pass on.
//
//	leader -> 2 -> 3 -> 4 -> 5     entries, commit notices and marks
//	leader <- 2, 3, 4, 5           acknowledgements
//
// A follower that keeps up is chained: the Raft library's appends for it are dropped, and it gets the
// chain's one stream instead (stream.go). Any other follower is left to the library, as in a star. Each
// datagram names its remaining hops, so a follower keeps no state and a new order takes effect at once.
//
// A link that is dead, slow or lossy is bypassed (links.go): the leader also sends to the follower after
// it, which passes entries on as before. The chain is then several runs, each with a head.
//
// A Chain belongs to one leader's term, and runs on the log's lane. It sends nothing itself. It decides
// only which way the leader's own appends travel, and it never touches an acknowledgement. To Raft that
// is a network that loses, repeats and reorders messages, so safety does not depend on this package.
//
// These always hold:
//   - Voters come before learners.
//   - Every chained follower has been sent all entries through the cursor, though some may have been lost.
//   - Either no follower is chained, or at least two are.
package chain

import (
	"cmp"
	"slices"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Times are in Raft's ticks, of which an election timeout has 20.
const (
	timeoutTicks = 20
	// calmTicks is how long a follower must be fit before it is chained.
	calmTicks = 3
	// A chained follower may be silent for silentTicks, and for stallTicks may owe acknowledgements and give none.
	silentTicks = timeoutTicks / 2
	stallTicks  = timeoutTicks * 3 / 4
)

// Entries is the leader's log.
type Entries interface {
	Last() uint64
	TermAt(index uint64) uint64
	// Datagrams returns how many an entry takes, or false if it is not in memory.
	Datagrams(index uint64) (int, bool)
}

// Config says whose chain it is.
type Config struct {
	Self    uint16
	Term    uint64
	Entries Entries
	// Window is how many datagrams the library lets a follower leave unacknowledged.
	Window int
}

// Action is something that the leader must do for its chain. What is to be sent may be lost.
type Action struct {
	Kind ActionKind
	// Hops is who gets it, in order.
	Hops  wire.Hops
	Index uint64
}

// ActionKind says what.
type ActionKind int

const (
	// SendEntry relays the entry at Index.
	SendEntry ActionKind = iota
	// SendNotice relays an append with no entry, which follows the entry at Index.
	SendNotice
	// SendMark sends the mark whose number is Index.
	SendMark
	// Adopt drops the library's appends that are still queued for the first hop.
	Adopt
	// Release has the library serve the first hop again, from what it has acknowledged.
	Release
)

// Chain is a leader's routing of one log.
type Chain struct {
	cfg Config
	// followers has every other member, in the chain's order, and order those of them that are chained.
	followers, order []*follower
	// runs divides order at the bypassed links.
	runs []wire.Hops

	stream
	watch
	actions []Action
}

type follower struct {
	id             uint16
	votes, chained bool
	match          uint64
	// calm counts the ticks for which it has been fit to be chained. It is negative while it must stay out.
	calm int
	// stalled counts the ticks for which it has owed acknowledgements and given none.
	stalled int
	repair  repair
	timing  timing
}

// New returns a chain in which no follower is chained yet.
func New(cfg Config, members wire.Members) *Chain {
	c := &Chain{cfg: cfg}
	c.SetMembers(members)
	return c
}

// Term returns the term that the chain belongs to.
func (c *Chain) Term() uint64 { return c.cfg.Term }

// Actions removes and returns what is to be done, in order. It is valid until the next call of any method.
func (c *Chain) Actions() []Action {
	actions := c.actions
	c.actions = c.actions[:0]
	return actions
}

func (c *Chain) act(kind ActionKind, hops wire.Hops, index uint64) {
	c.actions = append(c.actions, Action{kind, hops, index})
}

// SetMembers puts the members in order: voters and then learners, each by id from the leader's round.
// So every log of a leader has the same order, and small entries can share bundles.
func (c *Chain) SetMembers(members wire.Members) {
	var followers []*follower
	for _, m := range members.List {
		if m.ID != c.cfg.Self && len(followers) < len(wire.Hops{}) {
			f := cmp.Or(c.find(m.ID), &follower{id: m.ID})
			f.votes, followers = !m.Learner, append(followers, f)
		}
	}
	rank := func(f *follower) int {
		if f.votes {
			return int(f.id - c.cfg.Self)
		}
		return int(f.id-c.cfg.Self) + 1<<16
	}
	slices.SortFunc(followers, func(a, b *follower) int { return rank(a) - rank(b) })
	c.followers = followers
	c.links = slices.DeleteFunc(c.links, func(l *link) bool { return c.find(l.from) == nil || c.find(l.to) == nil })
	c.arrange()
}

func (c *Chain) find(id uint16) *follower {
	for _, f := range c.followers {
		if f.id == id {
			return f
		}
	}
	return nil
}

// Carries reports whether a follower is chained, so that the library's appends for it must be dropped.
func (c *Chain) Carries(id uint16) bool {
	f := c.find(id)
	return f != nil && f.chained
}

// Progress is what the leader knows of a follower at a tick.
type Progress struct {
	ID uint16
	// Match is the last entry that it has acknowledged, and Sent the last that the library has sent it.
	Match, Sent uint64
	// Fit says that it has not lost state, and takes entries as they come.
	Fit bool
	// Silent is the ticks since it was heard.
	Silent int
}

// Tick judges the links, and decides who is chained. A follower that has no Progress is not fit.
func (c *Chain) Tick(progress []Progress, commit uint64) {
	c.draining = false
	// If nobody is heard, the trouble is at the leader. Sending to each would only add to the queue on its link.
	if !slices.ContainsFunc(progress, func(p Progress) bool { return p.Silent < silentTicks/2 }) {
		return
	}
	var ready []Progress
	for _, f := range c.followers {
		var p Progress
		if i := slices.IndexFunc(progress, func(p Progress) bool { return p.ID == f.id }); i >= 0 {
			p = progress[i]
		}
		if c.observe(f, p) {
			ready = append(ready, p)
		}
	}
	// If a quorum outside the chain has left the stream behind, it is better to start again from there.
	if len(c.order) > 0 && commit > c.cursor && !c.canResend(c.cursor, commit) {
		c.Dissolve()
	}
	c.arrange()
	c.judgeLinks()
	c.admit(ready, commit)
	c.sendMarks()
}

// observe releases a follower that is not fit, and reports whether one that is not chained is ready to be.
func (c *Chain) observe(f *follower, p Progress) (ready bool) {
	c.acknowledge(f, p.Match)
	if f.chained {
		p.Sent = c.cursor
	}
	if f.stalled++; f.match >= p.Sent {
		f.stalled = 0
	}
	if !p.Fit || p.Silent >= silentTicks || f.stalled > stallTicks || c.cfg.Entries.TermAt(f.match) != c.cfg.Term {
		c.release(f)
		f.calm = min(f.calm+1, 0)
		return false
	}
	f.calm = min(f.calm+1, calmTicks)
	return !f.chained && f.calm == calmTicks
}

// admit chains the ready followers that are level with the stream, or near enough to be brought level.
func (c *Chain) admit(ready []Progress, commit uint64) {
	if len(c.order) == 0 {
		ready = slices.DeleteFunc(ready, func(p Progress) bool { return p.Sent < commit && !c.canResend(p.Sent, commit) })
		if len(ready) < 2 {
			return
		}
		c.start(max(commit, slices.MinFunc(ready, func(a, b Progress) int { return cmp.Compare(a.Sent, b.Sent) }).Sent))
	}
	for _, p := range ready {
		if c.canResend(p.Sent, c.cursor) {
			f := c.find(p.ID)
			f.chained, f.repair, f.timing = true, repair{}, timing{}
			c.act(Adopt, wire.Hops{f.id}, 0)
			c.resend(wire.Hops{f.id}, p.Sent)
		}
	}
	c.arrange()
}

// release leaves a follower to the library. The caller then calls arrange.
func (c *Chain) release(f *follower) {
	if f.chained {
		f.chained, f.calm = false, min(f.calm, 0)
		c.act(Release, wire.Hops{f.id}, 0)
	}
}

// Dissolve leaves every follower to the library.
func (c *Chain) Dissolve() {
	for _, f := range c.followers {
		c.release(f)
	}
	c.arrange()
}

// arrange works out the order and the runs. A follower whose source is no longer upstream of it may have
// lost entries there, or get later ones first. So it is sent again what it has not acknowledged.
func (c *Chain) arrange() {
	before := slices.Clone(c.runs)
	for c.divide(); !c.repairRerouted(before); {
		c.divide()
	}
}

// repairRerouted reports false if it has had to release a follower, which changes the runs once more.
func (c *Chain) repairRerouted(before []wire.Hops) bool {
	var rerouted []*follower
	for _, run := range c.runs {
		// A repair is passed on like any entry, so a run needs only one.
		i := slices.IndexFunc(run.IDs(), func(id uint16) bool {
			old := source(before, id, c.cfg.Self)
			return old != 0 && old != c.cfg.Self && !slices.Contains(run[:slices.Index(run[:], id)], old)
		})
		if i < 0 {
			continue
		}
		f := c.find(run[i])
		if !c.canResend(f.match, c.cursor) {
			c.release(f)
			return false
		}
		rerouted = append(rerouted, f)
	}
	for _, f := range rerouted {
		c.repairFrom(f, f.match)
	}
	return true
}

// source returns who sends to a follower, or 0 if it is in no run.
func source(runs []wire.Hops, id, leader uint16) uint16 {
	for _, run := range runs {
		if i := slices.Index(run[:], id); i == 0 {
			return leader
		} else if i > 0 {
			return run[i-1]
		}
	}
	return 0
}

func (c *Chain) divide() {
	c.order, c.runs = c.order[:0], c.runs[:0]
	for _, f := range c.followers {
		if f.chained {
			c.order = append(c.order, f)
		}
	}
	if len(c.order) == 1 {
		c.release(c.order[0])
		c.order = c.order[:0]
	}
	n := 0
	for i, f := range c.order {
		var after uint16
		if i > 0 {
			after = c.order[i-1].id
		}
		if f.timing.after != after {
			f.timing = timing{after: after, direct: c.mark, relayed: c.mark}
		}
		if i == 0 || c.bypassed(after, f.id) {
			c.runs, n = append(c.runs, wire.Hops{}), 0
		}
		c.runs[len(c.runs)-1][n] = f.id
		n++
	}
}

// from returns a chained follower and those that it passes entries on to.
func (c *Chain) from(id uint16) (hops wire.Hops) {
	run := c.run(id)
	copy(hops[:], run[slices.Index(run[:], id):])
	return hops
}

// run returns the one that a chained follower is in.
func (c *Chain) run(id uint16) wire.Hops {
	return c.runs[slices.IndexFunc(c.runs, func(run wire.Hops) bool { return slices.Contains(run[:], id) })]
}

// Status describes the chain.
func (c *Chain) Status() *consensus.Chain {
	s := &consensus.Chain{}
	for _, f := range c.followers {
		if !f.chained {
			s.Direct = append(s.Direct, f.id)
			continue
		}
		s.Order = append(s.Order, f.id)
		if c.bypassed(f.timing.after, f.id) {
			s.Bypassed = append(s.Bypassed, consensus.Link{From: f.timing.after, To: f.id})
		}
	}
	return s
}

// Check panics if the chain contradicts itself.
func (c *Chain) Check() {
	invariant.Assert(len(c.order) != 1, "a chain has two followers or none")
	var routed []uint16
	for _, run := range c.runs {
		routed = append(routed, run.IDs()...)
	}
	invariant.Assert(slices.EqualFunc(c.order, routed, func(f *follower, id uint16) bool { return f.chained && f.id == id }),
		"each chained follower is in one run")
	for i, f := range c.order {
		invariant.Assert(i == 0 || c.order[i-1].votes || !f.votes, "no learner comes before a voter")
	}
	for _, f := range c.followers {
		invariant.Assert(f.chained == slices.Contains(c.order, f), "the order has every chained follower")
	}
}
