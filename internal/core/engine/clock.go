package engine

import (
	"net/netip"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/cache/grants"
	"github.com/eyewall-io/eyewall/internal/core/clockguard"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// This file carries the questions and answers of package clockguard, on log 0's lane.

func newGuard(cfg *Config, now time.Time) *clockguard.Guard {
	return clockguard.New(clockguard.Config{
		Self: cfg.Self, Timeout: cfg.ElectionTimeout, Window: grants.LeaseFor(cfg.ElectionTimeout), Nonce: wire.Random(), Wall: cfg.Wall,
	}, now)
}

// ClockAhead returns how far the host's clock is ahead of the time that the voters agree on.
func (e *Engine) ClockAhead() time.Duration { return e.guard.Ahead() }

// entryTime returns the wall time for an entry that is proposed now. Every proposal gets its time here.
func (g *group) entryTime() time.Time { return g.engine.guard.Time(g.lane.now) }

// hasTime reports whether entries may be given times. At the first level the peers may be unable to tell theirs.
func (g *group) hasTime() bool { return g.engine.guard.Known() || g.engine.Level() < wire.Level2 }

// readClocks runs each tick.
func (g *group) readClocks() {
	e := g.engine
	if e.cfg.MaxLevel < wire.Level2 {
		return
	}
	g.reviewClocks()
	id, due := e.guard.Question(g.now, g.log.Leads() && e.Level() >= wire.Level2)
	if !due {
		return
	}
	members := g.log.Members()
	for _, m := range members.List {
		if m.ID != e.cfg.Self && members.Votes(m.ID) && max(e.Level(), e.supported(m.ID, g.now)) >= wire.Level2 {
			g.sendClock(wire.KindAskClock, m.ID, m.LogAddr(e.cfg.queueOf(0)), wire.ClockReading{ID: id})
		}
	}
}

func (g *group) reviewClocks() {
	e := g.engine
	known, was := e.guard.Known(), e.guard.Ahead().Abs() >= clockguard.Wrong
	var logged time.Time
	if !known {
		// An empty store has no time until the log has been replayed.
		if clock := e.applier.Stats().Clock; clock != 0 || g.log.Established() && e.executed(0) >= g.log.Commit() {
			logged = time.UnixMilli(int64(clock))
		}
	}
	if e.guard.Review(g.lane.now, g.log.Members(), logged); !known && e.guard.Known() {
		e.wake() // the other lanes may be waiting to serve
	}
	switch ahead := e.guard.Ahead(); {
	case !was && ahead.Abs() >= clockguard.Wrong:
		e.cfg.Logger.Warn("this host's clock disagrees with the other voters', so their time is used instead; set it", "ahead", ahead.Round(time.Millisecond))
	case was && ahead.Abs() < clockguard.Wrong:
		e.cfg.Logger.Info("this host's clock agrees with the other voters' again")
	}
}

func (g *group) onClock(h *wire.Header, from netip.AddrPort, body []byte) error {
	e := g.engine
	r, err := wire.ParseClockReading(body)
	switch {
	case err != nil || g.index != 0 || e.cfg.MaxLevel < wire.Level2:
		return wire.ErrMalformed
	case h.Kind == wire.KindClock:
		e.guard.Answered(h.From, r, g.lane.now)
		g.reviewClocks()
	default:
		if g.log.Members().Votes(h.From) {
			e.guard.Asked(h.From)
		}
		g.sendClock(wire.KindClock, h.From, from, e.guard.Answer(r.ID, g.lane.now))
	}
	return nil
}

func (g *group) sendClock(kind wire.Kind, to uint16, addr netip.AddrPort, r wire.ClockReading) {
	g.lane.head = r.Append(wire.Begin(g.lane.head))
	g.Send(addr, wire.Header{Kind: kind, From: g.engine.cfg.Self, To: to}, g.lane.head, nil)
}
