package caller

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/shard/directory"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// dispatcher gives each call to a shard, or to a transaction over several, and holds those that must wait.
//
// Ordered writes to a key keep their order when the key changes shards. A shard whose generation is
// over drains first: its writes are answered or come back, and meanwhile nothing goes to the range that
// it had. Calls then leave here in the order of their submission.
type dispatcher struct {
	*Caller
	// sharded says that the cluster is known to have been split. Until then everything goes to shard 0,
	// in the formats of the first release.
	sharded bool
	table   directory.Table
	shards  map[uint16]*shard
	// active has the shards with anything outstanding, and always shard 0.
	active []*shard

	waiting []*waitingCall
	// blocked has the shards for which new writes must queue behind waiting or draining ones.
	blocked map[uint16]bool
	// changed says that the table has since the last review, and stale that a waiting call may now go.
	changed, stale bool

	gathered []*gathering

	serial  uint64
	arrived callList
	options []ReadOptions
}

type waitingCall struct {
	call
	ops     []byte
	options ReadOptions
}

// dispatch places what can be placed, and empties the inbox.
func (d *dispatcher) dispatch() {
	if !d.sharded && d.view.time.Load() != 0 {
		d.learn(nil)
	}
	if d.changed {
		d.review()
	}
	if d.stale {
		d.retry()
	}
	if !d.Queued() {
		return
	}
	d.inbox.swap(&d.arrived, &d.options)
	rest, readOptions := d.arrived.ops, d.options
	for i := range d.arrived.calls {
		k := &d.arrived.calls[i]
		ops := rest[:k.size]
		rest = rest[k.size:]
		d.serial++
		k.serial = d.serial
		var options *ReadOptions
		if k.read {
			options, readOptions = &readOptions[0], readOptions[1:]
		}
		if d.cfg.Timeout > 0 {
			if k.due = d.now + max(d.cfg.Timeout-k.Waited, 0); k.read {
				k.due += options.Wait
			}
		}
		if !d.place(k, ops, options) {
			d.hold(k, ops, options)
		}
	}
	d.arrived.reset()
}

func (d *dispatcher) hold(k *call, ops []byte, options *ReadOptions) {
	w := &waitingCall{call: *k, ops: bytes.Clone(ops)}
	if options != nil {
		w.options = *options
	}
	d.waiting = append(d.waiting, w)
}

// takeBack takes over the pending calls of a list, which have had no effect and never will where they were.
func (d *dispatcher) takeBack(from *callList, options *ReadOptions) {
	ops := from.ops
	for i := range from.calls {
		k := &from.calls[i]
		if k.Done != nil {
			k.joined = false
			d.hold(k, ops[:k.size], options)
			k.Done, d.stale = nil, true
		}
		ops = ops[k.size:]
	}
}

// learn takes in an encoded wire.Shard, if there is one, from a refusal. It returns its generation.
func (d *dispatcher) learn(hint []byte) (generation uint32) {
	decoder := wire.NewDecoder(hint)
	shard := decoder.Shard()
	learnt := decoder.Err() == nil && shard.Generation > 0 && d.table.Learn(shard, wire.Members{})
	d.changed, d.sharded = d.changed || learnt || !d.sharded, true
	return shard.Generation
}

// serves reports whether a location, which may be nil, is the owner of its range.
func (d *dispatcher) serves(l *wire.Location) bool {
	return l != nil && d.table.Owner(l.Range.From) == l
}

// review recalls what was routed by a generation that the table now shows to be over.
func (d *dispatcher) review() {
	d.changed, d.stale = false, true
	for _, sh := range d.active {
		l := d.table.Shard(sh.shardID)
		sh.cluster.relocated(l)
		if !d.serves(l) || l.Generation != sh.generation {
			sh.leaderReads.recall()
			sh.anyReplicaReads.recall()
			sh.draining = sh.writing()
		}
	}
}

// retry offers the waiting calls again, oldest first.
func (d *dispatcher) retry() {
	clear(d.blocked)
	for _, sh := range d.active {
		if sh.draining {
			sh.drain()
		}
		for i := 0; sh.draining && i < len(d.table.Owners()); i++ {
			if owner := d.table.Owners()[i]; owner.Range.Overlaps(sh.served) || owner.Shard == sh.shardID {
				d.blocked[owner.Shard] = true
			}
		}
	}
	d.stale = false
	slices.SortStableFunc(d.waiting, func(a, b *waitingCall) int { return cmp.Compare(a.serial, b.serial) })
	d.waiting = slices.DeleteFunc(d.waiting, func(w *waitingCall) bool { return w.Done == nil || d.place(&w.call, w.ops, &w.options) })
}

// place hands a call on, or reports that it must wait.
func (d *dispatcher) place(k *call, ops []byte, options *ReadOptions) bool {
	switch {
	case k.At.named:
		return d.give(k.At.shard, k, ops, options)
	case !d.sharded:
		d.active[0].take(k, ops, options)
		return true
	case k.read:
		return d.placeRead(k, ops, options)
	}
	return d.placeWrite(k, ops)
}

// give hands a call to a shard, unless its members have yet to be found.
func (d *dispatcher) give(id uint16, k *call, ops []byte, options *ReadOptions) bool {
	sh := d.find(id)
	if sh == nil {
		d.locator.want(wire.Locate{ByID: true, Shard: id})
		return false
	}
	if l := d.table.Shard(id); l != nil && l.Generation != sh.generation && !sh.writing() {
		sh.generation, sh.served = l.Generation, l.Range
	}
	sh.take(k, ops, options)
	return true
}

func (d *dispatcher) find(id uint16) *shard {
	sh := d.shards[id]
	if sh != nil && sh.listed {
		return sh
	}
	switch l := d.table.Shard(id); {
	case sh != nil:
		sh.cluster.relocated(l)
	case l != nil && len(l.Members.List) > 0:
		sh = d.newShard(id, l.Members)
		d.shards[id] = sh
	}
	return sh
}

// owners is the shards that a call's ops name.
type owners struct {
	first   *wire.Location
	several bool
}

func (r *owners) add(owner *wire.Location) {
	r.first = cmp.Or(r.first, owner)
	r.several = r.several || owner != r.first
}

// visit calls visit for the owners of what a call names. It reports false, having asked, if the table lacks one.
func (d *dispatcher) visit(table *directory.Table, k *call, ops []byte, visit func(*wire.Location)) bool {
	var op wire.Op
	complete, named := true, false
	note := func(missing []byte, known bool) {
		if !known && complete && table == &d.table {
			d.locator.want(wire.Locate{Key: missing})
		}
		complete = complete && known
	}
	for len(ops) > 0 {
		switch ops, _ = op.Cut(ops); {
		case op.Code == wire.OpSnapshot:
			note(table.VisitRange(k.within(), visit))
		case op.Code.Reach() == wire.NoKey, op.Code == wire.OpDeleteRange && op.Range().Empty():
			continue
		case k.read:
			op.Code = wire.OpGet // a page is from the shard in which it starts
			fallthrough
		default:
			note(table.Visit(&op, visit))
		}
		named = true
	}
	if !named {
		note(table.Visit(&wire.Op{Code: wire.OpGet}, visit)) // shard 0 has the first key
	}
	return complete
}

func (d *dispatcher) placeRead(k *call, ops []byte, options *ReadOptions) bool {
	if options.Consistency == wire.AtSnapshot {
		return d.placeAtCut(k, ops, options)
	}
	var r owners
	switch {
	case !d.visit(&d.table, k, ops, r.add):
		return false
	case r.several:
		return d.transactions.start(k, ops)
	}
	return d.give(r.first.Shard, k, ops, options)
}

func (d *dispatcher) placeWrite(k *call, ops []byte) bool {
	var r owners
	blocked := false
	known := d.visit(&d.table, k, ops, func(owner *wire.Location) {
		r.add(owner)
		blocked = blocked || len(d.blocked) > 0 && d.blocked[owner.Shard]
	})
	alone := !r.several && !freezes(ops)
	switch {
	case !known || blocked || d.transactions.inTheWay(ops):
	case alone:
		if d.give(r.first.Shard, k, ops, nil) {
			invariant.Assert(d.shards[r.first.Shard].generation == r.first.Generation, "a shard's writes are routed by one generation")
			return true
		}
	case !d.behindOrderedWrites(k, ops) && d.transactions.start(k, ops):
		return true
	}
	// A transaction holds later writes back too, or a steady flow of them would never let it start.
	if k.Ordered || !alone {
		d.visit(&d.table, k, ops, func(owner *wire.Location) { d.blocked[owner.Shard] = true })
	}
	return false
}

func freezes(ops []byte) bool { return wire.FirstCode(ops) == wire.OpSnapshot }

// behindOrderedWrites reports whether a transaction could overtake a write that was queued before it.
func (d *dispatcher) behindOrderedWrites(k *call, ops []byte) (behind bool) {
	d.visit(&d.table, k, ops, func(owner *wire.Location) {
		sh := d.shards[owner.Shard]
		behind = behind || sh != nil && sh.router.holding()
	})
	return behind
}

// sweepCalls fails the waiting calls that were cancelled or, given a cause, all of them.
func (d *dispatcher) sweepCalls(cause error) {
	for _, w := range d.waiting {
		if err := cmp.Or(cause, w.cancelled(d.now)); err != nil && w.Done != nil {
			d.complete([]call{w.call}, nil, explain(err, &w.call, false, d.trouble))
			w.Done = nil
		}
	}
	d.stale = d.stale || len(d.waiting) > 0
}

// trouble says why calls are waiting here.
func (d *dispatcher) trouble() string {
	for _, sh := range d.active {
		if sh.draining || d.blocked[sh.shardID] && sh.working() {
			return sh.cluster.trouble()
		}
	}
	if id, ok := d.transactions.awaited(); ok && d.shards[id] != nil {
		return d.shards[id].cluster.trouble()
	}
	return d.locator.trouble()
}
