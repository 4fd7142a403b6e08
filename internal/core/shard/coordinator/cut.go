package coordinator

import (
	"github.com/eyewall-io/eyewall/internal/core/shard/directory"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Cut is one state of several shards: a snapshot in each, taken while all were frozen. It never changes.
type Cut struct {
	// Table has the shards as they were then. A range that has moved since is still in its old shard's snapshot.
	Table directory.Table
	// Snapshots has each shard's id for its own.
	Snapshots map[uint16]uint64
	// Time is a hybrid time such that the snapshots have every change up to it, and none after. It is 0 if
	// some shard thawed before it had passed the others' times, as it may for a read-only client.
	Time uint64
}

// planFreeze is NewPlan for an OpSnapshot, which every shard with some of a range runs.
func planFreeze(ops []byte, within wire.Range, table *directory.Table) (p *Plan, missing []byte) {
	var op wire.Op
	op.Cut(ops)
	p = new(Plan)
	missing, known := table.VisitRange(within, func(owner *wire.Location) {
		i := len(p.ops)
		p.ops = append(p.ops, planned{Op: op, command: i, unit: i})
		p.Shares = append(p.Shares, Share{Location: owner, ops: []int{i}})
	})
	if !known {
		return nil, missing
	}
	return p, nil
}

func (p *Plan) cut() *Cut {
	cut := &Cut{Snapshots: map[uint16]uint64{}}
	for i, s := range p.Shares {
		cut.Table.Merge(*s.Location)
		cut.Snapshots[s.Shard] = p.ops[i].result.Number
	}
	return cut
}
