package engine

import (
	"time"

	"github.com/eyewall-io/eyewall/internal/core/feed/stamp"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// This file is what a leader does for the change feed.

// leaderFeed is an engine's part.
type leaderFeed struct {
	clock stamp.Clock
	// The feed's setting was last copied in epoch, at that change. Only log 0's lane uses these.
	epoch, change uint64
}

type stampedReplica struct{ engine *Engine }

func (r stampedReplica) Commits() wire.Vector    { return r.engine.commits() }
func (r stampedReplica) Executed(log int) uint64 { return r.engine.applier.Executed(log) }
func (r stampedReplica) Time() uint64            { return r.engine.applier.Time() }

// stampEntry returns the hybrid time for an entry's preamble, or 0 for none.
func (g *group) stampEntry(wall time.Time) uint64 {
	e := g.engine
	if !e.applier.Feeds() {
		return 0
	}
	if g.stamper == nil {
		g.stamper = &stamp.Stamper{Clock: &e.feed.clock, Replica: stampedReplica{e}, Log: g.index, Logs: e.cfg.Logs}
	}
	return g.stamper.Next(e.leadership.serving.Load(), wall, g.hasParts.Load())
}

// copyFeedSetting logs what the map says of the feed, if that is news to this shard. It runs each tick of log 0.
func (g *group) copyFeedSetting() {
	e := g.engine
	epoch, wanted := e.leadership.serving.Load(), e.Settings()
	change := wanted.FeedChanges()
	underWay := epoch == e.feed.epoch && change == e.feed.change
	if epoch != 0 && change > e.applier.Settings().FeedChanges() && !underWay && g.launchCut(wanted.FeedChange().AppendItem) {
		e.feed.epoch, e.feed.change = epoch, change
	}
}
