package raftlog

import (
	"time"

	pb "go.etcd.io/raft/v3/raftpb"
)

// A leader is thrifty: it sends at once only to the quickest followers that make a
// quorum, and to the spare ones in bulk a moment later. A spare follower then wakes
// and syncs once for many entries. Only timing changes, so safety cannot depend on it.
// With a ring there is no sync to spare, and the race between followers is worth more.

const (
	// spareDelay is the longest that a message for a spare follower is held. So it is
	// also the most that a commit can lose when a quick follower fails unannounced.
	spareDelay = 2 * time.Millisecond
	// spareDatagrams are already a bulk, and holding more would narrow the follower's window.
	spareDatagrams = minDatagrams / 8
	// lagMargin keeps noise from changing which follower is spare.
	lagMargin = 200 * time.Microsecond
)

// thrift is a leader's timing of one follower.
type thrift struct {
	spare bool
	// dueAt is when what is held must go, or zero if nothing is.
	dueAt     time.Time
	datagrams int
	heartbeat *pb.Message

	appends, heartbeats stopwatch
}

// stopwatch times one exchange at a time.
type stopwatch struct {
	startedAt time.Time
	// mark is what the answer must reach.
	mark uint64
	mean time.Duration
}

func (s *stopwatch) start(now time.Time, mark uint64) {
	if s.startedAt.IsZero() {
		s.startedAt, s.mark = now, mark
	}
}

func (s *stopwatch) stop(now time.Time, reached uint64) {
	if !s.startedAt.IsZero() && reached >= s.mark {
		s.mean += (now.Sub(s.startedAt) - s.mean) / 8
		s.startedAt = time.Time{}
	}
}

// lag is the usual time to an answer, or more if one is overdue.
func (s *stopwatch) lag(now time.Time) time.Duration {
	if s.startedAt.IsZero() {
		return s.mean
	}
	return max(s.mean, now.Sub(s.startedAt))
}

// rank orders followers by how soon they answer. One that is spare must be clearly quicker to take over.
func (t *thrift) rank(now time.Time) time.Duration {
	lag := t.appends.lag(now) + t.heartbeats.lag(now)
	if t.spare {
		return lag*3/2 + lagMargin
	}
	return lag
}

// hold notes that some datagrams are held, and reports whether they may be.
func (t *thrift) hold(now time.Time, datagrams int) bool {
	if !t.spare {
		return false
	}
	if t.dueAt.IsZero() {
		// On the clock's grid, so that all logs wake the follower together.
		t.dueAt = now.Add(spareDelay - time.Duration(now.UnixNano())%spareDelay)
	}
	t.datagrams += datagrams
	return true
}

// holding reports whether what is held must wait still. Once it need not, the caller sends it all.
func (t *thrift) holding(now time.Time) bool {
	if t.spare && now.Before(t.dueAt) && t.datagrams < spareDatagrams {
		return true
	}
	t.dueAt, t.datagrams = time.Time{}, 0
	return false
}

// chooseSpares runs each round on a leader. A follower that is out of step is
// neither counted on nor held back.
func (l *raftLog) chooseSpares() {
	var ranked [maxPeers]struct {
		*peer
		rank time.Duration
	}
	n := 0
	for _, p := range l.peers {
		if p.inStep && l.members.Votes(p.id) && n < len(ranked) {
			ranked[n].peer, ranked[n].rank = p, p.thrift.rank(l.now)
			n++
		}
		p.thrift.spare = false
	}
	for i, p := range ranked[:n] {
		quicker := 0
		for j, other := range ranked[:n] {
			if other.rank < p.rank || other.rank == p.rank && j < i {
				quicker++
			}
		}
		p.thrift.spare = quicker >= l.members.Voters()/2
	}
}
