package engine

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/cache/grants"
	"github.com/eyewall-io/eyewall/internal/core/feed/stamp"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/meta"
	"github.com/eyewall-io/eyewall/internal/core/readindex"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// group is one Raft log with the clients' work that waits on it. It belongs to one lane, and is
// its log's consensus.Host.
type group struct {
	engine *Engine
	lane   *seat
	index  int
	log    consensus.Log
	now    time.Time
	// ticked says that Raft's clock has ticked during this round.
	ticked bool

	burst      burst
	maxBurst   int
	share      int
	gaps       gapFilter
	turnstile  *grants.Turnstile
	stamper    *stamp.Stamper
	proposals  proposals
	proposedAt time.Time
	reads      reads
	// relayed has the reads for which the leader is asked for an index, and relaying says that there has been one.
	relayed   *readindex.Follower
	relaying  bool
	questions readindex.Leader

	// ledTerm is the term that Engine.leadership has for this log.
	ledTerm uint64
	// electedTerm is the last term in which a leader was seen.
	electedTerm uint64
	claiming    bool
	// eager says that the log campaigns without waiting, until it has had a leader.
	eager        bool
	confirmation confirmation
	// lossReports is the value of Engine.lossReports that the log has acted on.
	lossReports uint64

	// The rest is shared with other threads.
	commit   atomic.Uint64
	leader   atomic.Uint32
	version  atomic.Uint32 // of the log's membership
	full     atomic.Bool   // the log has no room for another burst
	hasParts atomic.Bool
	parts    []part // under leadership.mu

	mu      sync.Mutex
	status  consensus.Status
	members wire.Members
	damaged []uint64 // indexes that Scrub found, for the lane to mend
}

// advance runs the log for one round, and reports whether it ticked.
func (g *group) advance() (ticked bool) {
	g.advanceLog()
	if ticked, g.ticked = g.ticked, false; ticked {
		g.tick()
	}
	if g.index == 0 {
		g.coordinate(ticked)
	} else {
		g.claimLeadership(ticked)
		g.followMembers()
	}
	g.lane.dueBy(g.turnstile.Advance(g.engine.leadership.serving.Load(), g.now))
	g.submitBurst()
	g.turnstile.Proposed()
	g.confirmLeadership()
	g.serveReads()
	g.questions.Confirm(g.log)
	return ticked
}

// coordinate makes the decisions that concern all logs. Only log 0 runs it.
func (g *group) coordinate(ticked bool) {
	e := g.engine
	e.handover.poll(g.now, e.Serving(), e.stalls.Load() > 0 || e.IsWitness())
	g.campaign(ticked)
	g.raiseStoreLevel()
	g.sweep()
	if ticked {
		g.readClocks()
		g.makeCuts()
		g.copyFeedSetting()
		g.changeMembers()
		g.preferLeader()
		g.watchWitnesses()
	}
}

// advanceLog lets Raft act on what has arrived. A burst that fills up calls it in
// the middle of a round, so a tick is remembered until advance handles it.
func (g *group) advanceLog() {
	g.now = g.lane.now
	g.rejoinAfterLoss()
	g.setShare(g.lane.share)
	g.ticked = g.log.Advance(g.now) || g.ticked
	g.publish()
}

func (g *group) setShare(buffers int) {
	if buffers != g.share {
		g.share, g.maxBurst = buffers, min(wire.MaxSpans-1, buffers/8)
		g.log.SetShare(buffers)
	}
}

// deliver hands committed entries to the applier.
func (g *group) deliver() {
	// Other lanes must know of a commit, or of a lost term, before a client can see its
	// effects. Otherwise a read on another lane could miss a write that was acknowledged.
	g.publish()
	if record := g.engine.record; record != nil {
		record.Pass(g.index, g.log.Pass())
		return
	}
	for {
		e, ok := g.log.Next()
		if !ok {
			return
		}
		invariant.Assert(e.Index <= g.commit.Load(), "a commit is published before its entry is applied")
		p, own := g.proposals.take(e.Index, e.Term)
		if own {
			observeSince(&g.lane.counters.Latency, p.at, g.now)
		}
		g.engine.applier.Commit(g.index, apply.Entry{Index: e.Index, Term: e.Term, Spans: e.Spans, Origins: p.origins})
	}
}

// publish copies what has changed in the log to where other threads can read it.
func (g *group) publish() {
	e, log := g.engine, g.log
	var term uint64
	if log.Established() && !e.IsWitness() { // a witness leads only to hand its log over, and never serves
		term = log.Term()
	}
	g.publishCommit()
	if term != g.ledTerm {
		g.ledTerm = term
		e.leadership.setTerm(g.index, term)
		e.wake()
	}
	if leader := uint32(log.Leader()); leader != g.leader.Load() {
		g.leader.Store(leader)
		e.wake()
	}
	if log.Leader() != 0 && log.Term() != g.electedTerm {
		g.electedTerm = log.Term()
		g.lane.counters.Elections++
		if g.index == 0 {
			e.cfg.Logger.Info("new leader", "leader", log.Leader(), "term", g.electedTerm)
		}
	}
	if full := !log.Room(); full != g.full.Load() {
		g.full.Store(full)
	}
	if members := log.Members(); members.Version != g.version.Load() {
		g.publishMembers(members)
	}
}

// publishCommit must come before a follower can hear of the commit. It could show the write to a client, whose
// next read would then miss it on another lane here.
func (g *group) publishCommit() {
	if commit := g.log.Commit(); commit != g.commit.Load() {
		g.commit.Store(commit)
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
	g.engine.announce()
	g.engine.wake()
}

func (g *group) tick() {
	e := g.engine
	e.fail(g.log.Err())
	g.log.SetSaved(e.meta.savedMembers.Load())
	g.log.SuppressCampaigns(e.stalls.Load() > 0 || e.handover.retiring.Load() || !e.born())
	g.log.SetChained(e.Settings().Chain && e.Level() >= wire.Level2)
	if g.publishStatus(); e.IsWitness() {
		e.record.Raise(g.index, g.status.Stored)
	}
	// The state machine learns the time only from entries, so an idle log gets an empty one if it needs that.
	if g.now.Sub(g.proposedAt) > time.Second && e.Serving() && e.FullWitness() == 0 && e.applier.WantsTick(g.index) {
		g.propose(&burst{}, nil)
	}
}

// publishStatus updates what lastStatus returns, and passes Scrub's findings to the log.
func (g *group) publishStatus() {
	g.mu.Lock()
	forwarded := g.status.Forwarded
	g.status = g.log.Status(g.status.Followers)
	g.lane.counters.Forwarded += g.status.Forwarded - forwarded
	damaged := g.damaged
	g.damaged = nil
	g.mu.Unlock()
	for _, index := range damaged {
		g.log.Damaged(index)
	}
}

// lastStatus returns the log's status as of its last tick. Any thread may call it.
func (g *group) lastStatus() consensus.Status {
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

// Send implements consensus.Host, as do the methods below.
func (g *group) Send(to netip.AddrPort, h wire.Header, head []byte, spans []nvm.Span) {
	h.Shard = g.engine.cfg.Shard
	g.publishCommit()
	g.lane.sendBundlesOf(g.index, h.To)
	head, spans = g.lane.keys.ToReplica(h, head, spans)
	g.lane.send(g.index, g.route(h.To, to), head, spans)
}

func (g *group) Save(s meta.LogState) uint64 { return g.engine.meta.saveLog(g.index, s) }
func (g *group) Saved() uint64               { return g.engine.meta.saved.Load() }
func (g *group) Executed() uint64            { return g.engine.executed(g.index) }
func (g *group) Flushed() uint64             { return g.engine.trimmer.flushed[g.index].Load() }
func (g *group) Wake()                       { g.lane.wake() }
