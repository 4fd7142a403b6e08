// Package caller is the core of a client: it turns calls into datagrams and answers into
// completions. It starts no goroutine and reads no clock, so the simulator runs it as it is.
//
// Any goroutine may submit a call, which goes to the inbox. All else happens inside Poll, under
// one lock. The dispatcher gives each call to a shard or, if it names several, to a transaction. In a
// shard, the router gives each write to a session, of which there is one per log. A session
// packs writes into requests, numbers them, and resends them as a go-back-N protocol does. A
// reader packs reads into queries. The cluster type finds a shard's leader, and the locator its members.
//
// These always hold:
//
//   - A call that was accepted completes exactly once.
//   - A write is resent under the same session and seq, so the cluster runs it at most once. It
//     moves to a new session only if it provably never ran in the old one.
//   - An error says that a write was not applied only if it never can be. Otherwise it wraps
//     ErrUnknownOutcome.
package caller

import (
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// Config describes a cluster and the way to it.
type Config struct {
	Cluster   uint64
	Key       wire.Key
	Logs, MTU int
	// Marks is what Key entitles the Caller to.
	Marks wire.Marks
	// NextKey, if set, returns the key to use now. Poll calls it while no replica answers.
	NextKey func() wire.Key
	// Members is where to start looking. The replicas' own list replaces it.
	Members []wire.Member
	// Book, if set, has the addresses to try beside those that the replicas tell.
	Book *address.Book

	Port dataplane.Port
	// Arena is the one that Port receives into. It may be nil if packets are on the heap.
	Arena *nvm.Arena

	// MaxPending bounds the calls that are not complete. Zero means 16,384.
	MaxPending int
	// Timeout, if set, fails a call that takes so long, beyond any wait for a record.
	Timeout time.Duration
	// Unpacked sends each call in a datagram of its own.
	Unpacked bool
	// GroupCommit makes a busy Caller's small calls wait while their log has any in flight, and then
	// leave together. That costs a call up to one round trip, so it suits a client next to the cluster.
	GroupCommit bool
	// Room, if set, is called from Poll when a call refused with ErrFull may now fit.
	Room func()
}

// moment is a time, counted from the first Poll. Zero is "not yet".
type moment = time.Duration

const (
	never moment = math.MaxInt64

	receiveBatch = 64
	// answersPerTurn is how many answers are taken before sending again. The leader would idle through a longer run.
	answersPerTurn = 256
	// sweepEvery is how soon a cancellation is noticed without a call to Sweep.
	sweepEvery = 20 * time.Millisecond
)

// Caller is safe for concurrent use. Handlers run one at a time, inside Poll,
// Flush or Close, and may call any method but those three.
type Caller struct {
	cfg   Config
	inbox inbox
	view  view

	sweepWanted atomic.Bool
	// rounds is odd while a Poll is under way.
	rounds atomic.Uint64

	mu       sync.Mutex // guards the rest, and the port
	epoch    time.Time
	now      moment
	sweepAt  moment
	closed   bool
	jitter   *rand.Rand
	packets  [receiveBatch]dataplane.Packet
	datagram []byte
	records  []byte
	results  Results
	// ready is swapped with the inbox's, and readyResult encodes each in turn.
	ready       []readyCall
	readyResult wire.ResultWriter

	// emptyAt is when the port was last found empty. Any packet read later has arrived since then.
	emptyAt moment

	keys
	paths        paths
	dispatcher   dispatcher
	transactions transactions
	locator      locator

	convoy        convoy
	pullDepth     pullDepth
	lastQuery     uint64
	spareRequests []*request
	spareBytes    int
}

// New returns a Caller. It sends nothing before its first call or Poll.
func New(cfg Config) *Caller {
	if cfg.MaxPending == 0 {
		cfg.MaxPending = defaultMaxPending
	}
	c := &Caller{
		cfg:    cfg,
		jitter: rand.New(rand.NewPCG(wire.Random(), 0)),
	}
	c.useKey(cfg.Key)
	c.wrapPort()
	c.transactions.Caller, c.locator.Caller = c, c
	first := c.newShard(0, wire.Members{List: cfg.Members})
	first.listed = true
	c.dispatcher = dispatcher{Caller: c, shards: map[uint16]*shard{0: first}, active: []*shard{first}, blocked: map[uint16]bool{}}
	return c
}

// Poll takes what has arrived, completes calls, and sends what is due. Call it
// again after a submission, when a packet arrives, and at the time it returns.
func (c *Caller) Poll(now time.Time) (next time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.rounds.Add(1)
	defer c.rounds.Add(1)

	c.setTime(now)
	if c.closed {
		return now.Add(refreshEvery)
	}
	more := c.receive()
	c.completeReady()
	if c.sweepWanted.Swap(false) || c.now >= c.sweepAt {
		c.sweep(nil)
	}
	next = c.transmit()
	if more || c.Queued() {
		return now
	}
	return next
}

// Flush sends a lone call at once, and may overlap the port's Wait. If there
// are other calls it reports false, and leaves them all for Poll to pack.
func (c *Caller) Flush(now time.Time) (next time.Time, ok bool) {
	if !c.mu.TryLock() {
		return now, false
	}
	defer c.mu.Unlock()
	if c.closed || c.working() || c.inbox.queued.Load() != 1 {
		return now, false
	}
	c.setTime(now)
	return c.transmit(), true
}

// Sweep makes the next Poll look for cancelled calls.
func (c *Caller) Sweep() { c.sweepWanted.Store(true) }

// Round identifies the Poll that is under way, if there is one.
func (c *Caller) Round() (id uint64, running bool) {
	id = c.rounds.Load()
	return id, id%2 == 1
}

// Close fails every call with ErrClosed. It leaves the port open.
func (c *Caller) Close() {
	c.inbox.close()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	c.completeReady()
	c.sweep(ErrClosed)
}

func (c *Caller) setTime(now time.Time) {
	if c.now == 0 {
		c.epoch = now.Add(-1)
	}
	c.now = max(c.now, now.Sub(c.epoch))
}

// working reports whether anything is outstanding but parked reads.
func (c *Caller) working() bool {
	return len(c.dispatcher.waiting) > 0 || len(c.transactions.running) > 0 || slices.ContainsFunc(c.dispatcher.active, (*shard).working)
}

func (c *Caller) receive() (more bool) {
	n := c.cfg.Port.Receive(c.packets[:])
	if n == 0 {
		c.emptyAt = c.now
	}
	answers := 0
	for _, p := range c.packets[:n] {
		if answers >= answersPerTurn {
			c.transmit()
			answers = 0
		}
		if h, body, err := c.opener.Open(p.Data); err == nil && h.Log < c.cfg.Logs {
			answers += c.onDatagram(&h, body)
		}
		if p.Buffer != 0 {
			c.cfg.Arena.Release(p.Buffer)
		}
	}
	return n == receiveBatch
}

func (c *Caller) onDatagram(h *wire.Header, body []byte) (answers int) {
	switch sh := c.dispatcher.shards[h.Shard]; {
	case h.Kind == wire.KindLocations:
		// This may come before any notice, and the next Locate may name a key.
		c.encrypting = c.encrypting || h.Encrypted
		c.locator.onLocations(body)
	case sh == nil || h.Log >= sh.logs:
	case h.Kind == wire.KindNotice:
		sh.cluster.onNotice(*h, body)
	case h.Kind == wire.KindReply:
		return sh.onReply(h, body)
	}
	return 0
}

func (c *Caller) transmit() time.Time {
	d := &c.dispatcher
	d.stale = d.stale || c.locator.due()
	d.dispatch()
	next := c.transactions.advance()
	d.deliver()
	c.convoy.review(d.active, c.now)
	d.active = slices.DeleteFunc(d.active, func(sh *shard) bool {
		next = min(next, sh.sendDue())
		if invariant.Thorough() {
			sh.check()
		}
		sh.listed = sh.shardID == 0 || sh.draining || !sh.idle()
		return !sh.listed
	})
	next = min(next, c.locator.send(), c.paths.send())
	c.cfg.Port.Flush()
	if d.stale || d.changed {
		next = c.now
	}
	if c.working() {
		next = min(next, c.sweepAt)
	}
	return c.epoch.Add(next)
}

// sweep fails the calls that were cancelled or, given a cause, all of them.
func (c *Caller) sweep(cause error) {
	c.sweepAt = c.now + sweepEvery
	d := &c.dispatcher
	d.dispatch()
	c.transactions.sweepCalls(cause)
	for _, sh := range d.active {
		sh.sweepCalls(cause)
	}
	d.sweepCalls(cause)
	d.deliver()
}

// postAt sends a datagram to one of a host's ports.
func (c *Caller) postAt(to *peer, queue int, h wire.Header, datagram []byte) {
	if address.Usable(to.Addr) {
		c.cfg.Port.Send(0, to.LogAddr(queue), c.seal(&c.out, h, datagram), nil)
	}
	c.datagram = datagram
}

// pause returns a time to try again at, by exponential backoff. The jitter keeps a crowd of
// clients from returning at once.
func (c *Caller) pause(base time.Duration, refusals int) moment {
	d := min(max(base, minPause)<<min(refusals, 10), maxPause)
	return c.now + d/2 + time.Duration(c.jitter.Int64N(int64(d)))
}
