package grants

import (
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/reply"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// answerBytes keeps an answer within a datagram.
	answerBytes = 900
	// An answer is sent again until the next poll comes, since a holder that has been told to wait would
	// not miss it for long. The pause doubles each time.
	firstResend, maxResends = 5 * time.Millisecond, 6
)

// poll is a holder's latest OpRevocations. A holder has one under way at a time.
type poll struct {
	from reply.Origin
	id   uint64
	// renewing says that it wants a lease, which needs a quorum round that began after it came.
	renewing bool
	ticket   uint64
	cameAt   time.Time
	// parked says that it has been told to wait.
	parked bool
	// It has had so many answers, and is due another at answerAt.
	answers  int
	answerAt time.Time
}

func answerTo(id uint64, result wire.Result) wire.Answer {
	var results wire.ResultWriter
	results.Add(0, result)
	return wire.Answer{ID: id, Data: results.Bytes()}
}

// onPoll takes an OpRevocations, on log 0's lane.
func (t *table) onPoll(log Log, p poll, op *wire.Op, wait time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	h := t.holders.byClient[identityOf(&p.from)]
	if h != nil && h.subscription != wire.Subscription(op.ID) {
		h = nil
	}
	if h != nil && wire.Ask(op.Count) == wire.AskResign {
		t.holders.remove(h)
		t.announce()
		h = nil
	}
	if h == nil {
		log.Answer(p.from, answerTo(p.id, wire.Result{Outcome: wire.Missing}))
		return
	}
	if h.obey(op.Offset) && t.waiting.Load() > 0 {
		t.announce()
	}
	switch last := &h.poll; {
	case p.id > last.id:
		p.renewing, p.answerAt = wire.Ask(op.Count) == wire.AskRenew, p.cameAt.Add(min(wait, t.lease))
		h.poll, h.heardAt = p, p.cameAt
	case p.id == last.id && last.answers > 0:
		last.from, last.answers, last.answerAt = p.from, 1, p.cameAt
	case p.id == last.id:
		last.from, last.parked = p.from, false
	}
	t.untended.Store(true)
}

// tendHolders answers the polls that are due, and forgets holders that have long been silent.
func (t *table) tendHolders(log Log, now time.Time) (next time.Time) {
	var ticket uint64
	for h := range t.holders.in(t.holders.used) {
		forgetAt := h.heardAt.Add(idleLeases * t.lease)
		if forgetAt.Before(h.until) {
			forgetAt = h.until
		}
		if !now.Before(forgetAt) {
			t.holders.remove(h)
			continue
		}
		if p := &h.poll; p.renewing && p.ticket == 0 {
			if ticket == 0 {
				ticket = log.Confirm()
			}
			p.ticket = ticket
		}
		next = sooner(next, sooner(forgetAt, t.tendPoll(log, h, now)))
	}
	return next
}

func (t *table) tendPoll(log Log, h *holder, now time.Time) (next time.Time) {
	p := &h.poll
	switch {
	case p.id == 0 || p.answers > maxResends:
		return next
	case p.renewing && log.Confirmed() < p.ticket:
		t.untended.Store(true) // the quorum's answers bring the round
		return next
	case p.renewing && !now.After(p.cameAt):
		return now
	case !p.renewing && now.Before(p.answerAt) && (p.answers > 0 || len(h.queue) == 0):
		if p.answers == 0 && !p.parked {
			p.parked = true
			log.Answer(p.from, wire.Answer{Status: wire.StatusParked, ID: p.id})
		}
		return p.answerAt
	}
	revocations := h.pending()
	if p.renewing && revocations.Through == h.revoked {
		revocations.Lease, h.until = t.lease, now.Add(t.lease)
	}
	log.Answer(p.from, answerTo(p.id, wire.Result{Outcome: wire.Found, Data: revocations.Append(nil)}))
	p.renewing, p.answerAt = false, now.Add(firstResend<<p.answers)
	p.answers++
	return p.answerAt
}

// pending returns as many of the oldest revocations as one answer holds.
func (h *holder) pending() wire.Revocations {
	revocations, room := wire.Revocations{Through: h.obeyed}, answerBytes
	for _, r := range h.queue {
		const bucketBytes, framing = 3, 4
		if r.keys == nil {
			room -= bucketBytes
		} else {
			room -= len(r.keys.From) + len(r.keys.To) + framing
		}
		switch {
		case room < 0:
			return revocations
		case r.keys == nil:
			revocations.Buckets = append(revocations.Buckets, r.bucket)
		default:
			revocations.Ranges = append(revocations.Ranges, *r.keys)
		}
		revocations.Through = r.number
	}
	return revocations
}
