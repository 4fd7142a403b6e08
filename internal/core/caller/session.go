package caller

import (
	"slices"
	"sort"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// request is calls that execute together. It goes in one datagram, or in several as pieces.
type request struct {
	callList
	// size estimates the length of body, which is set when the request gets its seqs.
	size int
	body []byte
	// joinable says that some calls may be joined, in packed.
	joinable bool
	packed   []byte
	// mask is the logs that it touches, and holds those that it holds for the router.
	mask, holds wire.Mask
	gang, bulky bool

	// Its pieces have the seqs from first to last.
	first, last uint64
	// Each but the last has pieceSize bytes. The last has a route if routed is set.
	pieceSize int
	routed    bool
	route     wire.Route
	// fullySent says that the last piece has been sent, so the request may execute whatever the
	// client does next. known is an index that the log had reached before that.
	fullySent bool
	known     uint64
	// partial says that it was sent with room to spare. See maxPartial.
	partial bool

	answered, refetched bool
	answer              []byte
	refusal             error
	assembly            assembly
}

// sequence is the state that a session loses when it takes a new id. Each datagram
// of a session has a sequence number, its seq, and the cluster executes them in order.
type sequence struct {
	id, birth uint64
	// The client has every answer up to acked. The cluster has executed up to executed.
	acked, executed uint64
	// next is the seq to send, sent the highest ever sent, and assigned the highest given out.
	next, sent, assigned uint64
	// After one loss the cluster refuses every later seq in flight, up to abandoned, in rising
	// order. So a refusal above lastNack is due to the same loss, and must not make the session go
	// back again.
	lastNack, abandoned uint64
	// timed is the seq whose round trip is being measured.
	timed uint64
	// The first numbered requests of the queue have seqs, and partial of them had room left.
	numbered, partial int
	deadline          moment
}

// session sends the writes of one log in order, and goes back to the first that is lost.
type session struct {
	*shard
	sequence
	log int
	// queue is the requests that are not complete, oldest first. It is a part of array.
	queue, array []*request
	// gangs counts the requests that hold an ordered call to several logs.
	gangs int

	window                     window
	roundTrip                  roundTrip
	timedAt, resumeAt, helloAt moment
	backoff, refusals          int
}

func newSession(sh *shard, log int) session {
	return session{shard: sh, log: log, window: newWindow(), sequence: sequence{next: 1}}
}

// maxBody is the size of a new request's pieces.
func (s *session) maxBody() int {
	if s.dispatcher.sharded {
		return wire.MaxBody(s.cfg.MTU) - wire.RouteSize
	}
	return wire.MaxBody(s.cfg.MTU)
}

// maxUnacked bounds the results that the cluster must keep for a session.
const maxUnacked = 2 * maxWindow

// maxPackedBytes is the size up to which calls share a request of several datagrams.
const maxPackedBytes = 32 << 10

// openFor returns the unsent request that has room for k, if any, and how much k takes.
func (s *session) openFor(k *call, ops []byte) (r *request, cost int) {
	if len(s.queue) == s.numbered || s.cfg.Unpacked || k.Alone {
		return nil, 0
	}
	r = s.queue[len(s.queue)-1]
	room := s.maxBody()
	// A large call would leave much of its datagram empty, and a stream stores each
	// request's records as one value. Other calls are answered sooner if they stay apart.
	if (k.Joinable || k.size > room/4) && !(r.mask | k.mask).Several() && !k.Bulky {
		room = max(room, maxPackedBytes)
	}
	if cost = r.cost(k, ops); r.size+cost > room || r.bulky {
		return nil, 0
	}
	return r, cost
}

func (s *session) add(k *call, ops []byte, mask wire.Mask) {
	r, cost := s.openFor(k, ops)
	if r == nil {
		r = s.newRequest()
		r.mask, cost = 1<<s.log, r.cost(k, ops)
		s.enqueue(r)
	}
	r.add(k, ops)
	r.size, r.joinable = r.size+cost, r.joinable || k.Joinable
	r.mask |= mask
	r.bulky = r.bulky || k.Bulky || k.Alone
	if !k.Ordered {
		return
	}
	if more := mask &^ r.holds; more != 0 {
		r.holds |= more
		s.router.hold(more, s.log)
	}
	if mask.Several() && !r.gang {
		r.gang = true
		s.gangs++
	}
}

// enqueue moves a queue that has slid to the end of its array back to the start.
func (s *session) enqueue(r *request) {
	if n := len(s.queue); n == cap(s.queue) {
		if len(s.array) < 2*n+1 {
			s.array = make([]*request, 4*n+1)
		}
		copy(s.array, s.queue)
		clear(s.array[n:])
		s.queue = s.array[:n]
	}
	s.queue = append(s.queue, r)
}

func (c *Caller) newRequest() *request {
	n := len(c.spareRequests)
	if n == 0 {
		return &request{}
	}
	r := c.spareRequests[n-1]
	c.spareRequests, c.spareBytes = c.spareRequests[:n-1], c.spareBytes-r.footprint()
	return r
}

// maxSpareBytes bounds the buffers of finished requests that are kept for the next.
const maxSpareBytes = 8 << 20

func (r *request) footprint() int { return cap(r.ops) + cap(r.packed) }

// remove takes a request, whose calls are all complete, out of the queue.
func (s *session) remove(i int) {
	r := s.queue[i]
	if i == 0 && len(s.queue) > 1 {
		s.queue[0], s.queue = nil, s.queue[1:]
	} else {
		s.queue = slices.Delete(s.queue, i, i+1)
	}
	if i < s.numbered {
		s.numbered--
		if r.partial {
			s.partial--
		}
	}
	if r.gang {
		s.gangs--
	}
	s.router.letGo(r.holds)
	if size := r.footprint(); size <= keepBytes && len(s.spareRequests) < 4*maxWindow && s.spareBytes+size <= maxSpareBytes {
		s.spareBytes += size
		r.reset()
		*r = request{callList: r.callList, packed: r.packed}
		s.spareRequests = append(s.spareRequests, r)
	}
}

func (s *session) check() {
	if s.acked > s.executed || s.executed >= s.next || s.next > s.assigned+1 || s.sent > s.assigned {
		invariant.Failf("the seqs of log %d's session are out of order: %+v", s.log, s.sequence)
	}
	for i := 1; i < s.numbered; i++ {
		invariant.Assert(s.queue[i].first == s.queue[i-1].last+1, "a session's requests have consecutive seqs")
	}
}

// find returns the place in the queue of the request with a seq above acked.
func (s *session) find(seq uint64) int {
	return sort.Search(s.numbered, func(i int) bool { return s.queue[i].last >= seq })
}

func (s *session) send() (next moment) {
	if len(s.queue) == 0 {
		return never
	}
	if s.cluster.leader == nil {
		s.cluster.seekLeader(s.log)
		return never
	}
	if s.deadline != 0 && s.now >= s.deadline {
		s.onTimeout()
	}
	next = s.resumeAt
	if s.now >= s.resumeAt {
		next = s.fillWindow()
	}
	if s.deadline == 0 && s.next > s.acked+1 {
		s.deadline = s.now + s.roundTrip.timeout(s.backoff)
	}
	if s.deadline != 0 {
		next = min(next, s.deadline)
	}
	return next
}

func (s *session) fillWindow() (next moment) {
	for i := s.find(s.next); i < len(s.queue) && s.next <= min(s.executed+uint64(s.window.size), s.acked+maxUnacked); {
		r := s.queue[i]
		if i == s.numbered {
			partial := i == len(s.queue)-1 && r.size < wire.MaxBody(s.cfg.MTU)*3/4 && !s.cfg.Unpacked
			switch {
			case !s.cluster.fresh(s.log):
				return s.refresh()
			case s.convoy.leavesAt != 0 && s != &s.control:
				return s.convoy.leavesAt
			case partial && (s.partial >= maxPartial || s.partial > 0 && s.grouping()):
				return never
			case !s.prune(&r.callList, nil):
				s.remove(i)
				continue
			}
			s.number(r, partial)
		}
		if s.next > s.sent {
			if s.sent = s.next; s.timed == 0 {
				s.timed, s.timedAt = s.next, s.now
			}
		}
		s.sendPiece(r, s.next)
		if s.next++; s.next > r.last {
			i++
		}
	}
	return never
}

// refresh asks the leader how far the log has come.
func (s *session) refresh() (next moment) {
	if s.now >= s.helloAt {
		if s.helloAt != 0 {
			s.cluster.seekLeader(s.log)
			s.backoff++
		}
		s.cluster.hello(s.cluster.leader, s.log)
		s.helloAt = s.now + s.roundTrip.timeout(s.backoff)
	}
	return s.helloAt
}

// number gives a request its seqs. Its body cannot change after that, since a resent piece must
// equal the first.
func (s *session) number(r *request, partial bool) {
	if s.id == 0 {
		s.id, s.birth = s.cfg.Marks.NewSession(), s.cluster.known[s.log]
	}
	size := s.maxBody()
	r.pieceSize, r.routed, r.route = size, s.dispatcher.sharded, wire.Route{After: s.view.time.Load()}
	if s != &s.control {
		r.route.Generation = s.generation
	}
	s.records = r.pack(s.records)
	r.first = s.assigned + 1
	r.last = s.assigned + uint64(max((len(r.body)+size-1)/size, 1))
	s.assigned, s.helloAt = r.last, 0
	s.numbered++
	if r.partial = partial; partial {
		s.partial++
	}
}

func (s *session) sendPiece(r *request, seq uint64) {
	size := r.pieceSize
	body := r.body[int(seq-r.first)*size:]
	piece := wire.Request{More: seq < r.last, Session: s.id, Birth: s.birth, Seq: seq, Acked: s.acked, Body: body[:min(size, len(body))]}
	if !piece.More {
		if piece.Routed, piece.Route = r.routed, r.route; r.mask.Several() {
			piece.Mask = r.mask
		}
		if !r.fullySent {
			r.fullySent, r.known = true, s.cluster.known[s.log]
		}
	}
	s.post(s.cluster.leader, wire.KindWrite, s.log, piece.Append(s.begin(s.cluster.leader, s.log)))
}

// onTimeout resends only the oldest and the newest piece in flight, and leaves the window's size
// alone. Most often the cluster is merely late. If anything between the two is lost, the answer to
// the newest reports the gap.
func (s *session) onTimeout() {
	s.paths.onTimeout(s.cluster.leader)
	s.cluster.seekLeader(s.log)
	s.deadline, s.timed, s.abandoned = 0, 0, 0
	s.backoff++
	s.refetch(s.executed, true)
	oldest, newest := s.executed+1, s.next-1
	if newest >= oldest {
		s.sendPiece(s.queue[s.find(oldest)], oldest)
	}
	if newest > oldest {
		s.sendPiece(s.queue[s.find(newest)], newest)
	}
}

func (s *session) goBack(seq uint64) { s.next, s.timed, s.abandoned = seq, 0, 0 }

// goBackOnNack halves the window and resends from seq, because the cluster refused the seq in nack.
func (s *session) goBackOnNack(seq, nack uint64) {
	s.window.halve()
	s.lastNack, s.abandoned = nack, s.next-1
	s.next, s.timed = seq, 0
}

// refetch asks for the missing answers of requests that are known to have executed, up to a seq.
// It asks for each only once, unless again is set.
func (s *session) refetch(through uint64, again bool) {
	asked := 0
	for _, r := range s.queue[:s.numbered] {
		if r.last > through || asked == s.window.size || s.cluster.leader == nil {
			return
		}
		if r.answered || !again && (r.refetched || r.assembly.begun()) {
			continue
		}
		r.refetched = true
		asked++
		if !s.pullAgain(&r.assembly, s.log, s.id, r.last) {
			s.sendPiece(r, r.last)
		}
	}
}

// restart sends everything again, to a new leader or under a new cookie.
func (s *session) restart() {
	s.goBack(s.executed + 1)
	s.deadline, s.resumeAt, s.helloAt = 0, 0, 0
	s.backoff, s.refusals = 0, 0
	s.window = newWindow()
	for _, r := range s.queue[:s.numbered] {
		r.assembly, r.refetched = assembly{}, false
	}
	s.refetch(s.executed, false)
}

// sweep fails cancelled calls. A request that was fully sent stays in the queue until it is
// answered, or it could take effect after a later one.
func (s *session) sweep(cause error) {
	for i := 0; i < len(s.queue); {
		switch r := s.queue[i]; {
		case r.answered && (cause != nil || anyCancelled(r.calls, s.now)):
			// It has run, so it need not wait longer for an earlier request's answer.
			s.conclude(r)
		case r.answered:
		case i < s.numbered && r.fullySent:
			s.fail(r.calls, cause, true)
		case i < s.numbered:
			// Half a request can be dropped only with its session, and so only when nothing
			// is ahead of it and none of its calls is wanted. Until then, it may yet be sent.
			dropped := i == 0 && (cause != nil || allCancelled(r.calls, s.now))
			if s.fail(r.calls, cause, !dropped); dropped {
				s.remove(0)
				s.sequence = sequence{next: 1}
				continue
			}
		case !s.prune(&r.callList, cause):
			s.remove(i)
			continue
		}
		i++
	}
}

// abandon forgets requests whose calls have all failed, and that can never run.
func (s *session) abandon() {
	for len(s.queue) > 0 {
		s.remove(0)
	}
	s.sequence = sequence{next: 1}
}
