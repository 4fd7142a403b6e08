package caller

import (
	"bytes"
	"cmp"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/shard/coordinator"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Cut is a snapshot of several shards.
type Cut = coordinator.Cut

var errOutsideCut = fmt.Errorf("%w: the read is outside its shard, or what its snapshot covers", ErrInvalid)

// placeAtCut hands on a read of a snapshot, by where its keys were when that was taken.
func (d *dispatcher) placeAtCut(k *call, ops []byte, options *ReadOptions) bool {
	cut := options.Cut
	if cut == nil {
		return d.give(0, k, ops, options) // it was taken before the first split
	}
	var r owners
	switch known := d.visit(&cut.Table, k, ops, r.add); {
	case !known:
		d.complete([]call{*k}, nil, errOutsideCut)
	case !r.several:
		return d.give(r.first.Shard, k, ops, new(options.In(r.first.Shard)))
	default:
		d.scatter(k, bytes.Clone(ops), options)
	}
	return true
}

// In returns the options for one shard's share of a read of a cut.
func (o ReadOptions) In(shard uint16) ReadOptions {
	o.Snapshot = o.Cut.Snapshots[shard]
	return o
}

// gathering is a read of several shards' snapshots.
type gathering struct {
	call [1]call
	plan *coordinator.Plan
	left int
	err  error
}

func (d *dispatcher) scatter(k *call, ops []byte, options *ReadOptions) {
	plan, _ := coordinator.NewPlan(ops, &options.Cut.Table)
	g := &gathering{call: [1]call{*k}, plan: plan, left: len(plan.Shares)}
	for i := range plan.Shares {
		share := &plan.Shares[i]
		ops, count := plan.Ops(share)
		part := *k
		part.size, part.step, part.Count, part.At = len(ops), true, count, AtShard(share.Shard)
		part.Done = HandlerFunc(func(results *Results, err error) {
			if g.err = cmp.Or(g.err, err); err == nil {
				plan.Take(share, results.Keep)
			}
			if g.left--; g.left == 0 {
				d.gathered = append(d.gathered, g)
			}
		})
		d.inbox.steps.Add(1)
		if !d.give(share.Shard, &part, ops, new(options.In(share.Shard))) {
			d.complete([]call{part}, nil, ErrNoSnapshot)
		}
	}
}

// deliver completes the reads whose shares are all in. A share's own handler cannot, being inside a completion.
func (d *dispatcher) deliver() {
	for _, g := range d.gathered {
		d.complete(g.call[:], g.plan.Results(), g.err)
	}
	d.gathered = nil
}

// within returns what an OpSnapshot must cover.
func (k *call) within() wire.Range {
	if k.Within == nil {
		return wire.Range{}
	}
	return *k.Within
}
