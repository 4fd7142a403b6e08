// Package raftlog is one replicated log: Raft over the ring and the flashlog.
//
// A log belongs to one lane and never blocks. Time, packets and the disk are
// handed in. The Raft library sees only indexes and terms; payloads stay in the
// buffers that they arrived in.
//
// It exports only constructors. Their contract is package internal/consensus, so
// only Eyewall itself can call them; programs embed a replica with package node.
package raftlog

import (
	"fmt"
	"math"
	"time"

	"go.etcd.io/raft/v3"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/meta"
	"github.com/eyewall-io/eyewall/internal/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

const (
	electionTicks  = 20
	heartbeatTicks = 2
	// A follower is sent at most this much that it has not acknowledged. The fewest
	// datagrams fit a default socket buffer. The most are twice a client's window, so
	// that the slower follower can take larger bites than the log grows by, and keeps up.
	inflightEntries            = 128
	minDatagrams, maxDatagrams = 128, 512
)

// raftLog implements consensus.Log, where its methods are described.
type raftLog struct {
	cfg   consensus.Config
	raft  *raft.RawNode
	store storage
	now   time.Time

	state   meta.LogState
	unsaved bool
	role    raft.StateType
	lead    uint16
	commit  uint64
	// stable is the last entry that is both committed and durable here.
	stable uint64
	// delivered is the last entry that Next has returned.
	delivered uint64
	shy       bool
	err       error

	members wire.Members
	// saved is the version of the membership that meta/ holds.
	saved   uint32
	changes []consensus.Change
	peers   []*peer

	journal  journal
	inbound  []*assembly
	staged   []*entry
	proposed *entry
	replay   reader
	mending  mending
	rejoin   rejoin
	// trimmed is an index that the leader no longer has and this log lacks.
	trimmed uint64

	asked, confirmed uint64

	ticks    uint64
	nextTick time.Time
	head     []byte
}

// New starts a log from what Recover found.
func New(cfg consensus.Config, from consensus.Start, now time.Time) (consensus.Log, error) {
	l := &raftLog{
		cfg: cfg, now: now, nextTick: now,
		state: from.State, commit: from.Commit, stable: from.Commit, delivered: from.Applied,
		changes: from.Changes,
		rejoin:  rejoin{nonce: wire.Random(), ledAt: now},
	}
	l.cfg.Logger = cfg.Logger.With("log", cfg.Log)
	l.setMembers(from.Members)
	l.store = storage{log: l, terms: from.Terms, last: from.Last}
	var err error
	l.raft, err = raft.NewRawNode(&raft.Config{
		ID:            uint64(cfg.Self),
		ElectionTick:  electionTicks,
		HeartbeatTick: heartbeatTicks,
		Storage:       &l.store,
		Applied:       from.Commit,
		// The leader's own entry must count only once it is durable.
		AsyncStorageWrites:        true,
		MaxSizePerMsg:             0, // one entry a message
		MaxCommittedSizePerReady:  math.MaxInt32,
		MaxInflightMsgs:           inflightEntries,
		MaxInflightBytes:          uint64(max(min(cfg.Backlog/2, cfg.Share/8, maxDatagrams), minDatagrams)),
		CheckQuorum:               true,
		PreVote:                   true,
		DisableProposalForwarding: true,
		StepDownOnRemoval:         true,
		Logger:                    quietLogger{},
	})
	if err != nil {
		return nil, fmt.Errorf("log %d: %w", cfg.Log, err)
	}
	l.commitChanges()
	for _, index := range from.Damaged {
		l.Damaged(index)
	}
	return l, nil
}

func (l *raftLog) Advance(now time.Time) (ticked bool) {
	l.now = now
	// Raft goes first: a tick may campaign, which must see committed membership changes.
	l.drive()
	if ticked = !now.Before(l.nextTick); ticked {
		l.tick()
		l.drive()
	}
	l.collectCopies()
	if l.Leads() && l.cfg.Ring == nil {
		l.chooseSpares()
	}
	for _, p := range l.peers {
		l.flushPeer(p)
	}
	l.evict()
	return ticked
}

func (l *raftLog) tick() {
	// Missed ticks are not made up: a replica that was paused has not been listening.
	l.nextTick = l.now.Add(l.cfg.ElectionTimeout / electionTicks)
	l.ticks++
	if !l.state.Asking {
		l.raft.Tick()
	}
	l.followTrim()
	l.watchJournal()
	l.pulse()
	l.mend()
	if l.Leads() {
		l.watchFollowers()
	}
}

func (l *raftLog) Deadline() time.Time {
	deadline := l.nextTick
	for _, p := range l.peers {
		due := p.thrift.dueAt
		if due.IsZero() && p.notice != nil {
			due = p.noticeDue
		}
		if !due.IsZero() && due.Before(deadline) {
			deadline = due
		}
	}
	return deadline
}

func (l *raftLog) Term() uint64 { return l.state.Term }

func (l *raftLog) Commit() uint64 { return l.commit }

func (l *raftLog) Err() error { return l.err }

func (l *raftLog) Close() (pinned []nvm.Buffer) {
	for _, e := range l.journal.entries[:l.journal.ringed] {
		for _, span := range e.owned {
			l.cfg.Arena.Retain(span.Buffer)
			pinned = append(pinned, span.Buffer)
		}
	}
	for _, list := range [][]*entry{l.journal.entries, l.store.window, l.staged} {
		for _, e := range list {
			l.drop(e)
		}
	}
	for _, a := range l.inbound {
		l.release(a.spans)
	}
	return pinned
}
