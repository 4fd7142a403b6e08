package state

import (
	"bytes"
	"cmp"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Admit says whether this state may answer a query's checked ops, which it may if the status is
// StatusDone. A scan need only start in the shard's range: its page ends where that does.
func (v *View) Admit(ops []byte, routed bool) (status wire.Status, data []byte) {
	switch {
	case !v.Progress.sharded():
		return wire.StatusDone, nil
	case !routed:
		return wire.StatusInvalid, []byte(wire.Unrouted)
	}
	var op wire.Op
	for len(ops) > 0 {
		ops, _ = op.Cut(ops)
		switch reach := op.Code.Reach(); {
		case reach != wire.NoKey && !v.Progress.shard.Owns(op.Key):
			return wire.StatusMoved, v.Progress.shard.Append(nil)
		case reach == wire.OneKey && v.Locks.BlocksRead(&op):
			status = wire.StatusLocked
		}
	}
	return status, nil
}

// scan answers an op that reads a range. If the page ends because the shard does, Number is 1.
func (v *View) scan(op *wire.Op, read func(*wire.Op) (wire.Page, error)) (result wire.Result, err error) {
	here := *op
	here.Value = op.Range().Clip(v.Progress.shard.Range).To
	page, err := read(&here)
	if len(page.Resume) > 0 {
		here.Value = page.Resume
	} else if !bytes.Equal(here.Value, op.Value) {
		page.Resume, result.Number = here.Value, 1
	}
	if v.Locks.BlocksRead(&here) {
		return locked, err // asking again could go on for ever, so the client takes a snapshot
	}
	result.Data = page.Append(nil)
	return result, err
}

// maxListed bounds the transactions, and the decisions, in the result of an OpShard.
const maxListed = 1 << 10

func (v *View) shardState() (data []byte, err error) {
	state := wire.ShardState{Shard: v.Progress.shard}
	for _, x := range v.Locks.All() {
		state.Prepared = append(state.Prepared, x.Prepared)
	}
	if v.Progress.decisions > 0 {
		err = scanDecisions(v.Store, func(d wire.Decision) bool {
			state.Decisions = append(state.Decisions, d)
			return len(state.Decisions) < maxListed
		})
	}
	return state.Append(nil), err
}

// maxMeasured bounds what one OpMeasure reads.
const maxMeasured = 64 << 20

// measure finds where about so many bytes of keys, or of streams, end.
func (v *View) measure(op *wire.Op) (wire.Result, error) {
	r := wire.Range{From: op.Key}.Clip(v.Progress.shard.Range)
	if r.Empty() || v.Progress.shard.Retired {
		return wire.Result{}, nil
	}
	budget := min(cmp.Or(op.Bytes, maxMeasured), maxMeasured)
	keys, err := v.measureKeys(&r, budget)
	if err != nil {
		return wire.Result{}, err
	}
	keysEnd := r.To
	streams, err := v.measureStreams(&r, budget)
	if err == nil && !bytes.Equal(r.To, keysEnd) {
		keys, err = v.measureKeys(new(r), budget)
	}
	if bytes.Equal(r.To, v.Progress.shard.Range.To) {
		r.To = nil
	}
	return wire.Result{Number: keys + streams, Data: r.To}, err
}

// measureKeys and measureStreams shorten r to about a budget, and return the size of what is left in it.
func (v *View) measureKeys(r *wire.Range, budget uint64) (size uint64, err error) {
	err = v.Store.Scan(store.Keys, r.From, r.To, func(key, value []byte) bool {
		if size >= budget {
			endNear(r, key)
			return false
		}
		size += uint64(len(key)+len(value)) + 1
		return true
	})
	return size, err
}

func (v *View) measureStreams(r *wire.Range, budget uint64) (size uint64, err error) {
	var damage error
	descriptions := tagged(store.Streams, tagDescription, *r)
	err = v.Store.Scan(store.Streams, descriptions.From, descriptions.To, func(key, value []byte) bool {
		if size >= budget {
			endNear(r, key[1:])
			return false
		}
		var d description
		d, damage = parseDescription(value)
		size += uint64(len(key)+len(value)) + d.Bytes
		return damage == nil
	})
	return size, cmp.Or(err, damage)
}

// endNear ends r at a boundary that is as near to one of its keys as can be, without emptying it.
func endNear(r *wire.Range, key []byte) {
	boundary := bytes.Clone(key[:min(len(key), wire.MaxBoundary)])
	if bytes.Compare(boundary, r.From) <= 0 {
		// No boundary can part the keys that start like this one, so go past them all.
		for len(boundary) > 0 && boundary[len(boundary)-1] == 0xFF {
			boundary = boundary[:len(boundary)-1]
		}
		if len(boundary) == 0 {
			return
		}
		boundary[len(boundary)-1]++
	}
	*r = r.Clip(wire.Range{To: boundary})
}

// export reads the rows of what was yielded.
func (v *View) export(op *wire.Op) (wire.Result, error) {
	h := v.Progress.shard.Handoff
	if h == nil || uint64(h.Generation) != op.Epoch {
		return outOfDate, nil
	}
	lengths, err := readNameLengths(v.Store, h.Range)
	var (
		page wire.Page
		row  []byte
		room = pageRoomOf(op)
	)
	for _, run := range extent(h.Range, &lengths) {
		if err != nil || len(page.Resume) > 0 {
			break
		}
		if row = rowKey(row[:0], run.Family, run.From); bytes.Compare(row, op.Key) < 0 {
			if run.From = op.Key[1:]; op.Key[0] != row[0] || (wire.Range{From: run.From, To: run.To}).Empty() {
				continue // the cursor is past this run
			}
		}
		err = v.Store.Scan(run.Family, run.From, run.To, func(key, value []byte) bool {
			if row = rowKey(row[:0], run.Family, key); !room.take(len(row) + len(value) + rowFraming) {
				page.Resume = bytes.Clone(row)
				return false
			}
			page.Pairs = wire.AppendBytes(wire.AppendBytes(page.Pairs, row), value)
			return true
		})
	}
	return wire.Result{Data: page.Append(nil)}, err
}

// rowFraming covers a row's two lengths, so that a page always fits in a request.
const rowFraming = 6
