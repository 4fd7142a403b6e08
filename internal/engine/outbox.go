package engine

import (
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/state"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// outbox keeps large answers while their clients pull them. When it is full the
// one that was pulled longest ago goes, and its client asks again.
type outbox struct {
	answers []kept // least recently pulled first
	bytes   int
	handles uint64
}

type kept struct {
	client uint64
	answer wire.Answer
	at     time.Time
}

const (
	maxKept      = 4096
	maxKeptBytes = 64 << 20
	keptFor      = 2 * time.Second
)

// keep gives a its handle.
func (o *outbox) keep(client uint64, a *wire.Answer, now time.Time) {
	if o.handles == 0 {
		o.handles = wire.Random() >> 24 // apart from those of other replicas and runs
	}
	o.handles++
	a.Handle, a.Total = o.handles, len(a.Data)
	o.answers, o.bytes = append(o.answers, kept{client, *a, now}), o.bytes+a.Total
	for len(o.answers) > maxKept || o.bytes > maxKeptBytes {
		o.dropOldest()
	}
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

// receipt forgets the answer to a query. That to a write belongs to its session.
func (o *outbox) receipt(client, handle uint64) {
	if i := o.index(client, handle); i >= 0 && o.answers[i].answer.Seq == 0 {
		a := &o.answers[i].answer
		o.bytes -= a.Total
		state.Recycle(a.Data)
		o.answers = slices.Delete(o.answers, i, i+1)
	}
}

func (o *outbox) expire(now time.Time) {
	for len(o.answers) > 0 && now.Sub(o.answers[0].at) > keptFor {
		o.dropOldest()
	}
}
