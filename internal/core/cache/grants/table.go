package grants

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// idleLeases is how many leases pass in silence before a cache is forgotten, and before leases go out of use.
const idleLeases = 10

// phase is where a table stands. The usual way is down the list, and from the last back to open.
type phase uint32

const (
	// unsure has yet to execute what earlier leaders logged, and so to learn whether they gave leases.
	unsure phase = iota
	// open lets writes pass unexamined.
	open
	// closing examines writes, and waits for those that passed unexamined to execute.
	closing
	// recording waits for the cut which says that leases are in use.
	recording
	granting
	// retiring waits for the cut which says that they are not.
	retiring
)

// table is what a leader knows of caches in one epoch.
type table struct {
	*Leader
	// phase changes under mu, and may be read without it.
	phase atomic.Uint32
	// news rises whenever a waiting write may have become free to go.
	news atomic.Uint64
	// untended says that log 0's lane has something to do before its next deadline.
	untended atomic.Bool

	mu sync.Mutex
	// barrier is the indexes that must execute before unsure or closing ends. The logs in unmarked have
	// yet to give theirs.
	barrier  wire.Vector
	unmarked wire.Mask
	// lease is as the log has it.
	lease time.Duration
	// inherited says that an earlier leader's leases may be running. They have ended by quietAt, which is
	// set in a round after noticedAt.
	inherited          bool
	noticedAt, quietAt time.Time
	// wantedAt is when a cache last asked for a key, or a wait for earlier leases ended.
	wantedAt time.Time

	holders holders
	writes  writes
}

func newTable(l *Leader) *table {
	t := &table{Leader: l}
	// Whoever gave a lease had executed the cut that says so, and every cut is in log 0.
	t.barrier[0] = l.cfg.Replica.Commits()[0]
	t.learn()
	t.untended.Store(true) // it may have to learn later, with no write to prompt it
	return t
}

func (t *table) in(p phase) bool { return phase(t.phase.Load()) == p }

func (t *table) enter(p phase) {
	t.phase.Store(uint32(p))
	t.announce()
}

// announce has every turnstile look at its writes again, and log 0's at the table.
func (t *table) announce() {
	t.news.Add(1)
	t.summon()
}

func (t *table) summon() {
	t.untended.Store(true)
	t.cfg.Replica.Wake()
}

func (t *table) pastBarrier() bool {
	for log := range t.cfg.Logs {
		if t.cfg.Replica.Executed(log) < t.barrier[log] {
			return false
		}
	}
	return t.unmarked == 0
}

// learn leaves unsure, if it can.
func (t *table) learn() {
	if !t.in(unsure) || !t.pastBarrier() {
		return
	}
	if t.lease = t.cfg.Replica.Lease(); t.lease == 0 {
		t.enter(open)
		return
	}
	t.inherited = true
	t.close()
}

func (t *table) close() {
	t.unmarked = wire.AllLogs(t.cfg.Logs)
	t.enter(closing)
}

// mark takes a log's barrier. It also covers any cut of an earlier epoch that may yet commit, since one of
// that cut's logs has begun a new term since.
func (t *table) mark(log int, last uint64) {
	if t.unmarked.Has(log) {
		t.barrier[log], t.unmarked = last, t.unmarked&^(1<<log)
		t.summon()
	}
}

// tend takes the table's next steps, on log 0's lane. It returns when to call it again, or zero.
func (t *table) tend(log Log, now time.Time) (next time.Time) {
	t.learn()
	next = t.waitOut(now)
	switch lease := t.cfg.Replica.Lease; {
	case t.in(open):
		return next
	case t.in(closing) && t.pastBarrier() && lease() == 0:
		if log.Record(t.cfg.Lease) {
			t.enter(recording)
		}
	case (t.in(closing) && t.pastBarrier() || t.in(recording)) && lease() != 0:
		t.lease = lease()
		t.enter(granting)
	case t.in(granting):
		return sooner(next, t.tendGranting(log, now))
	case t.in(retiring) && lease() == 0:
		t.lease = 0
		t.enter(open)
		return next
	}
	return sooner(next, now.Add(recheck))
}

// waitOut ends inherited after a lease. Earlier leaders confirmed their leases with a quorum before this
// one was elected, and each lease ran from before that.
func (t *table) waitOut(now time.Time) (next time.Time) {
	switch {
	case !t.inherited:
		return next
	case t.noticedAt.IsZero() || now.Equal(t.noticedAt):
		t.noticedAt = now
		return now
	case t.quietAt.IsZero():
		t.quietAt = now.Add(t.lease)
	case !now.Before(t.quietAt):
		t.inherited, t.wantedAt = false, now
		t.announce()
		return next
	}
	return t.quietAt
}

func (t *table) tendGranting(log Log, now time.Time) (next time.Time) {
	next = t.tendHolders(log, now)
	switch idleAt := t.wantedAt.Add(idleLeases * t.lease); {
	case t.inherited || len(t.holders.byClient) > 0:
		return next
	case now.Before(idleAt):
		return idleAt
	case log.Record(0):
		t.enter(retiring)
	}
	return now.Add(recheck)
}

// grant returns ops with the subscription written into each get whose key the client may cache.
func (t *table) grant(client identity, ops []byte, now time.Time) []byte {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.wantedAt = now; t.in(open) && t.cfg.Replica.Level() >= wire.Level2 {
		t.close()
	}
	var h *holder
	if t.in(granting) {
		h = t.holderFor(client, now)
		t.writes.retire(t.cfg.Replica, t.cfg.Logs)
	}
	granted := make([]byte, 0, 2*len(ops))
	for rest := ops; len(rest) > 0; {
		var (
			op wire.Op
			ok bool
		)
		if rest, ok = op.Cut(rest); !ok {
			return ops // the query will be refused
		}
		if op.Code == wire.OpGetToCache {
			op.ID = 0
			if bucket := wire.CacheBucket(op.Key); h != nil && !t.writes.touch(bucket, op.Key) {
				t.holders.add(bucket, h)
				op.ID = uint64(h.subscription)
			}
		}
		granted = op.Append(granted)
	}
	return granted
}
