package state

import (
	"bytes"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/eyewall-io/eyewall/internal/store"
)

// overlay finds a key's latest change in the open batch. It indexes the batch
// only when asked, so blind writes pay nothing for it.
type overlay struct {
	// changes has an element for each of the batch's first changes, up to next.
	changes []indexed
	next    store.Mark
	// newest leads from a key's hash to its last change, counting from 1.
	newest map[uint64]int
	// ranges lists the range deletions, likewise.
	ranges []int
}

type indexed struct {
	at store.Mark
	// For a put or delete of a user's key: its hash, and the previous change with that hash.
	point    bool
	hash     uint64
	previous int
}

func (o *overlay) reset() {
	clear(o.newest)
	o.changes, o.ranges, o.next = o.changes[:0], o.ranges[:0], store.Mark{}
}

func (o *overlay) catchUp(b *store.Batch) {
	if o.newest == nil {
		o.newest = map[uint64]int{}
	}
	for c, next, ok := b.Next(o.next); ok; c, next, ok = b.Next(next) {
		change, number := indexed{at: o.next}, len(o.changes)+1
		switch {
		case c.Family != store.Keys:
		case c.Kind == store.DeleteRange:
			o.ranges = append(o.ranges, number)
		default:
			change.point, change.hash = true, xxhash.Sum64(c.Key)
			change.previous, o.newest[change.hash] = o.newest[change.hash], number
		}
		o.changes, o.next = append(o.changes, change), next
	}
}

// truncate forgets the changes that have been cut from b.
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
}

// get returns a key's value if the batch decides it.
func (o *overlay) get(b *store.Batch, key []byte) (value []byte, found, known bool) {
	o.catchUp(b)
	number := o.newest[xxhash.Sum64(key)]
	for ; number > 0; number = o.changes[number-1].previous {
		if c, _, _ := b.Next(o.changes[number-1].at); bytes.Equal(c.Key, key) {
			value, found, known = c.Value, c.Kind == store.Put, true
			break
		}
	}
	for _, r := range slices.Backward(o.ranges) {
		if r < number {
			break
		}
		if c, _, _ := b.Next(o.changes[r-1].at); bytes.Compare(c.Key, key) <= 0 && bytes.Compare(key, c.Value) < 0 {
			return nil, false, true
		}
	}
	return value, found, known
}
