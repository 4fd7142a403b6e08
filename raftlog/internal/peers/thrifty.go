package peers

import "time"

// In disk mode a leader is thrifty: it sends at once only to the quickest followers that make
// a quorum. The others are spare, and get their messages in bulk a moment later, so that
// they wake and sync once for many entries. With a ring there is no sync to save, and it
// is better to send to all and take the first answers.

const (
	// spareDelay is the longest that a message for a spare follower is held. So it is
	// also the most that a commit can lose when a quick follower fails unannounced.
	spareDelay = 2 * time.Millisecond
	// spareDatagrams end the wait early. Holding more would use up the follower's window.
	spareDatagrams = MinDatagrams / 8
	// lagMargin keeps noise from changing which follower is spare.
	lagMargin = 200 * time.Microsecond
)

// thrift is a leader's timing of one follower.
type thrift struct {
	spare bool
	// dueAt is when what is held must go, or zero if nothing is.
	dueAt     time.Time
	datagrams int

	appends, heartbeats stopwatch
}

// stopwatch times one exchange at a time, and keeps a moving average.
type stopwatch struct {
	startedAt time.Time
	// mark is the index that the answer must reach.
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

// hold reports whether a message must wait because the follower is spare, and if so counts its datagrams.
func (t *thrift) hold(now time.Time, datagrams int) bool {
	if !t.spare {
		return false
	}
	if t.dueAt.IsZero() {
		// The time is a multiple of spareDelay, so that all logs wake the follower together.
		t.dueAt = now.Add(spareDelay - time.Duration(now.UnixNano())%spareDelay)
	}
	t.datagrams += datagrams
	return true
}

// StartFlush reports whether the peer's queue may be sent now. If so, the caller sends all that it can.
func (p *Peer) StartFlush(now time.Time) bool {
	t := &p.thrift
	if t.spare && now.Before(t.dueAt) && t.datagrams < spareDatagrams {
		return false
	}
	t.dueAt, t.datagrams = time.Time{}, 0
	return true
}

// SentEntry starts to time the follower's acknowledgement.
func (p *Peer) SentEntry(now time.Time, index uint64) { p.thrift.appends.start(now, index) }

// SentHeartbeat starts to time the follower's answer.
func (p *Peer) SentHeartbeat(now time.Time) { p.thrift.heartbeats.start(now, 0) }

// OnHeartbeatAnswer ends that timing.
func (p *Peer) OnHeartbeatAnswer(now time.Time) { p.thrift.heartbeats.stop(now, 0) }

// ChooseSpares decides which followers are spare in this round. One that does not
// keep up is neither counted on nor held back.
func (s *Set) ChooseSpares(now time.Time) {
	var ranked [maxPeers]struct {
		*Peer
		rank time.Duration
	}
	n := 0
	for _, p := range s.list {
		if p.keepsUp && p.votes && n < len(ranked) {
			ranked[n].Peer, ranked[n].rank = p, p.thrift.rank(now)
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
		p.thrift.spare = quicker >= s.members.Voters()/2
	}
}
