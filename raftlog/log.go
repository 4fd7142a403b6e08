// Package raftlog is one replicated log: Raft over the ring and the flashlog.
//
// A log belongs to one lane, which makes every call, and it never blocks. Time, packets
// and the disk are handed in. The Raft library (go.etcd.io/raft) sees only indexes and
// terms; payloads stay in the buffers that they arrived in.
//
// This package owns the library's node, and connects it to parts that each own their
// state and never call back into it. They are under internal/:
//
//	storage     the entries: in memory, in the ring and in the flashlog
//	gate        messages that wait until what they claim is durable
//	peers       the other replicas, and when to send to each
//	chain       a leader's routes, when followers pass entries on
//	transport   messages as datagrams
//	assembly    entries from datagrams
//	membership  who votes
//	mend        good payloads for damaged entries
//	rejoin      when a replica that has lost state may vote again
//
// To follow a write, read Propose, drive, dispatch, onAppend on the follower, onAck and Next.
//
// It always holds that delivered <= stable <= commit <= the last index, and that no
// Raft message shows a term, a vote or an acknowledgement that a crash could take back.
//
// The package exports only constructors. Their contract is package internal/consensus, so
// only Eyewall itself can call them; programs embed a replica with package node.
package raftlog

import (
	"fmt"
	"math"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/meta"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog/internal/assembly"
	"github.com/eyewall-io/eyewall/raftlog/internal/chain"
	"github.com/eyewall-io/eyewall/raftlog/internal/gate"
	"github.com/eyewall-io/eyewall/raftlog/internal/membership"
	"github.com/eyewall-io/eyewall/raftlog/internal/mend"
	"github.com/eyewall-io/eyewall/raftlog/internal/peers"
	"github.com/eyewall-io/eyewall/raftlog/internal/rejoin"
	"github.com/eyewall-io/eyewall/raftlog/internal/storage"
	"github.com/eyewall-io/eyewall/raftlog/internal/transport"
)

const (
	electionTicks  = 20
	heartbeatTicks = 2
	pulseTicks     = electionTicks / 2
)

// raftLog implements consensus.Log, where its exported methods are described.
type raftLog struct {
	cfg  consensus.Config
	raft *raft.RawNode
	// window is how many datagrams a follower may leave unacknowledged.
	window int

	store     *storage.Store
	gate      gate.Gate
	peers     peers.Set
	sender    transport.Sender
	assembler assembly.Assembler
	members   membership.Tracker
	mender    mend.Mender
	rejoin    rejoin.State

	// chain is nil unless this replica leads and chainWanted. forwarded counts the datagrams passed on for others' chains.
	chain       *chain.Chain
	chainWanted bool
	forwarded   uint64

	// state, role, lead and commit are as the library last reported them.
	state  meta.LogState
	role   raft.StateType
	lead   uint16
	commit uint64
	// unsaved says that state or the phase of rejoining has changed since the last save began.
	unsaved bool

	// stable is the last entry that is both committed and durable here.
	stable uint64
	// delivered is the last entry that Next has returned, and replay reads ahead of it.
	delivered uint64
	replay    storage.Reader
	// leaderTrimmed is an entry that this log lacks and the leader will not send.
	leaderTrimmed uint64
	// lagging says that at the last pulse, execution had not reached what was stable at the one before.
	lagging       bool
	stableAtPulse uint64

	// readsAsked is the last ticket that Confirm gave out.
	readsAsked, readsConfirmed uint64
	campaignsSuppressed        bool

	now, nextTick time.Time
	ticks         uint64
	err           error
}

// Advance is one round of the log.
func (l *raftLog) Advance(now time.Time) (ticked bool) {
	l.now = now
	// This comes before the tick, which may campaign and must know the committed membership.
	l.drive()
	if ticked = !now.Before(l.nextTick); ticked {
		l.tick()
		l.drive()
	}
	l.advanceMending()
	if l.Leads() && l.cfg.Ring == nil {
		l.peers.ChooseSpares(now)
	}
	for _, p := range l.peers.All() {
		l.flush(p)
	}
	l.evict()
	return ticked
}

func (l *raftLog) tick() {
	// Missed ticks are not made up. A replica that was paused has not been
	// listening, and would wrongly conclude that the leader is silent.
	period := l.cfg.ElectionTimeout / electionTicks
	if !l.cfg.TickAt.IsZero() {
		period -= max(l.now.Sub(l.cfg.TickAt), 0) % period
	}
	l.nextTick = l.now.Add(period)
	l.ticks++
	if !l.rejoin.Asking() {
		l.raft.Tick()
	}
	l.store.FollowTrim(l.cfg.Host.Flushed())
	l.store.WatchDisk(l.now, l.gate.Saving())
	l.tickPulses()
	l.tickMending()
	if l.Leads() {
		l.tickFollowers()
		l.tickWitness()
		l.tickChain()
	}
	if invariant.Thorough() {
		l.store.Check()
		l.peers.Check()
	}
}

// New starts a log from what Recover found.
func New(cfg consensus.Config, from consensus.Start, now time.Time) (consensus.Log, error) {
	cfg.Logger = cfg.Logger.With("log", cfg.Log)
	l := &raftLog{
		cfg: cfg, now: now, nextTick: now,
		window: max(min(cfg.Backlog/2, cfg.Share/8, peers.MaxDatagrams), peers.MinDatagrams),
		state:  from.State, commit: from.Commit, stable: from.Commit, delivered: from.Applied, stableAtPulse: from.Commit,

		peers:     peers.New(cfg.Queue, cfg.Self, cfg.ElectionTimeout, from.Members),
		sender:    transport.NewSender(cfg.Host, cfg.Log, cfg.Self, cfg.MTU),
		assembler: assembly.New(cfg.Arena),
		members:   membership.New(from.Members, from.Changes),
		rejoin:    rejoin.New(from.State.AskingTerms, from.State.Floor, wire.Random(), now),
	}
	l.store = storage.New(storage.Config{
		Log: cfg.Log, MTU: cfg.MTU, Arena: cfg.Arena, Ring: cfg.Ring, Flash: cfg.Flash, Runner: cfg.Runner, Wake: cfg.Host.Wake,
		HardState: &pb.HardState{Term: new(from.State.Term), Vote: new(uint64(from.State.Vote)), Commit: new(from.Commit)},
		ConfState: l.members.ConfState(),
	}, from.Terms, from.Last)
	var err error
	l.raft, err = raft.NewRawNode(&raft.Config{
		ID:            uint64(cfg.Self),
		ElectionTick:  electionTicks,
		HeartbeatTick: heartbeatTicks,
		Storage:       l.store,
		Applied:       from.Commit,
		// The leader sends an entry before its own copy is durable, and counts that copy only afterwards.
		AsyncStorageWrites:        true,
		MaxSizePerMsg:             0, // one entry a message
		MaxCommittedSizePerReady:  math.MaxInt32,
		MaxInflightMsgs:           peers.InflightEntries,
		MaxInflightBytes:          uint64(l.window),
		CheckQuorum:               true,
		PreVote:                   true,
		DisableProposalForwarding: true,
		StepDownOnRemoval:         true,
		Logger:                    quietLogger{},
	})
	if err != nil {
		return nil, fmt.Errorf("log %d: %w", cfg.Log, err)
	}
	l.adoptCommitted()
	for _, index := range from.Damaged {
		l.Damaged(index)
	}
	return l, nil
}

func (l *raftLog) Deadline() time.Time {
	if l.chain != nil {
		return l.peers.Deadline(l.chain.Deadline(l.nextTick))
	}
	return l.peers.Deadline(l.nextTick)
}

func (l *raftLog) Drain() error { return l.store.Drain() }

func (l *raftLog) Close() (pinned []nvm.Buffer) {
	pinned = l.store.Close()
	l.assembler.Close()
	return pinned
}
