package store

import (
	"bytes"

	"github.com/tidwall/btree"
)

// Cover says which of many ranges was the last to cover a key. Adding n ranges
// takes O(n log n) however they overlap, because each piece is removed only once.
// It keeps the slices that it is given. The zero Cover is empty.
type Cover struct {
	pieces *btree.BTreeG[piece] // disjoint, and ordered by their ends
}

type piece struct {
	from, to []byte
	number   int
}

// Add covers [from, to), which must not be empty, with a number above 0.
func (c *Cover) Add(from, to []byte, number int) {
	if c.pieces == nil {
		c.pieces = btree.NewBTreeGOptions(func(a, b piece) bool { return bytes.Compare(a.to, b.to) < 0 }, btree.Options{NoLocks: true})
	}
	for {
		old, ok := c.endingAfter(from)
		if !ok || bytes.Compare(old.from, to) >= 0 {
			break
		}
		if bytes.Compare(to, old.to) < 0 {
			c.pieces.Set(piece{to, old.to, old.number})
		} else {
			c.pieces.Delete(old)
		}
		if bytes.Compare(old.from, from) < 0 {
			c.pieces.Set(piece{old.from, from, old.number})
		}
	}
	c.pieces.Set(piece{from, to, number})
}

func (c *Cover) endingAfter(key []byte) (found piece, ok bool) {
	if c.pieces != nil {
		c.pieces.Ascend(piece{to: key}, func(p piece) bool {
			found, ok = p, !bytes.Equal(p.to, key)
			return !ok
		})
	}
	return found, ok
}

// At returns the number of the last range to cover key, or 0.
func (c *Cover) At(key []byte) int {
	if p, ok := c.endingAfter(key); ok && bytes.Compare(p.from, key) <= 0 {
		return p.number
	}
	return 0
}

// Union yields the fewest ranges that cover the same keys, in order.
func (c *Cover) Union(yield func(from, to []byte) bool) {
	if c.pieces == nil {
		return
	}
	run, _ := c.pieces.Min()
	run.to = run.from
	more := true
	c.pieces.Scan(func(p piece) bool {
		if !bytes.Equal(p.from, run.to) {
			more, run.from = yield(run.from, run.to), p.from
		}
		run.to = p.to
		return more
	})
	if more {
		yield(run.from, run.to)
	}
}
