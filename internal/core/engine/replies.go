package engine

import (
	"slices"
	"sync"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// replies is the answers that wait for a lane to send them. It needs no bound of its own, since
// each stems from a request or a read that was admitted under one.
type replies struct {
	mu      sync.Mutex
	queue   []reply
	token   wire.Vector
	sending []reply // the lane's own; it is swapped with queue
}

type reply struct {
	to     apply.Origin
	answer wire.Answer
}

// answer is how the applier replies, from any thread.
func (e *Engine) answer(to apply.Origin, a wire.Answer, token *wire.Vector) {
	if e.holdAnswer(to, &a, token) {
		return
	}
	lane := e.groups[to.Log].lane
	r := &lane.replies
	r.mu.Lock()
	r.queue = append(r.queue, reply{to, a})
	r.token.Merge(token)
	first := len(r.queue) == 1
	r.mu.Unlock()
	// With one lane, this runs either on it or in a job that wakes it when it ends.
	if first && len(e.seats) > 1 {
		lane.wake()
	}
}

// add queues an answer from the lane itself, which needs no waking.
func (r *replies) add(to apply.Origin, a wire.Answer) {
	a.Log = to.Log
	r.mu.Lock()
	r.queue = append(r.queue, reply{to, a})
	r.mu.Unlock()
}

// transmit sends the waiting answers, a client's consecutive ones in one datagram. A large answer
// goes to the outbox, and only a window of its fragments is sent.
func (l *seat) transmit() {
	l.outbox.servePulls(&l.replies, l.now)
	r := &l.replies
	r.mu.Lock()
	r.queue, r.sending = r.sending[:0], r.queue
	header := wire.Reply{Token: r.token}
	r.mu.Unlock()
	if len(r.sending) == 0 {
		return
	}
	header.Members = l.engine.members.Load().Version
	limit := wire.MaxDatagram(l.engine.cfg.MTU)
	var to apply.Origin
	l.head = l.head[:0]
	add := func(next apply.Origin, a *wire.Answer) {
		if len(l.head) > 0 && (next.Client != to.Client || next.Addr != to.Addr || next.Seal != to.Seal || len(l.head)+wire.MaxAnswerOverhead+len(a.Data) > limit) {
			l.sendToClient(to, wire.KindReply)
		}
		if len(l.head) == 0 {
			to, header.Client = next, next.Client
			l.head = header.Append(wire.Begin(l.head))
		}
		l.head = a.Append(l.head)
	}
	size := l.fragmentSize()
	for i := range r.sending {
		next, a := r.sending[i].to, &r.sending[i].answer
		if len(a.Data) <= size {
			add(next, a)
			continue
		}
		if a.Handle == 0 {
			l.outbox.keep(next.Client, a, l.now)
		}
		for data := range slices.Chunk(a.Data[:min(len(a.Data), size*wire.PullWindow)], size) {
			fragment := *a
			fragment.Data = data
			add(next, &fragment)
			a.Offset += len(data)
		}
	}
	l.sendToClient(to, wire.KindReply)
	clear(r.sending)
}

func (l *seat) fragmentSize() int {
	// The token takes only as much room as the cluster has logs.
	const perLog = (wire.MaxVectorSize - 1) / wire.MaxLogs
	cfg := &l.engine.cfg
	return wire.MaxDatagram(cfg.MTU) - wire.HeaderSize - wire.MaxReplyOverhead + (wire.MaxLogs-cfg.Logs)*perLog - wire.MaxAnswerOverhead
}

func (l *seat) sendToClient(to apply.Origin, kind wire.Kind) {
	if sealed := l.keys.ToClient(to.Seal, wire.Header{Kind: kind, Shard: l.engine.cfg.Shard, Log: to.Log, From: l.engine.cfg.Self}, l.head); sealed != nil {
		l.send(to.Log, to.Addr, sealed, nil)
	}
	l.head = l.head[:0]
}

// sendNotice tells a client its cookie and who leads, in at most limit bytes. A sender without a
// cookie may have forged its address, so it never gets more bytes than it sent.
func (l *seat) sendNotice(to apply.Origin, nonce uint64, limit int) {
	e := l.engine
	n := wire.Notice{
		Client: to.Client, Nonce: nonce, Cookie: l.cookies.For(to.Client, to.Addr),
		Leader: e.Leader(), Commit: e.groups[to.Log].commit.Load(), Members: e.Members(),
	}
	if e.Serving() {
		n.Leader = e.cfg.Self
	} else if n.Leader == e.cfg.Self {
		n.Leader = 0
	}
	if l.head = n.Append(wire.Begin(l.head)); len(l.head) > limit {
		n.Members = wire.Members{}
		l.head = n.Append(wire.Begin(l.head))
	}
	if len(l.head) <= limit {
		l.sendToClient(to, wire.KindNotice)
	}
}
