// Package raftlog is one replicated log: Raft over the ring and the flashlog.
//
// A Log belongs to one lane and never blocks. Time, packets and the disk are
// handed in. The Raft library sees only indexes and terms; payloads stay in the
// buffers that they arrived in.
package raftlog

import (
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"time"

	"go.etcd.io/raft/v3"

	"github.com/eyewall-io/eyewall/flashlog"
	"github.com/eyewall-io/eyewall/internal/host"
	"github.com/eyewall-io/eyewall/internal/meta"
	"github.com/eyewall-io/eyewall/internal/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

const (
	electionTicks  = 20
	heartbeatTicks = 2
	// A follower is sent at most this much that it has not acknowledged, which
	// fits a default socket buffer.
	inflightEntries   = 128
	inflightDatagrams = 128
)

// Host is what a Log needs from its lane. Only Wake is called from other threads.
type Host interface {
	// Send seals and queues a datagram whose head came from wire.Begin.
	Send(to netip.AddrPort, h wire.Header, head []byte, spans []nvm.Span)
	// Bundle is Send for a Raft message that may share a datagram with those of
	// other logs, to a replica with so many lanes. It reports false if it is too large.
	Bundle(to netip.AddrPort, id uint16, lanes int, m wire.Peer, spans []nvm.Span) bool
	// Save starts writing the log's state. It is durable once Saved reaches the ticket.
	Save(meta.LogState) (ticket uint64)
	Saved() uint64
	// Executed is the last entry that the state machine has finished with.
	Executed() uint64
	// Flushed is the last entry that the state machine holds durably.
	Flushed() uint64
	// Forgot reports evidence that this replica has lost state.
	Forgot()
	Wake()
}

// Config is a log's place in its replica.
type Config struct {
	Log             int
	Self            uint16
	MTU, Lanes      int
	ElectionTimeout time.Duration

	Arena *nvm.Arena
	// Share is how many of the arena's buffers the log may hold.
	Share int
	// Ring is nil in disk mode, where an entry is durable once it is in Flash.
	Ring  *nvm.Ring
	Flash *flashlog.Log
	// MaxFlash is the flashlog size at which a log that cannot apply stops taking entries.
	MaxFlash int64

	Host   Host
	Runner host.Runner
	Logger *slog.Logger
}

// Log is one Raft group on one replica.
type Log struct {
	cfg   Config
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
	changes []change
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
func New(cfg Config, from Start, now time.Time) (*Log, error) {
	l := &Log{
		cfg: cfg, now: now, nextTick: now,
		state: from.State, commit: from.commit, stable: from.commit, delivered: from.applied,
		changes: from.changes,
		rejoin:  rejoin{nonce: wire.Random()},
	}
	l.cfg.Logger = cfg.Logger.With("log", cfg.Log)
	l.setMembers(from.members)
	l.store = storage{log: l, terms: from.terms, last: from.last}
	var err error
	l.raft, err = raft.NewRawNode(&raft.Config{
		ID:            uint64(cfg.Self),
		ElectionTick:  electionTicks,
		HeartbeatTick: heartbeatTicks,
		Storage:       &l.store,
		Applied:       from.commit,
		// The leader's own entry must count only once it is durable.
		AsyncStorageWrites:        true,
		MaxSizePerMsg:             0, // one entry a message
		MaxCommittedSizePerReady:  math.MaxInt32,
		MaxInflightMsgs:           inflightEntries,
		MaxInflightBytes:          inflightDatagrams,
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
	for _, index := range from.damaged {
		l.Damaged(index)
	}
	return l, nil
}

// Advance does all that has become possible, and reports whether the log's
// clock ticked. Call it once a round, after Receive.
func (l *Log) Advance(now time.Time) (ticked bool) {
	l.now = now
	// Raft goes first: a tick may campaign, which must see committed membership changes.
	l.drive()
	if ticked = !now.Before(l.nextTick); ticked {
		l.tick()
		l.drive()
	}
	l.collectCopies()
	for _, p := range l.peers {
		l.flushPeer(p)
	}
	l.evict()
	return ticked
}

func (l *Log) tick() {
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

// Deadline is when Advance is next due if nothing arrives.
func (l *Log) Deadline() time.Time {
	deadline := l.nextTick
	for _, p := range l.peers {
		if p.notice != nil && p.noticeDue.Before(deadline) {
			deadline = p.noticeDue
		}
	}
	return deadline
}

// Term returns the current term.
func (l *Log) Term() uint64 { return l.state.Term }

// Commit returns the commit index.
func (l *Log) Commit() uint64 { return l.commit }

// Err reports a failure that the log cannot outlive.
func (l *Log) Err() error { return l.err }

// Close releases the log's buffers, except those that its ring still points to.
// It returns these: they must not be reused until the ring has been recovered.
func (l *Log) Close() (pinned []nvm.Buffer) {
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
