package readindex

import (
	"net/netip"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// maxQuestions bounds those that wait for a quorum or for execution. A follower asks again.
const maxQuestions = 256

// Question is a follower's, with the commit index and the leadership's epoch when it came.
type Question struct {
	From uint16
	Addr netip.AddrPort
	wire.ReadIndex
	Epoch uint64

	ticket uint64
}

// Quorum is the part of consensus.Log that confirms a leader.
type Quorum interface {
	Confirm() (ticket uint64)
	Confirmed() uint64
}

// Leader is the questions that one log's leader has yet to answer.
type Leader struct{ questions []Question }

// Add takes a question, unless there are too many.
func (l *Leader) Add(q Question) {
	if len(l.questions) < maxQuestions {
		l.questions = append(l.questions, q)
	}
}

// Confirm starts a quorum round for the new questions.
func (l *Leader) Confirm(quorum Quorum) {
	var ticket uint64
	for i := len(l.questions) - 1; i >= 0 && l.questions[i].ticket == 0; i-- {
		if ticket == 0 {
			ticket = quorum.Confirm()
		}
		l.questions[i].ticket = ticket
	}
}

// Idle reports whether there is no question.
func (l *Leader) Idle() bool { return len(l.questions) == 0 }

// Answer hands on the questions that may be answered, and drops those of another epoch than the present one,
// which must have been read after executed. It reports whether one waits only for execution.
func (l *Leader) Answer(quorum Quorum, executed, epoch uint64, send func(*Question)) (executing bool) {
	n := 0
	for ; n < len(l.questions); n++ {
		q := &l.questions[n]
		if q.Epoch != epoch {
			continue
		}
		confirmed := q.ticket != 0 && q.ticket <= quorum.Confirmed()
		if executing = confirmed && q.Index > executed; !confirmed || executing {
			break
		}
		send(q)
	}
	l.questions = slices.Delete(l.questions, 0, n)
	return executing
}
