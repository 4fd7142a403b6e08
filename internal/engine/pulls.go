package engine

import (
	"github.com/eyewall-io/eyewall/internal/apply"
	"github.com/eyewall-io/eyewall/internal/wire"
)

const (
	// pullsPerRound keeps a reader that asks for megabytes from holding up the lane's writes.
	// A crowd of readers gets a share of its queue besides, or long rounds would starve it.
	pullsPerRound, crowdShare = 4, 16
	// maxPulls bounds those that wait. More are dropped, and their clients ask for less.
	maxPulls = 512
)

// waitingPull is a client's request for more of an answer in the outbox.
type waitingPull struct {
	wire.Pull
	from apply.Origin
}

func (l *Lane) onPull(from apply.Origin, body []byte) error {
	pull, err := wire.ParsePull(body)
	if err != nil {
		return err
	}
	if a, ok := l.outbox.find(from.Client, pull.Handle, l.now); ok && pull.Offset >= a.Total {
		return wire.ErrMalformed
	}
	var handles [wire.MaxReceipts]uint64
	for _, handle := range wire.ParseReceipts(handles[:0], body) {
		l.outbox.receipt(from.Client, handle)
	}
	if len(l.pulls) < maxPulls {
		l.pulls = append(l.pulls, waitingPull{pull, from})
	}
	return nil
}

// servePulls queues this round's share of fragments. They point into the outbox,
// so they must be sent before the next receipt is taken.
func (l *Lane) servePulls() {
	n := min(len(l.pulls), pullsPerRound+len(l.pulls)/crowdShare)
	for _, pull := range l.pulls[:n] {
		a, ok := l.outbox.find(pull.from.Client, pull.Handle, l.now)
		if ok && pull.Offset < a.Total {
			a.Offset, a.Data = pull.Offset, a.Data[pull.Offset:]
		} else {
			a = wire.Answer{Status: wire.StatusRetry, ID: pull.ID, Seq: pull.Seq}
		}
		l.reply(pull.from, a)
	}
	l.pulls = append(l.pulls[:0], l.pulls[n:]...)
}
