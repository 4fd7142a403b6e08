package caller

import (
	"fmt"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// vanishAfter is how long a shard that serves nothing may be silent before it is taken to be deleted.
const vanishAfter = 10 * time.Second

var errVanished = fmt.Errorf("%w: the shard was merged into another before an answer got through", ErrUnavailable)

// shard is all that the Caller has for one shard. A cluster that was never split has only shard 0.
type shard struct {
	*Caller
	shardID uint16
	logs    int

	cluster cluster
	router  router
	// sessions has one for each log. control is for calls that name the shard, and for transactions'
	// steps. Those must not queue behind a write that waits for one of their locks.
	sessions []session
	control  session
	// Reads that any replica can serve do not queue behind those that need a leader.
	leaderReads, anyReplicaReads reader

	// All the writes in sessions were routed by this generation, in which it served this range.
	generation uint32
	served     wire.Range
	// draining says that the generation is over. What was sent is waited for, and the rest is handed back.
	draining bool
	// listed says that it is among the dispatcher's active shards, since activeAt.
	listed   bool
	activeAt moment

	causality
}

func (c *Caller) newShard(id uint16, members wire.Members) *shard {
	sh := &shard{Caller: c, shardID: id, logs: 1}
	if id == 0 {
		sh.logs = c.cfg.Logs
	}
	sh.cluster.shard, sh.router.shard = sh, sh
	sh.cluster.adopt(members)
	for log := range sh.logs {
		sh.sessions = append(sh.sessions, newSession(sh, log))
	}
	sh.control = newSession(sh, 0)
	sh.leaderReads, sh.anyReplicaReads = newReader(sh), newReader(sh)
	return sh
}

// take queues a call that has been routed here.
func (sh *shard) take(k *call, ops []byte, options *ReadOptions) {
	if k.mask = k.Mask; sh.shardID != 0 {
		k.mask = 1
	}
	switch {
	case k.read:
		k.Bulky = k.Bulky || k.At.named
		sh.readerFor(options.Consistency).add(k, ops, *options)
	case k.At.named:
		k.Ordered = false
		sh.control.add(k, ops, k.mask)
	case !sh.router.place(k, ops):
		sh.router.backlog.add(k, ops)
	}
	if !sh.listed {
		sh.listed, sh.activeAt, sh.dispatcher.active = true, sh.now, append(sh.dispatcher.active, sh)
	}
}

func (sh *shard) eachSession(visit func(*session)) {
	for i := range sh.sessions {
		visit(&sh.sessions[i])
	}
	visit(&sh.control)
}

// writing reports whether any write that was routed by key is outstanding.
func (sh *shard) writing() bool {
	for i := range sh.sessions {
		if len(sh.sessions[i].queue) > 0 {
			return true
		}
	}
	return len(sh.router.backlog.calls) > 0
}

// working reports whether anything is outstanding but parked reads.
func (sh *shard) working() bool {
	return sh.writing() || len(sh.control.queue) > 0 || sh.leaderReads.working() || sh.anyReplicaReads.working()
}

func (sh *shard) idle() bool {
	return !sh.working() && len(sh.leaderReads.active) == 0 && len(sh.anyReplicaReads.active) == 0
}

func (sh *shard) onReply(h *wire.Header, body []byte) (answers int) {
	from, d := h.From, wire.NewDecoder(body)
	reply := d.Reply()
	if d.Err() != nil || reply.Client != sh.sealer.Sender() {
		return 0
	}
	// The token is merged before any handler runs, so that a handler's next read sees what it was just told.
	sh.observe(&reply.Token)
	sh.cluster.onReply(h, &reply)
	for ; d.Len() > 0; answers++ {
		a := d.Answer()
		if d.Err() != nil || a.Log >= sh.logs {
			return answers
		}
		if a.Status == wire.StatusDone && a.Aux != 0 {
			sh.observeTime(a.Aux)
		}
		if a.Status == wire.StatusInvalid && string(a.Data) == wire.Unrouted {
			a.Status, a.Data = wire.StatusMoved, nil
		}
		switch {
		case a.Seq == 0:
			sh.leaderReads.onAnswer(from, &a)
			sh.anyReplicaReads.onAnswer(from, &a)
		case a.ID == sh.control.id:
			sh.control.onAnswer(from, &a)
		default:
			sh.sessions[a.Log].onAnswer(from, &a)
		}
	}
	return answers
}

func (sh *shard) sendDue() (next moment) {
	if sh.draining {
		sh.drain()
	}
	sh.router.route()
	next = min(sh.leaderReads.send(), sh.anyReplicaReads.send(), sh.control.send())
	for i := range sh.sessions {
		next = min(next, sh.sessions[i].send())
	}
	if next = min(next, sh.cluster.send()); sh.router.freed {
		return sh.now
	}
	return next
}

// drain hands back the writes that have not been sent. Those that have will each be executed or
// refused as moved, and until then no later write may go to the range's new owners.
func (sh *shard) drain() {
	sh.dispatcher.takeBack(&sh.router.backlog, nil)
	sh.router.backlog.reset()
	sh.router.blocked = 0
	for i := range sh.sessions {
		for s := &sh.sessions[i]; len(s.queue) > s.numbered; s.remove(len(s.queue) - 1) {
			sh.dispatcher.takeBack(&s.queue[len(s.queue)-1].callList, nil)
		}
	}
	if !sh.writing() {
		sh.draining, sh.dispatcher.stale = false, true
	}
}

// vanished reports whether the shard seems to be deleted. What was sent to it can no longer run, but may have.
func (sh *shard) vanished() bool {
	heard := func(p *peer) bool { return sh.now-p.heardAt < vanishAfter }
	if sh.shardID == 0 || sh.now-sh.activeAt < vanishAfter || slices.ContainsFunc(sh.cluster.peers, heard) {
		return false
	}
	return !sh.dispatcher.serves(sh.dispatcher.table.Shard(sh.shardID))
}

// sweepCalls fails the calls that were cancelled or, given a cause, all of them.
func (sh *shard) sweepCalls(cause error) {
	readCause := cause
	if cause == nil && sh.vanished() {
		sh.drain()
		cause, readCause = errVanished, ErrNoSnapshot
		defer sh.eachSession((*session).abandon)
	}
	sh.fail(sh.router.backlog.calls, cause, false)
	sh.router.freed = len(sh.router.backlog.calls) > 0
	sh.eachSession(func(s *session) { s.sweep(cause) })
	sh.leaderReads.sweep(readCause)
	sh.anyReplicaReads.sweep(readCause)
}

// check verifies the counts that the sessions and readers keep about their queues.
func (sh *shard) check() {
	sh.eachSession((*session).check)
	sh.leaderReads.check()
	sh.anyReplicaReads.check()
}

// begin starts a datagram to a replica, with the cookie that it gave this client.
func (sh *shard) begin(to *peer, log int) []byte {
	return wire.AppendCookie(wire.Begin(sh.datagram), to.cookieFor(log))
}

func (sh *shard) post(to *peer, kind wire.Kind, log int, datagram []byte) {
	sh.postAt(to, wire.QueueOf(sh.shardID, log, sh.cfg.Logs), wire.Header{Kind: kind, Shard: sh.shardID, Log: log, To: to.ID}, datagram)
}
