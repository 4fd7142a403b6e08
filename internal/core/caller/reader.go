package caller

import (
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// maxPacked bounds the reads that share a query, and so the size of its answer.
	maxPacked = 64
	// bulkyBackoff gives a scan longer than a get before it is sent again.
	bulkyBackoff = 2
	// chosenPatience is how many timeouts pass before a read gives up on the replica that its options name.
	chosenPatience = 3
	avoidFor       = time.Second

	// damagePatience is how long a read waits for a repair or a new leader.
	damagePatience = 3 * time.Second
	// snapshotPatience is how long a silent replica might still hold a snapshot.
	snapshotPatience = time.Second
)

// query is the reads that are sent, and answered, together.
type query struct {
	callList
	options ReadOptions
	mask    wire.Mask
	bulky   bool

	id      uint64
	place   int // in reader.active
	encoded []byte
	// news is how much the Caller had had from other shards when it was encoded.
	news   uint64
	target *peer
	// here says that it is encoded for a follower to serve, and passedOver that the one chosen did not.
	here, passedOver bool
	// At deadline the query is sent: after a refusal if paused, and else after a timeout.
	sentAt, deadline moment
	// parked says that the replica holds the query until its stream has a record.
	paused, parked            bool
	sends, timeouts, refusals int
	assembly                  assembly

	// waitEnd is when the wait for a record is over, however often the query is sent.
	waitEnd moment

	// damagedAt and lackedAt are when a replica first reported damage, or a missing snapshot.
	damagedAt, lackedAt moment
	lacking             []uint16 // replicas without the snapshot
}

// buffer returns the memory, if any, that a lone call has offered for the answer.
func (q *query) buffer() []byte {
	if len(q.calls) != 1 {
		return nil
	}
	lender, ok := q.calls[0].Done.(Lender)
	if !ok {
		return nil
	}
	return lender.Buffer()
}

// reader sends queries, as many at once as its window allows.
type reader struct {
	*shard
	waiting []*query
	// urgent says that one of them may not wait for room.
	urgent bool
	// open is each home log's newest waiting query, if more reads may join it.
	open   [wire.MaxLogs]*query
	active []*query
	byID   map[uint64]*query
	spare  []*query
	// inFlight counts the active queries that are not parked, and small those of them not bulky.
	inFlight, small int
	// due is no later than any active query's deadline.
	due, halveAt moment

	window    window
	roundTrip roundTrip
	turn      int
}

func newReader(sh *shard) reader {
	return reader{shard: sh, byID: map[uint64]*query{}, window: newWindow(), due: never}
}

func anyReplica(c wire.Consistency) bool { return c == wire.Causal || c == wire.AtSnapshot }

func (sh *shard) readerFor(consistency wire.Consistency) *reader {
	if anyReplica(consistency) {
		return &sh.anyReplicaReads
	}
	return &sh.leaderReads
}

func (r *reader) working() bool { return len(r.waiting) > 0 || r.inFlight > 0 }

func (r *reader) add(k *call, ops []byte, options ReadOptions) {
	mask := max(k.mask, 1)
	bulky := k.Bulky || options.Wait > 0 || options.Urgent || r.cfg.Unpacked
	r.urgent = r.urgent || options.Urgent
	q := r.open[mask.Home()]
	if q == nil || bulky || q.options != options || len(q.calls) == maxPacked ||
		len(q.ops)+len(ops) > wire.MaxFragment(r.cfg.MTU)-queryOverhead {
		if n := len(r.spare); n > 0 {
			q, r.spare = r.spare[n-1], r.spare[:n-1]
		} else {
			q = &query{}
		}
		q.options, q.bulky = options, bulky
		r.waiting = append(r.waiting, q)
		if !bulky {
			r.open[mask.Home()] = q
		}
	}
	q.add(k, ops)
	q.mask |= mask
}

func (r *reader) send() (next moment) {
	if r.now >= r.due {
		r.due = never
		for _, q := range r.active {
			if r.now >= q.deadline {
				r.onDeadline(q)
			}
			r.due = min(r.due, q.deadline)
		}
	}
	if r.inFlight < r.window.size || r.urgent {
		r.waiting, r.urgent = slices.DeleteFunc(r.waiting, r.start), false
	}
	if len(r.active) == 0 {
		r.due = never
	}
	return r.due
}

// start sends a waiting query if there is room, and reports whether it has stopped waiting.
func (r *reader) start(q *query) bool {
	open := r.open[q.mask.Home()] == q
	if r.inFlight >= r.window.size && !q.options.Urgent || open && r.gathering(q.mask.Home()) {
		return false
	}
	if open {
		r.open[q.mask.Home()] = nil
	}
	if !r.prune(&q.callList, nil) {
		return true
	}
	q.waitEnd = r.now + q.options.Wait
	r.encode(q)
	q.place, r.active = len(r.active), append(r.active, q)
	r.count(q, 1)
	r.newAttempt(q)
	if anyReplica(q.options.Consistency) {
		q.target = r.firstTarget(q.options)
	}
	r.transmitQuery(q)
	return true
}

// gathering reports whether a log's query that has room to spare should wait for more reads.
func (r *reader) gathering(home int) bool {
	// A query that is refused, late or large may take long, and must not hold up the others.
	prompt := func(q *query) bool {
		return q.mask.Home() == home && !q.bulky && q.sends == 1 && !q.paused && !q.assembly.begun()
	}
	return r.small >= maxPartial*r.logs || r.grouping() && slices.ContainsFunc(r.active, prompt)
}

func (r *reader) encode(q *query) {
	encoded := wire.Query{
		Consistency: q.options.Consistency, Here: q.here, Mask: q.mask, Snapshot: q.options.Snapshot,
		Wait: uint64(q.options.Wait.Milliseconds()), Routed: r.dispatcher.sharded, Ops: q.ops,
	}
	var needed Token
	if needed, q.news = r.needs(); q.options.Consistency != wire.Linearizable {
		encoded.Token, encoded.Time = needed.Vector, needed.Time
		encoded.Routed = encoded.Routed || needed.Time != 0 // another goroutine may have just observed it
	}
	q.encoded = encoded.Append(q.encoded[:0])
}

func (r *reader) count(q *query, n int) {
	if r.inFlight += n; !q.bulky {
		r.small += n
	}
}

// newAttempt gives a query a new id, so that answers to the old one are ignored.
func (r *reader) newAttempt(q *query) {
	delete(r.byID, q.id)
	r.lastQuery++
	q.id, q.assembly = r.lastQuery, assembly{}
	r.byID[q.id] = q
}

func (r *reader) firstTarget(options ReadOptions) *peer {
	first := r.cluster.onHost(options.Replica)
	if first == nil && options.Consistency == wire.AtSnapshot {
		first = r.cluster.leader // the first to apply the cut
	}
	if first != nil && first.Stores() && first.avoidUntil <= r.now {
		return first
	}
	r.turn++
	return r.after(r.cluster.peers[r.turn%len(r.cluster.peers)])
}

// after returns the next replica in the list that is worth asking.
func (r *reader) after(p *peer) *peer {
	peers := r.cluster.peers
	at := slices.Index(peers, p) + 1
	for i := range peers {
		if next := peers[(at+i)%len(peers)]; next.avoidUntil <= r.now && next.Eligible() {
			return next
		}
	}
	return peers[at%len(peers)]
}

func (r *reader) schedule(q *query, at moment) { q.deadline, r.due = at, min(r.due, at) }

func (r *reader) awaitAnswer(q *query) {
	backoff := q.timeouts
	if q.bulky && !q.assembly.begun() {
		backoff += bulkyBackoff
	}
	estimate := &r.roundTrip
	if estimate.mean == 0 {
		estimate = &r.leaderReads.roundTrip // a stream's pages give no samples
	}
	r.schedule(q, r.now+estimate.timeout(backoff))
}

func (r *reader) unpark(q *query) {
	if q.parked {
		q.parked = false
		r.count(q, 1)
	}
}

// awaitParked allows for a late answer, but leaves most of the call's timeout for asking again.
func (r *reader) awaitParked(q *query) {
	grace := maxBackoff
	if r.cfg.Timeout > 0 {
		grace = min(grace, r.cfg.Timeout/4)
	}
	r.schedule(q, r.now+q.options.Wait+grace)
}

func (r *reader) transmitQuery(q *query) {
	if q.parked {
		// Wait only for the time that is left. That changes the query's bytes, so it needs a new id.
		q.options.Wait = max(q.waitEnd-r.now, 0)
		r.encode(q)
		r.newAttempt(q)
	}
	r.unpark(q)
	if !anyReplica(q.options.Consistency) {
		r.aim(q)
	}
	q.paused, q.sentAt = false, r.now
	r.awaitAnswer(q)
	switch {
	case q.target == nil:
		r.cluster.seekLeader(q.mask.Home())
		return
	case !q.target.hasCookie:
		r.cluster.hello(q.target, q.mask.Home())
		return
	}
	size := wire.MaxFragment(r.cfg.MTU)
	count := (len(q.encoded) + size - 1) / size
	for i := range count {
		// A full socket buffer drops the tail every time, so each round starts elsewhere.
		index := (i + q.sends*(count/3+1)) % count
		data := q.encoded[index*size:]
		f := wire.Fragment{ID: q.id, Total: len(q.encoded), Index: index, Count: count, Data: data[:min(size, len(data))]}
		r.post(q.target, wire.KindRead, q.mask.Home(), f.Append(r.begin(q.target, q.mask.Home())))
	}
	q.sends++
}

func (r *reader) onDeadline(q *query) {
	if q.paused {
		r.transmitQuery(q)
		return
	}
	r.paths.onTimeout(q.target)
	// Only the second timeout counts as congestion. The first is most often a late replica, and
	// further ones mean an outage.
	if q.timeouts++; q.timeouts == 2 && r.window.size >= firstWindow {
		r.halve()
	}
	spread := anyReplica(q.options.Consistency)
	if !spread {
		r.cluster.seekLeader(q.mask.Home())
	}
	if r.pullAgain(&q.assembly, q.mask.Home(), q.id, 0) {
		r.awaitAnswer(q)
		return
	}
	if q.timeouts >= chosenPatience {
		r.passOver(q)
	}
	if spread {
		// A restarted replica says nothing to a small query with an old cookie.
		r.cluster.hello(q.target, q.mask.Home())
		if q.target.HostID() != q.options.Replica || q.timeouts >= chosenPatience {
			if q.target.heardAt < q.sentAt || q.parked {
				q.target.avoidUntil = r.now + avoidFor
			}
			q.target = r.after(q.target)
		}
	}
	r.transmitQuery(q)
}

// halve shrinks the window at most once per timeout, since one loss hits many queries.
func (r *reader) halve() {
	if r.now >= r.halveAt {
		r.window.halve()
		r.halveAt = r.now + r.roundTrip.timeout(0)
	}
}

// restart sends again the queries that are aimed at a replica or, given none, all.
func (r *reader) restart(to *peer) {
	for _, q := range r.active {
		if to == nil || q.target == to {
			q.assembly, q.timeouts, q.paused = assembly{}, 0, true
			r.schedule(q, r.now)
		}
	}
	if to == nil {
		r.window = newWindow()
	}
}

func (r *reader) check() {
	inFlight := 0
	for place, q := range r.active {
		invariant.Assert(q.place == place && r.byID[q.id] == q, "an active query can be found by its place and its id")
		if !q.parked {
			inFlight++
		}
	}
	invariant.Assert(inFlight == r.inFlight, "the window counts exactly the active queries that are not parked")
}

// finish forgets an active query whose calls are all complete.
func (r *reader) finish(q *query) {
	r.unpark(q)
	r.count(q, -1)
	delete(r.byID, q.id)
	last := len(r.active) - 1
	r.active[q.place], r.active[last].place = r.active[last], q.place
	r.active[last], r.active = nil, r.active[:last]
	if len(r.spare) < maxWindow && cap(q.ops) <= 2*r.cfg.MTU {
		q.reset()
		*q = query{callList: q.callList, encoded: q.encoded}
		r.spare = append(r.spare, q)
	}
}

// recall hands every read back, to be routed again.
func (r *reader) recall() {
	for _, q := range slices.Backward(r.active) {
		r.dispatcher.takeBack(&q.callList, &q.options)
		r.finish(q)
	}
	for _, q := range r.waiting {
		r.dispatcher.takeBack(&q.callList, &q.options)
	}
	r.waiting, r.open = nil, [wire.MaxLogs]*query{}
}

func (r *reader) sweep(cause error) {
	for _, q := range slices.Backward(r.active) {
		if r.fail(q.calls, cause, false) == 0 {
			r.finish(q)
		}
	}
	r.waiting = slices.DeleteFunc(r.waiting, func(q *query) bool {
		empty := !r.prune(&q.callList, cause)
		if empty && r.open[q.mask.Home()] == q {
			r.open[q.mask.Home()] = nil
		}
		return empty
	})
}
