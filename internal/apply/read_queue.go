package apply

import (
	"fmt"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/wire"
)

// Read is a client's query.
type Read struct {
	Origin Origin
	ID     uint64
	// Query is an encoded wire.Query, which the Applier keeps.
	Query []byte
	// After is positions that the state must cover, beside the query's own token.
	After wire.Vector
	// Valid, if set, is asked once the state has been chosen. If it says no, the answer is StatusRetry.
	Valid func() bool
}

const (
	readPatience = 100 * time.Millisecond
	// leaderPatience is for reads that have nowhere else to go, and would only fall behind again.
	leaderPatience = time.Second
	longestPark    = time.Minute

	// readers bounds the jobs that serve reads, and so the answers being built.
	readers     = 2
	readsPerJob = 128
	// streamBuckets is how finely parked reads tell whose stream has changed.
	streamBuckets = 4096
)

// read is a Read in progress. Read.After includes the token.
type read struct {
	Read
	consistency wire.Consistency
	mask        wire.Mask
	snapshot    uint64
	ops         []byte

	deadline instant
	// wait is how long it may be parked, until parkUntil once that is known.
	wait      time.Duration
	parkUntil instant
	// wasParked is set from its first parking on. It has seen the first seen batches.
	wasParked bool
	bucket    int
	seen      uint64
}

type readID struct{ client, id uint64 }

func (r *read) key() readID { return readID{r.Origin.Client, r.ID} }

// readQueue holds, under mu, the reads that are not being served.
type readQueue struct {
	// New reads have no deadline yet. Waiting ones need a later state of the store.
	fresh, waiting, ready, parked []*read
	// byID has every unanswered read, so that a retransmission costs nothing.
	byID map[readID]*read
	// count and bytes cover the reads that are admitted and neither parked nor answered.
	count, bytes int
	jobs         int
	// due is at most the earliest deadline.
	due instant
	// changed holds the number of the last batch to change a stream in each bucket.
	changed [streamBuckets]uint64
	watch   watch
}

// Read takes a query, or reports that there are too many.
func (a *Applier) Read(request Read) bool {
	r := &read{Read: request}
	if err := r.parse(a.cfg.Logs); err != nil {
		a.answerRead(r, wire.StatusInvalid, []byte(err.Error()), &noToken)
		return true
	}
	a.mu.Lock()
	q := &a.reads
	earlier := q.byID[r.key()]
	parked := earlier != nil && earlier.wasParked
	room := q.count < a.cfg.Limits.Reads && (q.count == 0 || q.bytes+len(r.Query) <= a.cfg.Limits.ReadBytes) && a.Err() == nil
	if earlier == nil && room {
		q.byID[r.key()] = r
		q.admit(r)
		q.fresh = append(q.fresh, r)
		a.stirred.Store(true)
	}
	a.mu.Unlock()
	if parked {
		a.answerRead(r, wire.StatusParked, nil, &noToken)
	}
	return earlier != nil || room
}

func (q *readQueue) admit(r *read)   { q.count, q.bytes = q.count+1, q.bytes+len(r.Query) }
func (q *readQueue) dismiss(r *read) { q.count, q.bytes = q.count-1, q.bytes-len(r.Query) }

func (r *read) parse(logs int) error {
	query, err := wire.ParseQuery(r.Query)
	if err != nil {
		return fmt.Errorf("the query is a %w", err)
	}
	sum, err := wire.CheckQuery(query.Ops, logs)
	switch {
	case err != nil:
		return err
	case query.Mask&^wire.AllLogs(logs) != 0:
		return fmt.Errorf("the query's mask %b does not fit a cluster of %d logs", query.Mask, logs)
	case sum.Logs&^query.Mask != 0:
		return fmt.Errorf("the operations touch logs %b, outside the query's mask %b", sum.Logs, query.Mask)
	}
	r.consistency, r.mask, r.snapshot, r.ops = query.Consistency, query.Mask, query.Snapshot, query.Ops
	switch r.consistency {
	case wire.AtSnapshot:
		r.After[0] = max(r.After[0], r.snapshot)
		return nil
	case wire.Weak, wire.Causal:
		for log := range logs {
			if r.mask.Has(log) {
				r.After[log] = max(r.After[log], query.Token[log])
			}
		}
	case wire.Linearizable:
	}
	var first wire.Op
	if _, ok := first.Cut(r.ops); ok && first.Code == wire.OpReadStream && len(r.Query) <= 2*wire.MaxStreamName {
		r.wait = time.Duration(min(query.Wait, uint64(longestPark.Milliseconds()))) * time.Millisecond
		r.bucket = bucketOf(first.Key)
	}
	return nil
}

func bucketOf(stream []byte) int { return wire.LogOf(stream, streamBuckets) }

// servedBy reports whether a state is late enough for the read.
func (r *read) servedBy(applied, horizon *wire.Vector) bool {
	// Logs apply independently, so a state may hold a write but lack, in another
	// log, one that its writer had seen. A read of both must wait that out.
	closed := r.consistency != wire.Weak && r.consistency != wire.Causal || !r.mask.Several() || applied.Covers(horizon, r.mask)
	return closed && applied.Covers(&r.After, wire.AllLogs(wire.MaxLogs))
}

func (a *Applier) place(r *read) {
	q := &a.reads
	if q.due = min(q.due, r.deadline); r.servedBy(&a.stored.applied, &a.stored.horizon) {
		q.ready = append(q.ready, r)
	} else {
		q.waiting = append(q.waiting, r)
	}
}

// reviewReads places the new reads, and removes and returns those that have waited too long.
func (a *Applier) reviewReads() (late []*read) {
	q := &a.reads
	if q.due <= a.now {
		late = a.expireReads()
	}
	for _, r := range q.fresh {
		if r.deadline = a.now + readPatience; r.consistency == wire.Linearizable || r.consistency == wire.Weak {
			r.deadline = a.now + leaderPatience
		}
		if !r.wasParked {
			r.parkUntil = a.now + r.wait
		}
		a.place(r)
	}
	clear(q.fresh)
	q.fresh = q.fresh[:0]
	return late
}

func (a *Applier) expireReads() (late []*read) {
	q := &a.reads
	q.due = never
	expire := func(r *read) bool {
		if r.deadline > a.now {
			q.due = min(q.due, r.deadline)
			return false
		}
		q.dismiss(r)
		late = append(late, r)
		return true
	}
	q.waiting, q.ready = slices.DeleteFunc(q.waiting, expire), slices.DeleteFunc(q.ready, expire)
	a.unpark()
	return late
}

// readWantsBatch reports whether writing the open batch would help a waiting or parked read.
func (a *Applier) readWantsBatch() bool {
	return a.reads.watch.met ||
		slices.ContainsFunc(a.reads.waiting, func(r *read) bool { return a.applied.Covers(&r.After, wire.AllLogs(wire.MaxLogs)) })
}

// wakeReads follows the write of a batch that changed some streams.
func (a *Applier) wakeReads(streams [][]byte) {
	q := &a.reads
	q.waiting = slices.DeleteFunc(q.waiting, func(r *read) bool {
		served := r.servedBy(&a.stored.applied, &a.stored.horizon)
		if served {
			q.ready = append(q.ready, r)
		}
		return served
	})
	for _, name := range streams {
		q.changed[bucketOf(name)] = a.stats.Batches
	}
	if len(streams) > 0 {
		a.unpark()
	}
}

// unpark gives another try to the parked reads whose stream may have grown, or whose time is up.
func (a *Applier) unpark() {
	q := &a.reads
	q.parked = slices.DeleteFunc(q.parked, func(r *read) bool {
		if r.parkUntil > a.now && q.changed[r.bucket] <= r.seen {
			q.due = min(q.due, r.parkUntil)
			return false
		}
		q.watch.unpark(r.bucket)
		q.admit(r)
		q.fresh = append(q.fresh, r)
		return true
	})
}

// park keeps a read that found no record in a state with at least the first seen
// batches. It returns the status to answer with.
func (a *Applier) park(r *read, seen uint64) wire.Status {
	a.mu.Lock()
	defer a.mu.Unlock()
	q := &a.reads
	switch {
	case r.parkUntil <= a.now:
		return wire.StatusDone
	case len(q.parked) >= a.cfg.Limits.ParkedReads:
		return wire.StatusBusy
	}
	r.seen, r.wasParked = seen, true
	if q.changed[r.bucket] > seen {
		q.admit(r)
		q.fresh = append(q.fresh, r)
	} else {
		q.parked, q.due = append(q.parked, r), min(q.due, r.parkUntil)
		q.watch.park(r.bucket)
	}
	return wire.StatusParked
}

// claimReader reports whether the caller is to run a job that serves reads.
func (a *Applier) claimReader() bool {
	q := &a.reads
	if len(q.ready) == 0 || q.jobs >= readers {
		return false
	}
	q.jobs++
	return true
}
