package holder

import (
	"bytes"
	"slices"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// maxRanges bounds the revoked ranges of a shard, which every hit goes through.
const maxRanges = 16

// revokedRanges is the ranges that one shard has revoked. One thread at a time may add to it, and any may read it.
type revokedRanges struct {
	list atomic.Pointer[[]markedRange]
}

type markedRange struct {
	wire.Range
	mark uint64
}

// have reports whether a key has been revoked since a mark.
func (rs *revokedRanges) have(key []byte, since uint64) bool {
	list := rs.list.Load()
	if list == nil {
		return false
	}
	for i := range *list {
		if r := &(*list)[i]; r.mark > since && r.Has(key) {
			return true
		}
	}
	return false
}

func (rs *revokedRanges) add(ranges []wire.Range, mark uint64) {
	if len(ranges) == 0 {
		return
	}
	var list []markedRange
	if old := rs.list.Load(); old != nil {
		list = slices.Clone(*old)
	}
	for _, r := range ranges {
		list = slices.DeleteFunc(list, func(old markedRange) bool { return r.Covers(old.Range) })
		if list = append(list, markedRange{r, mark}); len(list) > maxRanges {
			list = joinNearest(list)
		}
	}
	rs.list.Store(&list)
}

// joinNearest replaces two ranges by one that covers both. It picks those whose join stays within the
// longest prefix, so that many deletions in one part of the keys cost no entries elsewhere.
func joinNearest(list []markedRange) []markedRange {
	var best markedRange
	first, second, longest := 0, 0, -1
	for i, a := range list {
		for j, b := range list[:i] {
			joined := markedRange{hull(a.Range, b.Range), max(a.mark, b.mark)}
			if n := commonPrefix(joined.From, joined.To); n > longest {
				best, first, second, longest = joined, j, i, n
			}
		}
	}
	list[first] = best
	return slices.Delete(list, second, second+1)
}

func hull(a, b wire.Range) wire.Range {
	if bytes.Compare(b.From, a.From) < 0 {
		a.From = b.From
	}
	if len(a.To) > 0 && b.EndsAfter(a.To) {
		a.To = b.To
	}
	return a
}

func commonPrefix(a, b []byte) (n int) {
	for n < min(len(a), len(b)) && a[n] == b[n] {
		n++
	}
	return n
}
