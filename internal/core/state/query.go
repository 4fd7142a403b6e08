package state

import (
	"bytes"
	"cmp"
	"math"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/shard/locks"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// maxPageBytes bounds what an op may ask for. A page has at least one pair or record, whatever its size.
const maxPageBytes = 4 << 20

// View answers queries from one state of a store.
type View struct {
	Store    store.Reader
	Progress *Progress
	// Locks goes with Progress. It is empty at a snapshot, which is taken with no writer in its range.
	Locks locks.Table
	// Ask is Machine.Query, or nil if there is no Machine to ask.
	Ask func(query []byte) []byte
	// Now is the Unix millisecond at which the query came, or 0 at a snapshot. A key whose deadline is
	// before it is not shown. CacheLife bounds how long a cache may serve a key that has a deadline.
	Now       uint64
	CacheLife time.Duration
}

// Query runs checked ops and returns their results. It reports atEnd if they were a
// single read of a stream that has no record at that offset yet, or of a feed that has nothing new,
// and so are worth parking.
func (v *View) Query(ops []byte) (data []byte, atEnd bool, err error) {
	var (
		op       wire.Op
		results  wire.ResultWriter
		overflow bool
	)
	for i := 0; len(ops) > 0; i++ {
		if ops, _ = op.Cut(ops); i == 0 && len(ops) == 0 && op.Code == wire.OpReadStream {
			return v.readPage(&op)
		}
		var result wire.Result
		if i == 0 && len(ops) == 0 && op.Code == wire.OpFeed {
			result, atEnd, err = v.readFeed(&op)
			results.Add(0, result)
			return results.Bytes(), atEnd, err
		}
		if !overflow {
			if result, err = v.answer(&op); err != nil {
				return nil, false, err
			}
		}
		if overflow = overflow || results.Len()+len(result.Data) > wire.MaxResults; overflow {
			result = wire.Result{Outcome: wire.TooLarge}
		}
		results.Add(i, result)
	}
	return results.Bytes(), false, nil
}

func (v *View) answer(op *wire.Op) (result wire.Result, err error) {
	switch op.Code {
	case wire.OpGet, wire.OpExists:
		value, found, _, err := v.getKey(op.Key, false)
		if op.Code == wire.OpExists {
			value = nil
		}
		return lookupResult(value, found), err
	case wire.OpTTL:
		_, found, deadline, err := v.getKey(op.Key, true)
		return timeToLive(found, deadline, v.present()), err
	case wire.OpScan, wire.OpDump:
		return v.scan(op, v.scanLive)
	case wire.OpListStreams:
		return v.scan(op, v.listStreams)
	case wire.OpReadStream, wire.OpStreamInfo:
		return v.readStream(op)
	case wire.OpSettings:
		result.Data, err = v.settings(op.Flag)
	case wire.OpShard:
		result.Data, err = v.shardState()
	case wire.OpMeasure:
		return v.measure(op)
	case wire.OpExport:
		return v.export(op)
	case wire.OpMap:
		return v.shardMap(op)
	case wire.OpGetToCache:
		return v.getToCache(op)
	case wire.OpFeed:
		result, _, err = v.readFeed(op)
	case wire.OpFeedHead:
		head, _, err := v.feedHead()
		return wire.Result{Data: head.Append(nil)}, err
	case wire.OpRevocations:
		return strayRevocations, nil
	case wire.OpCounts:
		result.Data = v.Progress.Counts().Append(nil)
	case wire.OpQuery:
		if v.Ask == nil {
			return refusal("there is no custom state machine to query, or the read is at a snapshot"), nil
		}
		result.Data = v.Ask(op.Value)
	default:
		invariant.Failf("%v is allowed in queries, and has no case in answer", op.Code)
	}
	return result, err
}

// pageRoom is how many more elements and bytes a page may take.
type pageRoom struct {
	count, bytes uint64
	used         bool
}

func pageRoomOf(op *wire.Op) pageRoom {
	return pageRoom{count: cmp.Or(op.Count, math.MaxUint64), bytes: min(cmp.Or(op.Bytes, wire.PageBytes), maxPageBytes)}
}

// take reports whether one more element fits, and counts it.
func (a *pageRoom) take(size int) bool {
	const framing = 2
	cost := uint64(size) + framing
	if a.used && (a.count == 0 || cost > a.bytes) {
		return false
	}
	a.count, a.bytes, a.used = a.count-1, a.bytes-min(cost, a.bytes), true
	return true
}

// page scans a range. Each pair goes through present on its way to the page.
func (v *View) page(op *wire.Op, f store.Family, from, to []byte, present func(key, value []byte) ([]byte, []byte)) (wire.Page, error) {
	var page wire.Page
	if len(to) > 0 && bytes.Compare(from, to) >= 0 {
		return page, nil
	}
	room := pageRoomOf(op)
	err := v.Store.Scan(f, from, to, func(key, value []byte) bool {
		if key, value = present(key, value); !room.take(len(key) + len(value)) {
			page.Resume = bytes.Clone(key)
			return false
		}
		page.Pairs = wire.AppendBytes(wire.AppendBytes(page.Pairs, key), value)
		return true
	})
	return page, err
}

func (v *View) scanKeys(op *wire.Op) (wire.Page, error) {
	return v.page(op, store.Keys, op.Key, op.Value, func(key, value []byte) ([]byte, []byte) {
		if op.Flag {
			return key, nil
		}
		return key, value
	})
}

func (v *View) listStreams(op *wire.Op) (wire.Page, error) {
	descriptions := tagged(store.Streams, tagDescription, op.Range())
	var (
		info   []byte
		damage error
	)
	page, err := v.page(op, store.Streams, descriptions.From, descriptions.To, func(key, value []byte) ([]byte, []byte) {
		desc, err := parseDescription(value)
		info, damage = desc.Append(info[:0]), cmp.Or(damage, err)
		return key[1:], info
	})
	return page, cmp.Or(err, damage)
}
