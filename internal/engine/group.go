package engine

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/apply"
	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/meta"
	"github.com/eyewall-io/eyewall/internal/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// group is one log with the clients' work that waits on it. It is its log's consensus.Host.
type group struct {
	engine *Engine
	lane   *Lane
	index  int
	log    consensus.Log
	now    time.Time
	ticked bool

	burst    burst
	maxBurst int
	turns    turns
	// proposals is the entries proposed here whose clients are yet to be answered.
	proposals []proposal
	reads     reads
	steering  steering

	// term is what the office was last told; seen, the last term that had a leader.
	term, seen uint64
	// epoch is the office's epoch that ticket is to confirm.
	epoch, ticket uint64
	doubts        uint64

	// The rest is shared with other threads.
	commit   atomic.Uint64
	leader   atomic.Uint32
	version  atomic.Uint32 // of the log's membership
	full     atomic.Bool
	hasParts atomic.Bool
	parts    []part // under office.mu

	mu      sync.Mutex
	status  consensus.Status
	members wire.Members
	damaged []uint64
}

// advance runs the log for one round, and reports whether it ticked.
func (g *group) advance() (ticked bool) {
	g.drive()
	if ticked, g.ticked = g.ticked, false; ticked {
		g.tick()
	}
	g.steer(ticked)
	g.submitBurst()
	g.confirmOffice()
	g.serveReads()
	return ticked
}

// drive advances the log. A full burst does so early, and its tick must not be lost.
func (g *group) drive() {
	g.now = g.lane.now
	if doubts := g.engine.doubts.Load(); doubts != g.doubts {
		g.doubts = doubts
		g.log.Forget()
	}
	g.ticked = g.log.Advance(g.now) || g.ticked
	g.publish()
}

// deliver hands committed entries to the applier.
func (g *group) deliver() {
	// Other lanes must know of a commit, or of a lost term, before anyone can see its effects.
	g.publish()
	for {
		e, ok := g.log.Next()
		if !ok {
			return
		}
		g.engine.applier.Commit(g.index, apply.Entry{Index: e.Index, Term: e.Term, Spans: e.Spans, Origins: g.originsOf(e)})
	}
}

// publish tells the other lanes what has changed.
func (g *group) publish() {
	e, log := g.engine, g.log
	var term uint64
	if log.Established() {
		term = log.Term()
	}
	if commit := log.Commit(); commit != g.commit.Load() {
		g.commit.Store(commit)
	}
	if term != g.term {
		g.term = term
		e.office.setTerm(g.index, term)
		e.wake()
	}
	if leader := uint32(log.Leader()); leader != g.leader.Load() {
		g.leader.Store(leader)
		e.wake()
	}
	if log.Leader() != 0 && log.Term() != g.seen {
		g.seen = log.Term()
		g.lane.counters.Elections++
		if g.index == 0 {
			e.cfg.Logger.Info("new leader", "leader", log.Leader(), "term", g.seen)
		}
	}
	if full := !log.Room(); full != g.full.Load() {
		g.full.Store(full)
	}
	if members := log.Members(); members.Version != g.version.Load() {
		g.publishMembers(members)
	}
}

func (g *group) publishMembers(members wire.Members) {
	g.mu.Lock()
	g.members = members
	g.mu.Unlock()
	g.version.Store(members.Version)
	for {
		known := g.engine.members.Load()
		if members.Version <= known.Version || g.engine.members.CompareAndSwap(known, &members) {
			break
		}
	}
	g.engine.wake()
}

func (g *group) confirmOffice() {
	o := &g.engine.office
	if epoch := o.complete.Load(); epoch != g.epoch {
		if g.epoch, g.ticket = epoch, 0; epoch != 0 {
			g.ticket = g.log.Confirm()
		}
	}
	if g.ticket != 0 && g.log.Confirmed() >= g.ticket {
		if g.ticket = 0; o.confirm(g.index, g.epoch) {
			g.engine.cfg.Logger.Info("serving as leader")
			if g.engine.owesLevel() {
				g.engine.wake()
			}
		}
	}
}

func (g *group) tick() {
	e := g.engine
	e.fail(g.log.Err())
	g.log.SetSaved(e.meta.savedMembers.Load())
	g.log.SetShy(e.stalls.Load() > 0 || e.orders.retiring.Load())
	g.report()
	if g.now.Sub(g.steering.proposedAt) > time.Second && e.Serving() && e.applier.WantsTick(g.index) {
		g.propose(&burst{}, nil)
	}
}

// report publishes the log's status, and takes the scrubber's findings.
func (g *group) report() {
	g.mu.Lock()
	g.status = g.log.Status(g.status.Followers)
	damaged := g.damaged
	g.damaged = nil
	g.mu.Unlock()
	for _, index := range damaged {
		g.log.Damaged(index)
	}
}

func (g *group) snapshot() consensus.Status {
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.status
	s.Followers = slices.Clone(s.Followers)
	return s
}

func (g *group) close() (pinned []nvm.Buffer) {
	g.lane.release(g.burst.spans)
	for _, p := range g.parts {
		g.lane.release(p.burst.spans)
	}
	return g.log.Close()
}

func (g *group) Send(to netip.AddrPort, h wire.Header, head []byte, spans []nvm.Span) {
	g.lane.sendBundlesOf(g.index, h.To)
	g.lane.toReplicas.Seal(h, head, spans)
	g.lane.send(g.index, to, head, spans)
}

func (g *group) Save(s meta.LogState) uint64 { return g.engine.meta.saveLog(g.index, s) }
func (g *group) Saved() uint64               { return g.engine.meta.saved.Load() }
func (g *group) Executed() uint64            { return g.engine.applier.Executed(g.index) }
func (g *group) Flushed() uint64             { return g.engine.trimmer.flushed[g.index].Load() }
func (g *group) Wake()                       { g.lane.port.Wake() }

func (g *group) Forgot() {
	g.engine.meta.doubt()
	g.doubts = g.engine.doubts.Add(1)
	g.engine.wake()
}
