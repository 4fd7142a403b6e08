// Package consensus is the contract of a replicated log, which package raftlog
// implements. It is internal so that it can change from release to release.
//
// It holds only types, and no state. The engine calls a Log from the log's lane, and the
// Log calls back through Host on the same thread. Next returns the same entries in the
// same order on every replica, and only those that are committed and durable here.
package consensus

import (
	"errors"
	"log/slog"
	"net/netip"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/meta"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/nvm"
)

// ErrCannotRejoin reports that too many replicas have lost state for any to rejoin safely.
var ErrCannotRejoin = errors.New("too many replicas have lost state to rejoin safely")

// Log is one Raft group on one replica. It belongs to one lane, and only Drain blocks.
type Log interface {
	// Receive takes an authenticated datagram from another replica, and retains
	// body's buffer if it keeps the bytes. The error is for a malformed one.
	Receive(now time.Time, from netip.AddrPort, h wire.Header, body nvm.Span) error
	// ReceiveBundled is Receive for one message of a bundle, whose chunk lies in buffer.
	ReceiveBundled(now time.Time, from uint16, m *wire.Bundled, buffer nvm.Buffer) error
	// Advance does the work that messages, the disk and the time have made possible,
	// and reports whether the log's clock ticked. Call it once a round, after Receive.
	Advance(now time.Time) (ticked bool)
	// Deadline is when Advance is next due if nothing arrives.
	Deadline() time.Time

	// SetShare changes Config.Share.
	SetShare(buffers int)
	// SetChained says whether followers should pass entries on, while this replica leads. It needs level 2.
	SetChained(on bool)
	// Room reports whether a leader should take another burst.
	Room() bool
	// Propose appends an entry of at most wire.MaxSpans arena spans, and takes over
	// their references if it succeeds. It fails unless the log is led from here.
	Propose(spans []nvm.Span) (index uint64, ok bool)
	// Commit returns the commit index.
	Commit() uint64
	// Next returns the next committed entry, unless it is still being read or mended.
	Next() (Entry, bool)
	// Pass is Next for a witness, which reads no entry. It returns the last one that it has passed over.
	Pass() uint64

	// Term returns the current term.
	Term() uint64
	// Leader returns the replica believed to lead the log, or 0.
	Leader() uint16
	// Leads reports whether this replica leads the log.
	Leads() bool
	// Established reports whether it leads and has committed an entry of its term.
	Established() bool
	// Confirm starts a quorum round. Once Confirmed reaches the ticket, this replica
	// has led the log at some moment after the call.
	Confirm() (ticket uint64)
	Confirmed() uint64
	// Claim tries to bring the log's leadership here: from a live leader by asking
	// for it, and otherwise by an early election.
	Claim()
	// Transfer hands leadership to a voter, once that has caught up. Proposals fail
	// meanwhile, for an election timeout at most.
	Transfer(to uint16)
	// SuppressCampaigns says whether the replica must not stand for election. It still votes.
	SuppressCampaigns(suppress bool)

	// Members returns the newest membership known to have committed in this log.
	Members() wire.Members
	// CanChange reports whether ProposeMembers can succeed.
	CanChange() bool
	// ProposeMembers is Propose for an entry that holds the next version of the membership.
	ProposeMembers(spans []nvm.Span) (index uint64, ok bool)
	// SetSaved reports the version of the membership that would outlive a restart.
	SetSaved(version uint32)
	// MembersSaved reports whether a quorum of other replicas has saved the membership. A removed
	// replica must not stop before that: after a restart the others could still need its vote.
	MembersSaved() bool

	// Damaged reports that an entry's stored payload is damaged, and starts to mend it.
	Damaged(index uint64)
	// Rejoin tells the log that this replica has lost state. It stops voting until it has
	// caught up; package raftlog/internal/rejoin says why. A second call starts over.
	Rejoin()

	// Undrained returns how many entries are not yet in the flashlog, and whether
	// anything is waiting for them to get there.
	Undrained() (entries int, urgent bool)
	// Stuck returns how long the disk has had work from this log and finished none.
	Stuck() time.Duration
	// Status describes the log. It reuses the memory of followers.
	Status(followers []Follower) Status
	// Err reports a failure that the log cannot outlive.
	Err() error

	// Drain blocks until the ring is empty. It is for shutdown, once no job is running.
	Drain() error
	// Close releases the log's buffers, except those that its ring still points to.
	// It returns these: they must not be reused until the ring has been recovered.
	Close() (pinned []nvm.Buffer)
}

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
	// ReportLostState says that this log has found entries missing. The other logs share
	// its folder, so the host must call Rejoin on them too.
	ReportLostState()
	// Wake asks for a round soon.
	Wake()
}

// Config is a log's place in its replica.
type Config struct {
	// Queue is which of a member's ports serves the log.
	Log, Queue      int
	Self            uint16
	MTU, Lanes      int
	ElectionTimeout time.Duration
	// TickAt, unless zero, is a time that ticks keep in step with, so that many logs wake their lane once.
	TickAt time.Time
	// MaxLevel is announced in pulses.
	MaxLevel wire.Level
	// Witness says that the replica has no store, whatever role the membership gives it.
	Witness bool

	Arena *nvm.Arena
	// Share is how many of the arena's buffers the log may hold.
	Share int
	// Backlog is how many datagrams this log's socket can queue, or 0 if that is unknown.
	// A leader assumes the same of its followers, and sizes their windows by it.
	Backlog int
	// Ring is nil in disk mode, where an entry is durable once it is in Flash.
	Ring  *nvm.Ring
	Flash flash.Log
	// MaxFlash is the flashlog size at which a log that cannot apply stops taking entries, and a witness is full.
	MaxFlash int64

	Host   Host
	Runner host.Runner
	Logger *slog.Logger
}

// Entry is a committed entry. Its spans hold whole items, and stay valid until
// Host.Executed reaches it.
type Entry struct {
	Index, Term uint64
	Spans       []nvm.Span
}

// Status is a log's state at one moment.
type Status struct {
	Term, First, Last, Commit uint64
	// Held is the last entry that is committed, and durable here.
	Held uint64
	// Needed is the last entry that every live follower has. The flashlog should keep those after it.
	Needed uint64
	// Wants is an index that this replica cannot reach by replaying the log, so
	// that it needs a checkpoint at or past it; or 0.
	Wants  uint64
	Leader uint16
	// Rejoining says that the replica has lost state and does not vote yet. CannotRejoin
	// says that too many others have lost theirs too, so that an operator must step in.
	Rejoining, CannotRejoin bool
	Undrained               int
	// Damaged counts the entries being mended, Mended those that were, and Fetched their bytes.
	Damaged         int
	Mended, Fetched uint64
	// Followers is set on the leader.
	Followers []Follower
	// Chain is set on a leader that has one. Forwarded counts the datagrams of entries that were passed on for a leader.
	Chain     *Chain
	Forwarded uint64
	// These are set only on a witness, or a replica that is to become one. Stored is an entry of this log
	// that enough stores hold for it to be trimmed. Offer is a peer's entry from which the log may
	// start again, in place of the checkpoint that it Wants.
	Stored, Offer *Mark
}

// Mark is a committed entry, with a membership that has every change up to there.
type Mark struct {
	wire.Position
	Members wire.Members
}

// Follower is the leader's view of another member.
type Follower struct {
	ID    uint16
	Match uint64
	// Silent is the time since it was last heard.
	Silent time.Duration
	// Ready says that it is alive, can vote and keeps up.
	Ready bool
	// Full and Lagging are as in its last pulse.
	Full, Lagging bool
}
