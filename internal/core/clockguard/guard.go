// Package clockguard keeps one wrong clock from setting a shard's time.
//
// Each replica reads the voters' clocks, by questions whose round trips bound the error. The agreed time
// is the median of those clocks, or the replica's own while that is near the median. Between readings it
// runs by the monotonic clock, so a wall clock that is set has no effect even on the next entry.
//
// A Guard sends nothing and reads no clock. One lane feeds it, and any thread may ask it for the time.
package clockguard

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// tolerance is how far a replica's own clock may be from the agreed time, and still be used.
	tolerance = 100 * time.Millisecond
	// Margin is the most that the agreed time gains on the monotonic clock within Config.Window, unless Leapt says otherwise.
	Margin = 3 * tolerance
	// Wrong is the error from which a clock is reported.
	Wrong = time.Second

	// These are in election timeouts: the time between questions, and for which an answer counts.
	askEvery, countsFor = 2, 8
)

// Config describes a replica.
type Config struct {
	Self uint16
	// Timeout is the election timeout. An answer that takes longer says too little, and is dropped.
	Timeout time.Duration
	// Window is how far back Leapt looks, at least.
	Window time.Duration
	// Nonce must be random, or an answer to an earlier process could pass for a fresh one.
	Nonce uint64
	// Wall, unless nil, gives the wall clock at a time of the lanes. Tests set clocks with it.
	Wall func(now time.Time) time.Time
}

// Guard is one replica's view of its shard's clocks. It keeps each clock as an origin: what that
// would have shown at the Guard's start, in Unix nanoseconds.
type Guard struct {
	cfg   Config
	start time.Time

	agreed, ahead atomic.Int64
	known, leapt  atomic.Bool

	readings []reading
	// own is the replica's clock at the last Review.
	own   int64
	askAt time.Duration
	// spans has the extremes of agreed in this window, which ends at windowEnd, and in the last.
	spans     [2]span
	windowEnd time.Duration
	// clocks is scratch space.
	clocks []reading
}

type span struct{ low, high int64 }

type reading struct {
	from          uint16
	asked         time.Duration
	origin, error int64
	// agreed is the origin of the voter's agreed time, or 0 if it has none yet.
	agreed int64
}

// New returns a Guard that has heard nobody.
func New(cfg Config, now time.Time) *Guard {
	g := &Guard{cfg: cfg, start: now}
	g.own = g.ownOrigin(now)
	return g
}

// Own returns what the replica's own clock shows.
func (g *Guard) Own(now time.Time) time.Time {
	if g.cfg.Wall == nil {
		return now
	}
	return g.cfg.Wall(now)
}

func (g *Guard) ownOrigin(now time.Time) int64 {
	return g.Own(now).UnixNano() - int64(now.Sub(g.start))
}

// Known reports whether a majority of the voters' clocks has been read. Until then Time is the replica's own.
func (g *Guard) Known() bool { return g.known.Load() }

// Time returns the agreed time.
func (g *Guard) Time(now time.Time) time.Time {
	own := g.Own(now)
	if !g.Known() {
		return own
	}
	if agreed := g.agreed.Load() + int64(now.Sub(g.start)); distance(agreed, own.UnixNano()) > uint64(tolerance) {
		return time.Unix(0, agreed)
	}
	return own
}

// Leapt reports whether the agreed time has lately jumped, either way. Ask after Time, and it covers that answer.
func (g *Guard) Leapt() bool { return g.leapt.Load() }

// Ahead returns how far the replica's own clock is ahead of the agreed time.
func (g *Guard) Ahead() time.Duration { return time.Duration(g.ahead.Load()) }

// Question returns the id of a question for every voter, if one is due. With hurry it is, until the time is Known.
func (g *Guard) Question(now time.Time, hurry bool) (id uint64, due bool) {
	at := now.Sub(g.start)
	if due = at >= g.askAt || hurry && !g.Known(); due {
		g.askAt = at + askEvery*g.cfg.Timeout
	}
	return g.cfg.Nonce + uint64(at), due
}

// Asked notes that a voter is up. If its clock is not known, the next question comes at once.
func (g *Guard) Asked(from uint16) {
	if g.find(from) < 0 {
		g.askAt = 0
	}
}

func (g *Guard) find(from uint16) int {
	return slices.IndexFunc(g.readings, func(r reading) bool { return r.from == from })
}

// Answer returns the answer to a question.
func (g *Guard) Answer(id uint64, now time.Time) wire.ClockReading {
	answer := wire.ClockReading{ID: id, Time: g.Own(now).UnixNano()}
	if g.Known() {
		answer.Agreed = g.Time(now).UnixNano()
	}
	return answer
}

// Answered takes a voter's answer. A Review must follow.
func (g *Guard) Answered(from uint16, answer wire.ClockReading, now time.Time) {
	at, asked := now.Sub(g.start), time.Duration(answer.ID-g.cfg.Nonce)
	if asked < 0 || asked > at || at-asked > g.cfg.Timeout {
		return
	}
	half := (at - asked) / 2
	r := reading{from: from, asked: asked, origin: answer.Time - int64(asked+half), error: int64(half)}
	if answer.Agreed != 0 {
		r.agreed = answer.Agreed - int64(asked+half)
	}
	if i := g.find(from); i < 0 {
		g.readings = append(g.readings, r)
	} else if g.readings[i].asked < asked {
		g.readings[i] = r
	}
}

// Review settles the agreed time. logged is the latest time in the logs, or zero if that is yet to be known.
// With too few clocks, the time runs on as it was.
func (g *Guard) Review(now time.Time, members wire.Members, logged time.Time) {
	at, own := now.Sub(g.start), g.ownOrigin(now)
	if distance(own, g.own) > uint64(tolerance) {
		g.askAt = 0 // the others may have been set too
	}
	g.own = own
	g.readings = slices.DeleteFunc(g.readings, func(r reading) bool {
		return at-r.asked > countsFor*g.cfg.Timeout || !members.Votes(r.from)
	})
	if g.clocks = append(g.clocks[:0], g.readings...); members.Votes(g.cfg.Self) {
		g.clocks = append(g.clocks, reading{origin: own})
	}

	agreed := g.agreed.Load()
	switch {
	case len(g.clocks) > members.Voters()/2:
		sofar, ok := g.soFar(at, logged)
		middle, tied := median(g.clocks, sofar)
		if tied && !ok {
			return
		}
		near := uint64(tolerance)
		if g.ahead.Load() != 0 { // at the margin, each reading's error would otherwise make a leap
			near /= 2
		}
		if agreed = middle.origin; distance(own, agreed) <= near+uint64(middle.error) {
			agreed = own
		}
	case !g.Known():
		return
	}
	g.publish(at, agreed)
}

// soFar returns the best origin there is for choosing between two clocks. The logs come last, since their time is old after an idle spell.
func (g *Guard) soFar(at time.Duration, logged time.Time) (origin int64, ok bool) {
	if g.Known() {
		return g.agreed.Load(), true
	}
	if i := slices.IndexFunc(g.readings, func(r reading) bool { return r.agreed != 0 }); i >= 0 {
		return g.readings[i].agreed, true
	}
	if logged.IsZero() {
		return 0, false
	}
	return logged.UnixNano() - int64(at), true
}

// median picks, of two middle clocks, the one nearer to the time so far. tied says that one of the two is wrong.
func median(clocks []reading, sofar int64) (middle reading, tied bool) {
	slices.SortStableFunc(clocks, func(a, b reading) int { return cmp.Compare(a.origin, b.origin) })
	lower, upper := clocks[(len(clocks)-1)/2], clocks[len(clocks)/2]
	if middle = lower; distance(upper.origin, sofar) < distance(lower.origin, sofar) {
		middle = upper
	}
	return middle, distance(lower.origin, upper.origin) >= uint64(Wrong)
}

func (g *Guard) publish(at time.Duration, agreed int64) {
	switch {
	case !g.Known():
		g.spans, g.windowEnd = [2]span{{agreed, agreed}, {agreed, agreed}}, at+g.cfg.Window
	case at >= g.windowEnd:
		g.spans, g.windowEnd = [2]span{{g.agreed.Load(), g.agreed.Load()}, g.spans[0]}, at+g.cfg.Window
	}
	this, last := &g.spans[0], &g.spans[1]
	*this = span{min(this.low, agreed), max(this.high, agreed)}
	// Leapt is set before the new time shows.
	g.leapt.Store(distance(max(this.high, last.high), min(this.low, last.low)) > uint64(tolerance))
	g.agreed.Store(agreed)
	g.ahead.Store(g.own - agreed)
	g.known.Store(true)
}

func distance(a, b int64) uint64 { return uint64(max(a, b) - min(a, b)) }
