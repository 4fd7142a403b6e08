package coordinator

import (
	"bytes"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/shard/directory"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Plan divides a call's ops among shards, and puts their results together again.
type Plan struct {
	// Shares are in the order of their shards' ranges.
	Shares []Share
	ops    []planned
}

// Share is the ops that one shard runs.
type Share struct {
	*wire.Location
	ops []int
}

// planned is an op and its place. A unit is what fails as one: a command or, if that has parts, a part.
type planned struct {
	wire.Op
	command, unit int
	result        wire.Result
	// dropped says that its unit has failed, and its result is final.
	dropped bool
}

// NewPlan keeps ops, which must be valid. If the table lacks a key's owner, it returns that key instead.
func NewPlan(ops []byte, table *directory.Table) (p *Plan, missing []byte) {
	p = new(Plan)
	var command, unit int
	shares := map[uint16]int{}
	for i := 0; len(ops) > 0; i++ {
		var op wire.Op
		if ops, _ = op.Cut(ops); !op.Chained {
			command, unit = i, i
		} else if op.StartsPart() {
			unit = i
		}
		p.ops = append(p.ops, planned{Op: op, command: command, unit: unit})
		missing, known := table.Visit(&op, func(owner *wire.Location) {
			at, ok := shares[owner.Shard]
			if !ok {
				at, shares[owner.Shard] = len(p.Shares), len(p.Shares)
				p.Shares = append(p.Shares, Share{Location: owner})
			}
			p.Shares[at].ops = append(p.Shares[at].ops, i)
		})
		if !known {
			return nil, missing
		}
	}
	slices.SortFunc(p.Shares, func(a, b Share) int { return bytes.Compare(a.Range.From, b.Range.From) })
	return p, nil
}

// Ops encodes a share, and counts its ops. Its commands and parts are those of the whole.
func (p *Plan) Ops(s *Share) (ops []byte, count int) {
	previous := &planned{command: -1, unit: -1}
	for _, i := range s.ops {
		this := &p.ops[i]
		if this.dropped {
			continue
		}
		op := this.Op
		if op.Chained = this.command == previous.command; op.Code != wire.OpAppend {
			op.Flag = op.Chained && this.unit != previous.unit
		}
		if op.Code.Reach() == wire.KeyRange {
			clipped := op.Range().Clip(s.Range)
			op.Key, op.Value = clipped.From, clipped.To
		}
		ops, count, previous = op.Append(ops), count+1, this
	}
	return ops, count
}

// Take keeps the results of what Ops last returned for a share.
func (p *Plan) Take(s *Share, next func() wire.Result) {
	for _, i := range s.ops {
		if !p.ops[i].dropped {
			p.ops[i].result = next()
		}
	}
}

// Results encodes the results, as one shard would have.
func (p *Plan) Results() []byte {
	var w wire.ResultWriter
	for i := range p.ops {
		w.Add(i, p.ops[i].result)
	}
	return w.Bytes()
}

// dropFailure drops the first unit that has failed in one shard and has ops in another, and returns
// the shares that must run again without it. Only the first is sure to have failed: the later ones
// may have seen its writes. It returns none once the results are those of running the ops in order.
func (p *Plan) dropFailure() (again []int) {
	for i := 0; i < len(p.ops); i++ {
		failed := &p.ops[i]
		if failed.dropped || !failed.result.Outcome.Failed() {
			continue
		}
		from, with := failed.unit, func(op *planned) bool { return op.unit == failed.unit }
		if failed.result.Outcome == wire.TooLarge {
			from, with = failed.command, func(op *planned) bool { return op.command == failed.command }
		}
		to := i
		for to < len(p.ops) && with(&p.ops[to]) {
			to++
		}
		if again = p.sharesWith(from, to); len(again) > 1 {
			for j := from; j < to; j++ {
				p.ops[j].dropped = true
			}
			return again
		}
		i = to - 1 // its one shard has taken it back
	}
	return nil
}

// sharesWith returns the shares that have any of the ops in [from, to).
func (p *Plan) sharesWith(from, to int) (shares []int) {
	for i, s := range p.Shares {
		if at, _ := slices.BinarySearch(s.ops, from); at < len(s.ops) && s.ops[at] < to {
			shares = append(shares, i)
		}
	}
	return shares
}

func (p *Plan) allDropped() bool {
	return !slices.ContainsFunc(p.ops, func(op planned) bool { return !op.dropped })
}
