package caller

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func (s *session) onAnswer(from uint16, a *wire.Answer) {
	if a.ID != s.id || a.Seq <= s.acked || a.Seq > s.sent {
		return
	}
	r := s.queue[s.find(a.Seq)]
	switch a.Status {
	case wire.StatusDone, wire.StatusInvalid, wire.StatusMoved:
		s.onExecuted(from, r, a)
	case wire.StatusWitnessFull:
		s.cluster.fullWitness, s.cluster.fullAt = uint16(a.Aux), s.now
		fallthrough
	case wire.StatusBusy:
		if a.Seq > s.executed && a.Seq < s.next {
			s.cluster.busyAt = s.now
			s.goBackOnNack(a.Seq, a.Seq)
			s.resumeAt, s.deadline = s.pause(s.roundTrip.mean, s.refusals), 0
			s.refusals++
		}
	case wire.StatusGap:
		// A leader that sees a gap on arrival names the missing seq. Those before it are on their
		// way, and need no resending.
		first := max(s.executed+1, a.Aux)
		if a.Seq > s.lastNack && a.Seq <= s.abandoned {
			s.lastNack = a.Seq
		} else if a.Seq > first && s.next > a.Seq {
			s.goBackOnNack(first, a.Seq)
		}
	case wire.StatusRewind:
		// Aux is past the first piece if a late answer has hidden an earlier rewind.
		if a.Aux >= s.queue[0].first && a.Aux <= s.acked {
			// The cluster is short of room for halves of requests: let others finish theirs.
			s.acked, s.executed = a.Aux-1, a.Aux-1
			s.goBack(a.Aux)
			s.resumeAt, s.deadline = s.pause(maxPause/4, 0), 0
		}
	case wire.StatusExpired:
		s.onExpired(a.Aux)
	case wire.StatusRetry:
		if r.assembly.begun() {
			r.assembly, r.refetched = assembly{}, false
			s.refetch(s.executed, false)
		}
	default: // not about a write, or about one replica only: the timer resends
	}
}

func (s *session) onExecuted(from uint16, r *request, a *wire.Answer) {
	if a.Seq > s.executed {
		s.advance(a.Seq)
	}
	switch {
	case a.Seq < r.last || r.answered:
	case a.Status == wire.StatusInvalid:
		r.answered, r.refusal = true, fmt.Errorf("%w: %s", ErrInvalid, a.Data)
	case a.Status == wire.StatusMoved:
		r.answered, r.refusal = true, errMoved
		s.dispatcher.learn(a.Data)
		if s != &s.control {
			s.draining, s.dispatcher.stale = true, true
		}
	case a.Handle != 0:
		isNew, pull := r.assembly.add(s.cluster.find(from), a, nil)
		if pull {
			s.pull(&r.assembly, s.log, s.id, r.last)
		}
		if isNew {
			s.deadline = 0
			r.answered, r.answer = r.assembly.whole(), r.assembly.data
		}
	case r == s.queue[0]:
		r.answered, r.answer = true, a.Data // completed below, while the packet is held
	default:
		r.answered, r.answer = true, bytes.Clone(a.Data)
	}

	for s.numbered > 0 && s.queue[0].answered {
		oldest := s.queue[0]
		s.acked, s.deadline = oldest.last, 0
		s.conclude(oldest)
		s.remove(0)
	}
	if s.numbered > 0 {
		s.acked = min(s.executed, s.queue[0].last-1)
		s.refetch(a.Seq-1, false)
	}
}

// conclude completes the calls of a request that has been answered, or has them routed again.
func (s *session) conclude(r *request) {
	if r.refusal != nil && errors.Is(r.refusal, errMoved) {
		s.dispatcher.takeBack(&r.callList, nil)
		return
	}
	s.complete(r.calls, r.answer, r.refusal)
}

// advance notes that the cluster has executed every seq up to one.
func (s *session) advance(seq uint64) {
	s.window.grow(int(seq-s.executed), int(s.next-1-s.executed))
	s.executed, s.next = seq, max(s.next, seq+1)
	if s.timed != 0 && s.timed <= seq {
		s.roundTrip.sample(s.now - s.timedAt)
		s.timed, s.backoff = 0, 0
	}
	s.refusals = 0
	// The timer runs on while an older answer is missing. Otherwise answers to new work would keep
	// resetting it, and that one would never be asked for again.
	if s.queue[0].last >= seq {
		s.deadline = 0
	}
	s.cluster.onProgress()
}

// onExpired moves to a new session, after the cluster has evicted the old one. No evicted session
// was active above the index floor.
//
// A request that had executed would have left the session active above r.known. So if floor is no
// higher, the request never ran, and it never will, since the old id is refused for good. Only
// such requests, and those not fully sent, are sent again. Any other might run twice, so it fails.
func (s *session) onExpired(floor uint64) {
	for i := 0; i < s.numbered; {
		switch r := s.queue[i]; {
		case r.answered:
			s.conclude(r)
		case r.fullySent && (floor > r.known || r.last <= s.executed):
			s.fail(r.calls, errSessionExpired, true)
		default:
			r.fullySent = false
			i++
			continue
		}
		s.remove(i)
	}
	s.sequence = sequence{next: 1}
	s.cluster.known[s.log] = max(s.cluster.known[s.log], floor)
}
