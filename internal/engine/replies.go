package engine

import (
	"slices"
	"sync"

	"github.com/eyewall-io/eyewall/internal/apply"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// replies is the answers that wait for a lane to send them. Each stems from a
// request or read that was admitted under some bound.
type replies struct {
	mu      sync.Mutex
	queue   []reply
	token   wire.Vector
	sending []reply
}

type reply struct {
	to     apply.Origin
	answer wire.Answer
}

// answer is how the applier replies, from any thread.
func (e *Engine) answer(to apply.Origin, a wire.Answer, token *wire.Vector) {
	lane := e.groups[to.Log].lane
	r := &lane.replies
	r.mu.Lock()
	r.queue = append(r.queue, reply{to, a})
	r.token.Merge(token)
	first := len(r.queue) == 1
	r.mu.Unlock()
	// A lone lane either is the caller, or is woken by the job that is.
	if first && len(e.lanes) > 1 {
		lane.port.Wake()
	}
}

// reply is how the lane itself does.
func (l *Lane) reply(to apply.Origin, a wire.Answer) {
	a.Log = to.Log
	l.replies.mu.Lock()
	l.replies.queue = append(l.replies.queue, reply{to, a})
	l.replies.mu.Unlock()
}

// transmit sends the waiting answers, a client's consecutive ones in one datagram.
func (l *Lane) transmit() {
	l.servePulls()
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
		if len(l.head) > 0 && (next.Client != to.Client || next.Addr != to.Addr || len(l.head)+wire.MaxAnswerOverhead+len(a.Data) > limit) {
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
	l.port.Flush()
}

func (l *Lane) fragmentSize() int {
	// The token takes only as much room as the cluster has logs.
	const perLog = (wire.MaxVectorSize - 1) / wire.MaxLogs
	cfg := &l.engine.cfg
	return wire.MaxDatagram(cfg.MTU) - wire.HeaderSize - wire.MaxReplyOverhead + (wire.MaxLogs-cfg.Logs)*perLog - wire.MaxAnswerOverhead
}

func (l *Lane) sendToClient(to apply.Origin, kind wire.Kind) {
	l.toClients.Seal(wire.Header{Kind: kind, Log: to.Log, From: l.engine.cfg.Self}, l.head, nil)
	l.send(to.Log, to.Addr, l.head, nil)
	l.head = l.head[:0]
}

// notify tells a client its cookie and who leads, in at most limit bytes.
func (l *Lane) notify(to apply.Origin, nonce uint64, limit int) {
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
