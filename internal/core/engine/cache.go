package engine

import (
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/cache/footprint"
	"github.com/eyewall-io/eyewall/internal/core/cache/grants"
	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// This file is what package grants sees of an engine and of a group.

type grantingReplica struct{ engine *Engine }

func newGrants(e *Engine) *grants.Leader {
	return grants.NewLeader(grants.Config{
		Replica: grantingReplica{e}, Shard: e.cfg.Shard, Logs: e.cfg.Logs, Lease: grants.LeaseFor(e.cfg.ElectionTimeout),
	})
}

func (r grantingReplica) Commits() wire.Vector    { return r.engine.commits() }
func (r grantingReplica) Executed(log int) uint64 { return r.engine.applier.Executed(log) }
func (r grantingReplica) Level() wire.Level       { return r.engine.applier.Level() }
func (r grantingReplica) Lease() time.Duration    { return r.engine.applier.Settings().CacheLease() }
func (r grantingReplica) Wake()                   { r.engine.wake() }

type guardedLog struct{ group *group }

func (l guardedLog) Last() (index uint64, ok bool) {
	g := l.group
	index = g.log.Commit()
	if n := len(g.proposals); n > 0 && g.proposals[n-1].term == g.log.Term() {
		index = max(index, g.proposals[n-1].index)
	}
	return index, !g.hasParts.Load()
}

func (l guardedLog) Standing(session uint64) (footprint.Standing, bool) {
	return l.group.engine.applier.Standing(l.group.index, session)
}

func (l guardedLog) Take(from apply.Origin, item []byte) bool {
	g, arena := l.group, l.group.engine.cfg.Hardware.arena
	var buffer [1]nvm.Buffer
	if len(g.burst.spans) >= g.maxBurst || !g.log.Room() || arena.Alloc(buffer[:]) == 0 {
		return false
	}
	r, _ := parseWrite(item) // it parsed on arrival
	g.burst.add(from, nvm.Span{Buffer: buffer[0], Data: append(arena.Bytes(buffer[0])[:0], item...)}, r.Mask)
	return true
}

func (l guardedLog) Answer(to apply.Origin, a wire.Answer) { l.group.lane.replies.add(to, a) }

func (l guardedLog) Record(lease time.Duration) bool {
	return l.group.launchCut(settings.CacheLeaseSetting(lease).AppendItem)
}

func (l guardedLog) Confirm() uint64   { return l.group.log.Confirm() }
func (l guardedLog) Confirmed() uint64 { return l.group.log.Confirmed() }
