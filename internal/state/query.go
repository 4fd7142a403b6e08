package state

import (
	"bytes"
	"cmp"
	"math"

	"github.com/eyewall-io/eyewall/internal/store"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// A page has at least one pair or record, and takes no more once it has this many bytes.
const (
	defaultPageBytes = 256 << 10
	maxPageBytes     = 4 << 20
)

// View answers queries from one state of a store.
type View struct {
	Store    store.Reader
	Progress *Progress
	// Ask is Machine.Query, or nil if there is no Machine to ask.
	Ask func(query []byte) []byte
}

// Query runs checked ops and returns their results. It reports starved if they
// were one read of a stream that has nothing to give yet.
func (v *View) Query(ops []byte) (data []byte, starved bool, err error) {
	var (
		op       wire.Op
		results  wire.ResultWriter
		overflow bool
	)
	for i := 0; len(ops) > 0; i++ {
		ops, _ = op.Cut(ops)
		var result wire.Result
		if !overflow {
			if result, starved, err = v.answer(&op); err != nil {
				return nil, false, err
			}
		}
		if overflow = overflow || results.Len()+len(result.Data) > wire.MaxResults; overflow {
			result = wire.Result{Outcome: wire.TooLarge}
		}
		results.Add(i, result)
		starved = starved && i == 0
	}
	return results.Bytes(), starved, nil
}

func (v *View) answer(op *wire.Op) (result wire.Result, starved bool, err error) {
	switch op.Code {
	case wire.OpGet, wire.OpExists:
		value, found, err := get(v.Store, store.Keys, op.Key)
		if op.Code == wire.OpExists {
			value = nil
		}
		return lookupResult(value, found), false, err
	case wire.OpScan:
		result.Data, err = v.scanKeys(op)
	case wire.OpListStreams:
		result.Data, err = v.listStreams(op)
	case wire.OpReadStream, wire.OpStreamInfo:
		return v.readStream(op)
	case wire.OpSettings:
		result.Data, err = v.settings()
	case wire.OpCounts:
		result.Data = v.Progress.Counts().Append(nil)
	default:
		if v.Ask == nil {
			return refusal("there is no custom state machine to query, or the read is at a snapshot"), false, nil
		}
		result.Data = v.Ask(op.Value)
	}
	return result, false, err
}

// allowance is what is left of a page.
type allowance struct {
	count, bytes uint64
	used         bool
}

func allowanceOf(op *wire.Op) allowance {
	return allowance{count: cmp.Or(op.Count, math.MaxUint64), bytes: min(cmp.Or(op.Bytes, defaultPageBytes), maxPageBytes)}
}

// take reports whether one more element fits, and counts it.
func (a *allowance) take(size int) bool {
	const framing = 2
	cost := uint64(size) + framing
	if a.used && (a.count == 0 || cost > a.bytes) {
		return false
	}
	a.count, a.bytes, a.used = a.count-1, a.bytes-min(cost, a.bytes), true
	return true
}

// page scans a range. Each pair goes through present on its way to the page.
func (v *View) page(op *wire.Op, f store.Family, from, to []byte, present func(key, value []byte) ([]byte, []byte)) ([]byte, error) {
	var page wire.Page
	if len(to) > 0 && bytes.Compare(from, to) >= 0 {
		return page.Append(nil), nil
	}
	room := allowanceOf(op)
	err := v.Store.Scan(f, from, to, func(key, value []byte) bool {
		if key, value = present(key, value); !room.take(len(key) + len(value)) {
			page.Resume = bytes.Clone(key)
			return false
		}
		page.Pairs = wire.AppendBytes(wire.AppendBytes(page.Pairs, key), value)
		return true
	})
	return page.Append(nil), err
}

func (v *View) scanKeys(op *wire.Op) ([]byte, error) {
	return v.page(op, store.Keys, op.Key, op.Value, func(key, value []byte) ([]byte, []byte) {
		if op.Flag {
			return key, nil
		}
		return key, value
	})
}

func (v *View) listStreams(op *wire.Op) ([]byte, error) {
	to := []byte{tagDescription + 1}
	if len(op.Value) > 0 {
		to = descriptionKey(nil, op.Value)
	}
	var (
		info   []byte
		damage error
	)
	data, err := v.page(op, store.Streams, descriptionKey(nil, op.Key), to, func(key, value []byte) ([]byte, []byte) {
		desc, err := parseDescription(value)
		info, damage = desc.Append(info[:0]), cmp.Or(damage, err)
		return key[1:], info
	})
	return data, cmp.Or(err, damage)
}

func (v *View) readStream(op *wire.Op) (result wire.Result, starved bool, err error) {
	reading := op.Code == wire.OpReadStream
	value, found, err := get(v.Store, store.Streams, descriptionKey(nil, op.Key))
	if !found {
		return wire.Result{Outcome: wire.NoStream}, reading, err
	}
	desc, err := parseDescription(value)
	result = wire.Result{Data: desc.Append(nil)}
	if err != nil || !reading {
		return result, false, err
	}
	if op.Offset < desc.First && !op.Flag {
		return wire.Result{Outcome: wire.Trimmed, Number: desc.First}, false, nil
	}
	if result.Number = max(op.Offset, desc.First); result.Number >= desc.Next {
		return result, true, nil
	}
	room := allowanceOf(op)
	c := cursor{next: result.Number, end: desc.Next, visit: func(r record) bool {
		if !room.take(len(r.data)) {
			return false
		}
		result.Data = wire.AppendBytes(result.Data, r.data)
		return room.count > 0
	}}
	if err := c.scan(v.Store, op.Key, desc.Next); err != nil {
		return wire.Result{}, false, err
	}
	return result, false, c.err()
}
