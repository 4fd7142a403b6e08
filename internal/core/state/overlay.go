package state

import (
	"bytes"
	"hash/maphash"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

// keptChanges is the most that an overlay's memory is kept for, since clearing a map costs its size.
const keptChanges = 1 << 16

// hashSeed is random, so that no client can choose keys that collide.
var hashSeed = maphash.MakeSeed()

// overlay finds the latest change to a key of one family in the open batch. It indexes the batch
// only when asked, so blind writes pay nothing for it.
type overlay struct {
	family store.Family
	// changes indexes the batch from its start up to next.
	changes []indexed
	next    store.Mark
	// newest leads from a key's hash to its last change, counting from 1.
	newest map[uint64]int

	// ranges numbers the range deletions in the same way. A Cover cannot take one back, so those
	// that a failure may yet undo are kept apart: settled holds ranges[:settledEnd], and
	// tentative holds ranges[settledEnd:tentativeEnd].
	ranges                   []int
	settled, tentative       store.Cover
	settledEnd, tentativeEnd int
	// savepoint is how many of the batch's changes precede the last savepoint.
	savepoint int

	// work counts the changes that have been decoded, for tests of cost.
	work int
}

type indexed struct {
	at store.Mark
	// For a put or delete in the family: its key's hash, and the previous change with that hash.
	point    bool
	hash     uint64
	previous int
}

func (o *overlay) reset() {
	if cap(o.changes) > keptChanges {
		*o = overlay{family: o.family, work: o.work}
	}
	clear(o.newest)
	*o = overlay{family: o.family, changes: o.changes[:0], newest: o.newest, ranges: o.ranges[:0], work: o.work}
}

// catchUp indexes the changes that the batch has gained since the last call.
func (o *overlay) catchUp(b *store.Batch) {
	if o.newest == nil {
		o.newest = map[uint64]int{}
	}
	for c, next, ok := b.Next(o.next); ok; c, next, ok = b.Next(next) {
		change, number := indexed{at: o.next}, len(o.changes)+1
		switch {
		case c.Family != o.family:
		case c.Kind == store.DeleteRange:
			o.ranges = append(o.ranges, number)
		default:
			change.point, change.hash = true, maphash.Bytes(hashSeed, c.Key)
			change.previous, o.newest[change.hash] = o.newest[change.hash], number
		}
		o.changes, o.next = append(o.changes, change), next
		o.work++
	}
	for ; o.settledEnd < len(o.ranges) && o.ranges[o.settledEnd] <= o.savepoint; o.settledEnd++ {
		o.cover(&o.settled, b, o.ranges[o.settledEnd])
		o.tentative, o.tentativeEnd = store.Cover{}, o.settledEnd+1
	}
	for ; o.tentativeEnd < len(o.ranges); o.tentativeEnd++ {
		o.cover(&o.tentative, b, o.ranges[o.tentativeEnd])
	}
}

func (o *overlay) cover(in *store.Cover, b *store.Batch, number int) {
	c := o.change(b, number)
	in.Add(c.Key, c.Value, number)
}

func (o *overlay) change(b *store.Batch, number int) store.Change {
	o.work++
	c, _, _ := b.Next(o.changes[number-1].at)
	return c
}

// truncate forgets the changes that have been dropped from b.
func (o *overlay) truncate(b *store.Batch) {
	for n := len(o.changes); n > b.Len(); n-- {
		change := o.changes[n-1]
		if change.point {
			o.newest[change.hash] = change.previous
		} else if last := len(o.ranges) - 1; last >= 0 && o.ranges[last] == n {
			o.ranges = o.ranges[:last]
		}
		o.changes, o.next = o.changes[:n-1], change.at
	}
	o.savepoint = min(o.savepoint, b.Len())
	if len(o.ranges) < o.settledEnd {
		// Only a rehearsal, or results that are too large, go back past the last savepoint.
		o.settled, o.settledEnd = store.Cover{}, 0
	}
	if len(o.ranges) < o.tentativeEnd {
		o.tentative, o.tentativeEnd = store.Cover{}, o.settledEnd
	}
}

// get returns a key's value as the batch leaves it. If the batch does not touch the key, known is false.
func (o *overlay) get(b *store.Batch, key []byte) (value []byte, found, known bool) {
	o.catchUp(b)
	deleted := max(o.settled.At(key), o.tentative.At(key))
	for number := o.newest[maphash.Bytes(hashSeed, key)]; number > deleted; number = o.changes[number-1].previous {
		if c := o.change(b, number); bytes.Equal(c.Key, key) {
			return c.Value, c.Kind == store.Put, true
		}
	}
	return nil, false, deleted > 0
}
