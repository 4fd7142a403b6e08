package engine

import (
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// leadership decides whether this replica is serving, that is, acting as the
// leader of the whole cluster. All lanes share it.
//
// Each log elects its own leader. A replica serves once it leads every log and has
// committed an entry of its term in each, and a quorum has then confirmed that it
// still leads each. Without that last round it might have lost one log without
// knowing, to a replica that served in the meantime. Its commit index for that log
// would be stale, and its reads would miss acknowledged writes.
//
// With that round, each replica that serves has later terms than the one before it,
// in every log. So a read needs to confirm only one log, and the commit indexes here
// cover all that earlier leaders acknowledged.
type leadership struct {
	all wire.Mask
	// gathered is the epoch while this replica leads every log, and serving is the
	// epoch once every log has confirmed that. Otherwise they are 0.
	gathered, serving atomic.Uint64

	mu sync.Mutex
	// epoch rises whenever terms changes. Work that began in one epoch must not
	// finish in another, since a different replica may have served in between.
	epoch uint64
	// terms has the term of each log in led, which are those that this replica
	// leads and has committed an entry in.
	terms     wire.Vector
	led       wire.Mask
	confirmed wire.Mask
	// gangs is the id of the last gang. It is here because a gang must get its id,
	// its terms and its place in each log's queue under one lock.
	gangs uint64
}

// setTerm records the term in which this replica leads a log, or 0 if it does not.
func (l *leadership) setTerm(log int, term uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.serving.Store(0)
	l.gathered.Store(0)
	l.epoch++
	l.terms[log], l.confirmed = term, 0
	if l.led &^= 1 << log; term != 0 {
		l.led |= 1 << log
	}
	if l.led == l.all {
		l.gathered.Store(l.epoch)
	}
}

// confirm records a log's quorum round in an epoch, and reports whether the replica now serves.
func (l *leadership) confirm(log int, epoch uint64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if epoch != l.epoch {
		return false
	}
	invariant.Assert(l.led == l.all, "leadership is confirmed only after every log is led from here")
	if l.confirmed |= 1 << log; l.confirmed != l.all {
		return false
	}
	l.serving.Store(epoch)
	return true
}

// confirmation is one log's quorum round for an epoch. Its ticket is 0 unless it is under way.
type confirmation struct{ epoch, ticket uint64 }

// confirmLeadership starts this log's quorum round once all logs are gathered, and reports its end.
// That waits for the voters' clocks too, or the first entries would carry a time that nobody has checked.
func (g *group) confirmLeadership() {
	e, c := g.engine, &g.confirmation
	if epoch := e.leadership.gathered.Load(); epoch != c.epoch {
		if *c = (confirmation{epoch: epoch}); epoch != 0 {
			c.ticket = g.log.Confirm()
		}
	}
	if c.ticket != 0 && g.log.Confirmed() >= c.ticket && g.hasTime() {
		if c.ticket = 0; e.leadership.confirm(g.index, c.epoch) {
			e.cfg.Logger.Info("serving as leader")
			if e.storeBelowLevel() {
				e.wake() // log 0's lane has a cut to make
			}
		}
	}
}

// claimLeadership runs on every log but log 0, whose leader claims the others so
// that one replica comes to lead them all. The claim is repeated each tick.
func (g *group) claimLeadership(ticked bool) {
	claim := g.engine.Leader() == g.engine.cfg.Self && !g.log.Leads() && !g.engine.IsWitness()
	if claim && (ticked || !g.claiming) {
		g.log.Claim()
	}
	g.claiming = claim
}

// campaign spares a new shard the election timeout that it would otherwise start with. The other
// replicas start a moment earlier or later, so it tries again as each is first heard.
func (g *group) campaign(ticked bool) {
	switch {
	case !g.eager:
	case g.log.Leader() != 0:
		g.eager = false
	case ticked || g.lane.pulsed:
		g.lane.pulsed = false
		g.log.Claim()
	}
}

// Serving reports whether this replica leads all the logs and takes requests.
func (e *Engine) Serving() bool { return e.leadership.serving.Load() != 0 }

// Leader returns the replica believed to lead log 0, or 0.
func (e *Engine) Leader() uint16 { return uint16(e.groups[0].leader.Load()) }

// LeadsAny reports whether the replica leads any log.
func (e *Engine) LeadsAny() bool {
	for _, g := range e.groups {
		if g.leader.Load() == uint32(e.cfg.Self) {
			return true
		}
	}
	return false
}
