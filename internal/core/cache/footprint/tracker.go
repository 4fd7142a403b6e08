package footprint

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Past either limit a Tracker forgets its other sessions, and learns of them again by Resume.
const maxSessions, maxBytes = 1 << 14, 4 * wire.MaxBatch

// Tracker joins the pieces of one log's requests. It belongs to one thread, and its zero value is ready.
//
// A last piece looks like a whole request, and its earlier pieces may have gone to another leader. So
// the Tracker names a footprint only if it has followed the session, without a gap, from a point that it
// is sure of. It relies on a seq of a session always standing for the same piece.
type Tracker struct {
	sessions map[uint64]*session
	bytes    int
}

// Standing is how far the state machine has come with a session.
type Standing struct {
	// Seq is the last piece that it has taken. Size and Joined are those of a request that is not whole yet.
	Seq, Size uint64
	Joined    []byte
}

type session struct {
	// The pieces from first up to next have been followed.
	first, next uint64
	// size and joined are those of the request that continues at next.
	size   uint64
	joined []byte
	// large has the requests of several pieces, for as long as their last may be sent again.
	large []request
}

type request struct {
	last uint64
	Footprint
}

func (r *request) size() int { return 64 + r.Footprint.size() }

// Follow returns what may change if a piece executes, or reports that it cannot tell. The pieces must
// come in the order in which they will be logged.
func (t *Tracker) Follow(r *wire.Request) (f Footprint, known bool) {
	s := t.sessions[r.Session]
	if s == nil && r.Seq == 1 {
		s = t.start(r.Session, Standing{})
	}
	switch {
	case s == nil || r.Seq > s.next:
		return f, false
	case r.Seq == s.next:
		t.forgetAnswered(s, r.Acked)
		f = t.extend(s, r)
		t.shrink(r.Session)
		return f, true
	case r.More:
		return f, true
	case r.Seq < s.first:
		return f, false
	}
	if i := slices.IndexFunc(s.large, func(l request) bool { return l.last == r.Seq }); i >= 0 {
		return s.large[i].Footprint, true
	}
	return Of(r.Body), true
}

// Resume is Follow, given where the state machine stands. It cannot tell if the piece is ahead of that.
func (t *Tracker) Resume(r *wire.Request, at Standing) (f Footprint, known bool) {
	if r.Seq != at.Seq+1 {
		return f, r.Seq <= at.Seq // a repeat does not run again
	}
	t.start(r.Session, at)
	return t.Follow(r)
}

func (t *Tracker) start(id uint64, at Standing) *session {
	if t.sessions == nil {
		t.sessions = map[uint64]*session{}
	}
	if old := t.sessions[id]; old != nil {
		t.bytes -= old.bytes()
	}
	s := &session{first: at.Seq + 1, next: at.Seq + 1, size: at.Size, joined: at.Joined}
	t.sessions[id] = s
	t.bytes += s.bytes()
	return s
}

func (t *Tracker) extend(s *session, r *wire.Request) Footprint {
	if s.next++; s.size == 0 && !r.More {
		return Of(r.Body)
	}
	t.bytes -= len(s.joined)
	if s.size += uint64(len(r.Body)); s.size <= wire.MaxBatch {
		s.joined = append(s.joined, r.Body...)
	} else {
		s.joined = nil // it will be refused
	}
	if r.More {
		t.bytes += len(s.joined)
		return Footprint{}
	}
	whole := request{r.Seq, Of(s.joined)}
	s.large, s.size, s.joined = append(s.large, whole), 0, nil
	t.bytes += whole.size()
	return whole.Footprint
}

func (t *Tracker) forgetAnswered(s *session, acked uint64) {
	for len(s.large) > 0 && s.large[0].last <= acked {
		t.bytes -= s.large[0].size()
		s.first, s.large = s.large[0].last+1, slices.Delete(s.large, 0, 1)
	}
}

func (t *Tracker) shrink(keep uint64) {
	if len(t.sessions) <= maxSessions && t.bytes <= maxBytes {
		return
	}
	s := t.sessions[keep]
	s.first, s.large = s.next, nil
	t.sessions, t.bytes = map[uint64]*session{keep: s}, s.bytes()
}

func (s *session) bytes() int {
	n := len(s.joined)
	for i := range s.large {
		n += s.large[i].size()
	}
	return n
}
