package caller

import (
	"bytes"
	"context"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Handler learns how a call ended, exactly once. Results is nil if err is not,
// and it and its data are valid only until Complete returns.
type Handler interface {
	Complete(results *Results, err error)
}

// Lender is the Handler of a read, with memory in which a large answer may be joined.
// The Caller may write to it until the call is complete.
type Lender interface {
	Handler
	Buffer() []byte
}

// HandlerFunc is a Handler.
type HandlerFunc func(*Results, error)

// Complete calls f.
func (f HandlerFunc) Complete(results *Results, err error) { f(results, err) }

// Canceler is the part of a context that a Caller uses.
type Canceler interface{ Err() error }

// Call describes some encoded ops, which must be valid and within the limits.
type Call struct {
	// Count is the number of ops. Mask is the union of their logs.
	Count int
	Mask  wire.Mask
	// Ordered makes later writes to any of Mask's logs take effect after this one. Without it,
	// that holds only among writes whose lowest log is the same.
	Ordered bool
	// Bulky says that the results may be large, so no call follows this one in
	// its request: once an answer is full, the ops that remain fail.
	Bulky bool
	// Alone gives a write a request of its own, so that a refusal of it fails no other.
	Alone bool
	// Joinable says that the call is one append, of one record at any offset.
	Joinable bool
	// Harmless says that a write changes no data, so its error need not say whether it ran.
	Harmless bool
	// Exempt lets the call in when there is no room. The submitter must bound such calls itself.
	Exempt bool
	// At, if set, sends the call to one shard, whatever keys it names. It is then not ordered.
	At Target
	// Within, if set, is all that an OpSnapshot need cover.
	Within *wire.Range
	// Waited is how much of Config.Timeout was already spent waiting for room to submit the call.
	Waited time.Duration
	// Cancel, if set, ends the call once it returns an error.
	Cancel Canceler
	Done   Handler
}

// Target is a shard, or none.
type Target struct {
	shard uint16
	named bool
}

// AtShard returns a shard as a Target.
func AtShard(id uint16) Target { return Target{id, true} }

// Shard returns the shard, or 0 for none.
func (t Target) Shard() uint16 { return t.shard }

// ReadOptions says how a query is served.
type ReadOptions struct {
	Consistency wire.Consistency
	// Replica is the host to ask first. Zero leaves the choice open. A linearizable or weak read
	// goes there only if it is of one log.
	Replica uint16
	// An OpSnapshot gives a Cut if the cluster has been split, and otherwise the Snapshot's id.
	Snapshot uint64
	Cut      *Cut
	// Wait is how long a stream read may wait for a record.
	Wait time.Duration
	// Caching keeps an OpGetToCache from sharing a query with other reads, where the leader would not look for it.
	Caching bool
	// Urgent sends the query alone, whatever the window. The submitter must bound such calls itself.
	Urgent bool
}

// Results yields one result per op of a call.
type Results struct {
	all   wire.Results
	left  int
	plain bool
	// last is the result of the last op. For a joined call, Next makes its own from that.
	last   wire.Result
	joined bool
	// owned says that the answer has a buffer of its own and only one op, so Keep need not copy it.
	owned    bool
	delivery Delivery
	cut      *Cut
}

// Delivery is how a read's answer came.
type Delivery struct {
	Replica uint16
	// Smooth says that nothing was refused, lost or late.
	Smooth bool
}

// Plain reports that every result is a bare success, without decoding them.
func (r *Results) Plain() bool { return r.plain }

// Next returns the next op's result.
func (r *Results) Next() wire.Result {
	if r.left == 0 {
		return wire.Result{}
	}
	r.left--
	if !r.joined {
		r.last = r.all.Next()
	} else if !r.last.Outcome.Failed() {
		r.last.Number++
	}
	return r.last
}

// Keep is Next, but the result's Data stays valid.
func (r *Results) Keep() wire.Result {
	result := r.Next()
	if !r.owned {
		result.Data = bytes.Clone(result.Data)
	}
	return result
}

// Cut returns what an OpSnapshot has taken, if the cluster has been split.
func (r *Results) Cut() *Cut { return r.cut }

// Delivery is zero for a write.
func (r *Results) Delivery() Delivery { return r.delivery }

// Len returns the number of results that Next has yet to return.
func (r *Results) Len() int { return r.left }

// call is a Call on its way. Done is nil once it has been completed.
type call struct {
	Call
	size int
	// serial is its place in the order of submission, and mask is Mask in the shard that it was given to.
	serial uint64
	mask   wire.Mask
	read   bool
	// step says that it is part of another call, and so has taken no room in the inbox.
	step bool
	// joined says that its record was sent in the previous call's op.
	joined bool
	due    moment
}

func (k *call) cancelled(now moment) error {
	switch {
	case k.due != 0 && now >= k.due:
		return context.DeadlineExceeded
	case k.Cancel == nil:
		return nil
	}
	return k.Cancel.Err()
}

func anyCancelled(calls []call, now moment) bool {
	for i := range calls {
		if k := &calls[i]; k.Done != nil && k.cancelled(now) != nil {
			return true
		}
	}
	return false
}

func allCancelled(calls []call, now moment) bool {
	for i := range calls {
		if k := &calls[i]; k.Done != nil && k.cancelled(now) == nil {
			return false
		}
	}
	return true
}

// callList is a list of calls, with their encoded ops end to end in one buffer.
type callList struct {
	calls []call
	ops   []byte
}

// keepBytes is the most memory that an empty callList holds on to.
const keepBytes = 1 << 20

func (p *callList) add(k *call, ops []byte) {
	p.calls, p.ops = append(p.calls, *k), append(p.ops, ops...)
}

func (p *callList) reset() {
	clear(p.calls)
	p.calls, p.ops = p.calls[:0], p.ops[:0]
	if cap(p.ops) > keepBytes {
		p.ops = nil
	}
}

// filter drops the calls for which wanted is false.
func (p *callList) filter(wanted func(k *call, ops []byte) bool) {
	calls, size, at := 0, 0, 0
	for i := range p.calls {
		k := &p.calls[i]
		ops := p.ops[at : at+k.size]
		at += k.size
		if !wanted(k, ops) {
			continue
		}
		if calls != i {
			p.calls[calls] = *k
			copy(p.ops[size:], ops)
		}
		calls, size = calls+1, size+len(ops)
	}
	clear(p.calls[calls:])
	p.calls, p.ops = p.calls[:calls], p.ops[:size]
}

func isPending(k *call, _ []byte) bool { return k.Done != nil }

// complete hands each pending call its share of an answer, or err.
func (c *Caller) complete(calls []call, answer []byte, err error) {
	c.release(calls)
	results := &c.results
	results.all, results.plain = wire.NewResults(answer), len(answer) == 0
	for i := range calls {
		k := &calls[i]
		results.left, results.joined = k.Count, k.joined
		switch {
		case k.Done == nil:
		case err != nil:
			k.Done.Complete(nil, err)
		default:
			k.Done.Complete(results, nil)
		}
		k.Done = nil
		for (!results.plain || k.Joinable) && results.left > 0 {
			results.Next()
		}
	}
}

// fail completes the calls that were cancelled or, given a cause, all of them.
// It returns the number still pending.
func (sh *shard) fail(calls []call, cause error, sent bool) (pending int) {
	for i := range calls {
		k, err := &calls[i], cause
		if k.Done == nil {
			continue
		}
		if err == nil {
			err = k.cancelled(sh.now)
		}
		if err == nil {
			pending++
			continue
		}
		sh.complete(calls[i:i+1], nil, explain(err, k, sent, sh.cluster.trouble))
	}
	return pending
}

// prune removes the cancelled calls from a callList that has not been sent, and
// reports whether any call is left.
func (sh *shard) prune(p *callList, cause error) bool {
	if sh.fail(p.calls, cause, false) < len(p.calls) {
		p.filter(isPending)
	}
	return len(p.calls) > 0
}
