package engine

import (
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	maxKept      = 4096
	maxKeptBytes = 64 << 20
	keptFor      = 2 * time.Second

	// A round serves pullsPerRound pulls, so that a reader that asks for megabytes does not
	// hold up the lane's writes. It also serves one in backlogShare of those that wait, or
	// long rounds would starve a crowd of readers.
	pullsPerRound, backlogShare = 4, 16
	// maxPulls bounds the pulls that wait. More are dropped, and their clients ask for less.
	maxPulls = 512
)

// outbox keeps the answers that are larger than a datagram. Only their first fragments
// are sent unasked, and the client pulls the rest at its own pace. When the outbox is
// full, the answer that was pulled longest ago goes, and its client asks again.
// It belongs to one lane.
type outbox struct {
	answers    []kept // least recently pulled first
	bytes      int
	lastHandle uint64
	pulls      []waitingPull
}

type kept struct {
	client uint64
	answer wire.Answer
	at     time.Time
}

// waitingPull is a client's request for more of an answer.
type waitingPull struct {
	wire.Pull
	from apply.Origin
}

// keep stores an answer, and sets the handle by which its client will pull it.
func (o *outbox) keep(client uint64, a *wire.Answer, now time.Time) {
	if o.lastHandle == 0 {
		// A random start keeps a client from joining fragments of another replica or run.
		o.lastHandle = wire.Random() >> 24
	}
	o.lastHandle++
	a.Handle, a.Total = o.lastHandle, len(a.Data)
	o.answers, o.bytes = append(o.answers, kept{client, *a, now}), o.bytes+a.Total
	for len(o.answers) > maxKept || o.bytes > maxKeptBytes {
		o.dropOldest()
	}
}

// onPull queues a client's pull, and takes the receipts that come with it.
func (o *outbox) onPull(from apply.Origin, body []byte, now time.Time) error {
	pull, err := wire.ParsePull(body)
	if err != nil {
		return err
	}
	if a, ok := o.find(from.Client, pull.Handle, now); ok && pull.Offset >= a.Total {
		return wire.ErrMalformed
	}
	var handles [wire.MaxReceipts]uint64
	for _, handle := range wire.ParseReceipts(handles[:0], body) {
		o.receipt(from.Client, handle)
	}
	if len(o.pulls) < maxPulls {
		o.pulls = append(o.pulls, waitingPull{pull, from})
	}
	return nil
}

func (o *outbox) hasPulls() bool { return len(o.pulls) > 0 }

// servePulls answers this round's share of the pulls. The replies point into the kept
// answers, so they must be sent before the next onPull, whose receipts recycle that memory.
func (o *outbox) servePulls(to *replies, now time.Time) {
	n := min(len(o.pulls), pullsPerRound+len(o.pulls)/backlogShare)
	for _, pull := range o.pulls[:n] {
		a, ok := o.find(pull.from.Client, pull.Handle, now)
		if ok && pull.Offset < a.Total {
			a.Offset, a.Data = pull.Offset, a.Data[pull.Offset:]
		} else {
			a = wire.Answer{Status: wire.StatusRetry, ID: pull.ID, Seq: pull.Seq}
		}
		to.add(pull.from, a)
	}
	o.pulls = append(o.pulls[:0], o.pulls[n:]...)
}

func (o *outbox) dropOldest() {
	o.bytes -= o.answers[0].answer.Total
	o.answers[0], o.answers = kept{}, o.answers[1:]
}

func (o *outbox) index(client, handle uint64) int {
	for i := len(o.answers) - 1; i >= 0; i-- {
		if k := &o.answers[i]; k.answer.Handle == handle && k.client == client {
			return i
		}
	}
	return -1
}

// find returns a kept answer, and makes it the last to be dropped.
func (o *outbox) find(client, handle uint64, now time.Time) (wire.Answer, bool) {
	i := o.index(client, handle)
	if i < 0 {
		return wire.Answer{}, false
	}
	k := o.answers[i]
	k.at = now
	o.answers = append(slices.Delete(o.answers, i, i+1), k)
	return k.answer, true
}

// receipt drops the answer to a query and recycles its memory. The answer to a
// write is left alone, because its session keeps the same bytes for a repeat.
func (o *outbox) receipt(client, handle uint64) {
	if i := o.index(client, handle); i >= 0 && o.answers[i].answer.Seq == 0 {
		a := &o.answers[i].answer
		o.bytes -= a.Total
		state.Recycle(a.Data)
		o.answers = slices.Delete(o.answers, i, i+1)
	}
}

// expire drops the answers that nobody has pulled lately.
func (o *outbox) expire(now time.Time) {
	for len(o.answers) > 0 && now.Sub(o.answers[0].at) > keptFor {
		o.dropOldest()
	}
	if invariant.Thorough() {
		o.check()
	}
}

func (o *outbox) check() {
	bytes := 0
	for i := range o.answers {
		bytes += len(o.answers[i].answer.Data)
	}
	if bytes != o.bytes {
		invariant.Failf("the outbox holds %d bytes, but counts %d", bytes, o.bytes)
	}
}
