// Package rejoin decides when a replica that has lost state may vote again.
//
// # Why it may not vote
//
// Raft is safe because replicas remember their votes and the entries that they have
// acknowledged. Suppose that replica B forgets, in a cluster of A, B and C:
//
//  1. A leads, and C is cut off. A sends a write to B, which acknowledges it. Two of
//     three hold it, so it commits, and the client is told so.
//  2. B's disk is replaced, and B starts with an empty log.
//  3. A is cut off, and C campaigns. B would have refused, because C lacks the write. But
//     now C's log looks as good as B's own, so B votes for it.
//  4. C leads without the write, and later overwrites A's copy. The write is lost.
//
// A forgotten vote is as bad: B could vote twice in a term, and elect two leaders.
//
// # How it rejoins
//
// It goes through two phases. Both are saved in meta/, so a restart does not skip them.
//
//  1. Asking for terms. The replica takes no part in Raft until every other voter has told
//     it its term, and those that are not rejoining make a quorum. It then sets its floor far
//     above the highest. Whatever it promised before the loss, it promised in a term at or
//     below the floor.
//  2. Catching up. It moves to a term above the floor. That deposes the leader, which may
//     still count its old acknowledgements. It follows the next leader, but does not vote
//     until it holds a committed entry from above the floor. That entry's leader was elected
//     by replicas that remember, so it had every committed entry, and now this replica has too.
//     It also waits for any entry that a peer remembers it holding: see Owe.
//
// Messages from before the loss may arrive, or still be queued, at any time. So the rules
// are checks on every message: see Admits and MaySend.
//
// A State owns the phase, the floor and the answers. It runs on the log's lane, and does no
// I/O: the caller sends the questions, which are pulses, and saves each change of phase.
package rejoin

import (
	"slices"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// termMargin is how far the floor lies above the highest answer. It covers a vote in a term
// that no answer shows: the candidate may have lost state too, or not be a voter in the
// membership known here. A candidate gains one term in an election timeout, so none can
// have run this far ahead unheard.
const termMargin = 1 << 32

// State is one log's progress in rejoining. It does nothing while no state is lost.
type State struct {
	asking bool
	// floor is 0 once the replica has caught up.
	floor uint64

	// nonce is drawn after the loss. An answer that does not echo it may give a term from before.
	nonce   uint64
	answers []answer
	// noQuorum says that all have answered, and too few of them remember.
	noQuorum bool
	// leaderAt is when a leader was last heard.
	leaderAt time.Time
	// owed is the highest committed index that a peer remembers this replica holding.
	owed uint64
}

type answer struct {
	from      uint16
	term      uint64
	rejoining bool
}

// New resumes from what meta/ holds. The nonce must be random.
func New(asking bool, floor, nonce uint64, now time.Time) State {
	return State{asking: asking, floor: floor, nonce: nonce, leaderAt: now}
}

// Begin starts the first phase, with a new random nonce. It does so even while the replica
// is catching up, because that floor may itself come from a folder that was rolled back.
func (s *State) Begin(nonce uint64, now time.Time) { *s = New(true, s.floor, nonce, now) }

// Rejoining reports whether the replica is in either phase, and so may not vote or lead.
func (s *State) Rejoining() bool { return s.asking || s.floor != 0 }

// Asking reports whether it is in the first phase.
func (s *State) Asking() bool { return s.asking }

// CatchingUp reports whether it is in the second.
func (s *State) CatchingUp() bool { return !s.asking && s.floor != 0 }

// Floor returns the highest term in which the replica may have made a promise that it has forgotten, or 0.
func (s *State) Floor() uint64 { return s.floor }

// Nonce returns what an answer must echo.
func (s *State) Nonce() uint64 { return s.nonce }

// Admits reports whether Raft may see a message, be it a peer's or its own. A rejoining
// replica drops all that concern elections. That includes responses: its election timer
// still runs, and Raft would take a pre-vote from before the loss as leave to vote for itself.
func (s *State) Admits(kind pb.MessageType) bool {
	switch kind {
	case pb.MsgVote, pb.MsgPreVote, pb.MsgVoteResp, pb.MsgPreVoteResp, pb.MsgTimeoutNow:
		return !s.Rejoining()
	default:
		return true
	}
}

// MaySend reports whether a Raft message of this term may leave. A vote or an acknowledgement
// that waited for the disk may date from before the loss was noticed, and no longer be true.
func (s *State) MaySend(term uint64) bool { return !s.asking && term > s.floor }

// Answer records a peer's pulse, and reports whether it answers the current question.
func (s *State) Answer(from uint16, pulse *wire.Pulse) bool {
	if !s.asking || pulse.Echo != s.nonce {
		return false
	}
	s.answers = slices.DeleteFunc(s.answers, func(a answer) bool { return a.from == from })
	s.answers = append(s.answers, answer{from, pulse.Term, pulse.Rejoining})
	return true
}

// Verdict is what the answers so far allow.
type Verdict int

const (
	// Unanswered means that some voter has yet to answer.
	Unanswered Verdict = iota
	// NoQuorum means that too few voters remember. The replica keeps asking.
	NoQuorum
	// FloorSet begins the second phase. The caller saves the floor, and moves to the term after it.
	FloorSet
)

// Decide weighs the answers, for the replica self whose own term is given.
func (s *State) Decide(self uint16, term uint64, members wire.Members) Verdict {
	invariant.Assert(s.asking, "a floor is set only while asking for terms")
	remember := 0
	for _, m := range members.List {
		if m.Learner || m.ID == self {
			continue
		}
		// A quorum of answers is not enough: any voter might be a candidate that holds a forgotten vote.
		i := slices.IndexFunc(s.answers, func(a answer) bool { return a.from == m.ID })
		if i < 0 {
			return Unanswered
		}
		term = max(term, s.answers[i].term)
		if !s.answers[i].rejoining {
			remember++
		}
	}
	// Moving on deposes the leader, and only the voters that remember can elect the next.
	if s.noQuorum = remember <= members.Voters()/2; s.noQuorum {
		return NoQuorum
	}
	s.asking, s.floor = false, term+termMargin
	return FloorSet
}

// HeardLeader records a heartbeat. While someone leads, other rejoining voters may yet catch up.
func (s *State) HeardLeader(now time.Time) { s.leaderAt = now }

// Stuck reports whether waiting cannot help: too few voters remember, and nobody leads.
func (s *State) Stuck(now time.Time, electionTimeout time.Duration) bool {
	return s.asking && s.noQuorum && now.Sub(s.leaderAt) > 2*electionTimeout
}

// Owe records that a peer remembers this replica holding a committed index. If the replica
// finished without that entry, the peer's next message would look like a new loss.
func (s *State) Owe(index uint64) { s.owed = max(s.owed, index) }

// Finish ends the second phase if it can, and reports whether it did. stable is the
// last entry that is both committed and durable here.
func (s *State) Finish(stable wire.Position) bool {
	if !s.CatchingUp() || stable.Term <= s.floor || stable.Index < s.owed {
		return false
	}
	s.floor = 0
	return true
}
