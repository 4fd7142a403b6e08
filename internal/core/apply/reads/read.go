// Package reads keeps clients' queries until the store can answer them, and answers them.
//
// Queries see only the store, never the open batch. So a read goes through these stages:
//
//	new      it has been admitted, and has no deadline yet
//	waiting  the store has not applied all that the read must see
//	ready    it has, and the read needs a job
//	serving  a job is running it against a snapshot of the store
//	parked   it found no record at the end of a stream, and waits for one to come
//
// A parked read becomes new again when its stream may have grown, or its time is up.
// A read is never answered from a state that lacks what it must see: its client would
// then miss a write that was already acknowledged.
//
// A Queue owns the reads and their stages. It has no lock, and is used under that of
// package schedule. A Server runs in jobs.
package reads

import (
	"fmt"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/reply"
	"github.com/eyewall-io/eyewall/internal/core/apply/timeline"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// longestPark bounds how long a read may wait for a record.
const longestPark = time.Minute

// Request is a client's query.
type Request struct {
	Origin reply.Origin
	ID     uint64
	// Query is an encoded wire.Query, which is kept until the read is answered.
	Query []byte
	// After is positions that the state must cover, beside the query's own token.
	After wire.Vector
	// Valid, if set, is asked once the state has been chosen. If it says no, the answer is StatusRetry.
	Valid func() bool
}

// Read is a Request in progress. Its After includes the query's token.
type Read struct {
	Request
	consistency wire.Consistency
	mask        wire.Mask
	snapshot    uint64
	ops         []byte
	// routed says that the client knows of shards, and time is the hybrid time that the state must have reached.
	routed bool
	time   uint64

	// cameAt is the Unix millisecond of its admission. It shows no key that expired before that.
	cameAt uint64

	// deadline is when it stops waiting for the store or for a job.
	deadline timeline.Instant

	// wait is how long it may be parked, which is until parkUntil once it has been admitted.
	wait      time.Duration
	parkUntil timeline.Instant
	// wasParked is set from its first parking on.
	wasParked bool
	// bucket is that of its stream, in which it found nothing after the first seen batches.
	bucket int
	seen   uint64
}

// Parse checks a request for a cluster of some number of logs. The error is for the client.
func Parse(request *Request, logs int) (*Read, error) {
	query, err := wire.ParseQuery(request.Query)
	if err != nil {
		return nil, fmt.Errorf("the query is a %w", err)
	}
	sum, err := wire.CheckQuery(query.Ops, logs)
	switch {
	case err != nil:
		return nil, err
	case query.Mask&^wire.AllLogs(logs) != 0:
		return nil, fmt.Errorf("the query's mask %b does not fit a cluster of %d logs", query.Mask, logs)
	case sum.Logs&^query.Mask != 0:
		return nil, fmt.Errorf("the operations touch logs %b, outside the query's mask %b", sum.Logs, query.Mask)
	}
	r := &Read{Request: *request, consistency: query.Consistency, mask: query.Mask, snapshot: query.Snapshot, ops: query.Ops, routed: query.Routed}
	switch r.consistency {
	case wire.AtSnapshot:
		r.After[0] = max(r.After[0], r.snapshot)
		return r, nil
	case wire.Weak, wire.Causal:
		r.time = query.Time
		for log := range logs {
			if r.mask.Has(log) {
				r.After[log] = max(r.After[log], query.Token[log])
			}
		}
	case wire.Linearizable:
	}
	// Parked reads are bounded by their number alone, so only a small query may be parked.
	var first wire.Op
	if _, ok := first.Cut(r.ops); ok && (first.Code == wire.OpReadStream || first.Code == wire.OpFeed) && len(r.Query) <= 2*wire.MaxStreamName {
		r.wait = time.Duration(min(query.Wait, uint64(longestPark.Milliseconds()))) * time.Millisecond
		r.bucket = bucketOf(first.Key) // the feed is the stream with no name
	}
	return r, nil
}

// servedBy reports whether a state is late enough for the read.
func (r *Read) servedBy(applied, causalPast *wire.Vector) bool {
	// Logs apply independently, so a state may hold a write but lack, in another log,
	// one that its writer had seen. A read of both would show the effect without its cause.
	consistent := r.consistency != wire.Weak && r.consistency != wire.Causal || !r.mask.Several() || applied.Covers(causalPast, r.mask)
	return consistent && r.coveredBy(applied)
}

func (r *Read) coveredBy(applied *wire.Vector) bool {
	return applied.Covers(&r.After, wire.AllLogs(wire.MaxLogs))
}

// key is the same for a query and its retransmissions.
type key struct{ client, id uint64 }

func (r *Read) key() key { return key{r.Origin.Client, r.ID} }
