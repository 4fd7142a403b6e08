// Package locks is the table of the transactions that are prepared in a shard.
//
// A transaction that writes holds its keys exclusively, and one that only reads shares them. A key
// and a stream of the same name have one lock. Nothing waits here: what meets a lock is refused, and
// its client tries again.
//
// A Table never changes, so the jobs that serve reads use it without a lock of their own.
package locks

import (
	"bytes"
	"slices"
	"sort"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// These decide what is refused, and so are part of the format.
const (
	maxHeld      = 1 << 10
	maxHeldBytes = 64 << 20
	// A transaction with more ranges locks one that covers them all.
	maxRanges = 1 << 10
)

// Transaction is one that is prepared. It is never modified once it is in a Table.
//
//	wire.Prepared | clock varint | count varint | wire.Range... | effects
type Transaction struct {
	wire.Prepared
	// Clock is the time by which it judged its keys' deadlines, in Unix milliseconds.
	Clock uint64
	// Ranges are its locks, from Of.
	Ranges []wire.Range
	// Effects are the ops that its commit runs, as one command.
	Effects []byte
}

// Append encodes x.
func (x *Transaction) Append(dst []byte) []byte {
	dst = wire.AppendVarints(x.Prepared.Append(dst), x.Clock, uint64(len(x.Ranges)))
	for _, r := range x.Ranges {
		dst = r.Append(dst)
	}
	return append(dst, x.Effects...)
}

// Parse decodes a Transaction, which shares no memory with the input.
func Parse(p []byte) (*Transaction, error) {
	d := wire.NewDecoder(p)
	x := &Transaction{Prepared: d.Prepared(), Clock: d.Varint()}
	for n := d.Varint(); n > 0 && d.Err() == nil; n-- {
		x.Ranges = append(x.Ranges, d.Range())
	}
	x.Effects = bytes.Clone(d.Rest())
	return x, d.Err()
}

// Of returns the ranges that valid ops name, in order and without overlaps. They share no memory with the ops.
func Of(ops []byte) []wire.Range {
	var (
		op     wire.Op
		ranges []wire.Range
	)
	for len(ops) > 0 {
		switch ops, _ = op.Cut(ops); op.Code.Reach() {
		case wire.OneKey:
			ranges = append(ranges, wire.Only(op.Key))
		case wire.KeyRange:
			ranges = append(ranges, op.Range())
		case wire.NoKey:
		}
	}
	ranges = slices.DeleteFunc(ranges, wire.Range.Empty)
	slices.SortFunc(ranges, func(a, b wire.Range) int { return bytes.Compare(a.From, b.From) })
	var merged []wire.Range
	for _, r := range ranges {
		last := len(merged) - 1
		switch {
		case last < 0 || !merged[last].EndsAfter(r.From):
			merged = append(merged, r)
		case !merged[last].Covers(r):
			merged[last].To = r.To
		}
	}
	if n := len(merged); n > maxRanges {
		merged = []wire.Range{{From: merged[0].From, To: merged[n-1].To}}
	}
	for i := range merged {
		merged[i] = merged[i].Clone()
	}
	return merged
}

// Lapsed reports whether a transaction that only reads has lost its locks by a hybrid time. That
// frees writers without waiting for anyone to notice that its client is gone.
func (x *Transaction) Lapsed(now uint64) bool {
	return !x.Writes && x.Overdue(now)
}

// Overdue reports whether a transaction has outstayed its patience. One that writes may then hold its
// locks for as long as its home is down.
func (x *Transaction) Overdue(now uint64) bool {
	return now > x.Time+uint64(x.Patience)*uint64(time.Millisecond)
}

// Holds reports whether x has locked a key.
func (x *Transaction) Holds(key []byte) bool {
	r, ok := x.endingAfter(key)
	return ok && bytes.Compare(r.From, key) <= 0
}

// Meets reports whether x has locked some of a range that is not empty.
func (x *Transaction) Meets(r wire.Range) bool {
	own, ok := x.endingAfter(r.From)
	return ok && r.EndsAfter(own.From)
}

// Covers reports whether x has locked all of a range.
func (x *Transaction) Covers(r wire.Range) bool {
	own, ok := x.endingAfter(r.From)
	return ok && own.Covers(r)
}

// Blocks reports whether x has locked anything that an op names.
func (x *Transaction) Blocks(op *wire.Op) bool {
	switch op.Code.Reach() {
	case wire.OneKey:
		return x.Holds(op.Key)
	case wire.KeyRange:
		return !op.Range().Empty() && x.Meets(op.Range())
	case wire.NoKey:
	}
	return false
}

func (x *Transaction) endingAfter(key []byte) (wire.Range, bool) {
	i := sort.Search(len(x.Ranges), func(i int) bool { return x.Ranges[i].EndsAfter(key) })
	if i == len(x.Ranges) {
		return wire.Range{}, false
	}
	return x.Ranges[i], true
}

func (x *Transaction) size() int {
	const perRange = 64
	size := len(x.Effects)
	for _, r := range x.Ranges {
		size += perRange + len(r.From) + len(r.To)
	}
	return size
}

// Table is the prepared transactions, in the order of their ids. The zero Table is empty.
type Table struct {
	// Version counts the changes. The store holds it too, which pairs a table with a state of the store.
	Version uint64
	held    []*Transaction
	bytes   int
}

// All returns the transactions.
func (t *Table) All() []*Transaction { return t.held }

// Full reports whether no further transaction may be prepared.
func (t *Table) Full() bool { return len(t.held) >= maxHeld || t.bytes >= maxHeldBytes }

func (t *Table) place(id uint64) (i int, found bool) {
	i = sort.Search(len(t.held), func(i int) bool { return t.held[i].ID >= id })
	return i, i < len(t.held) && t.held[i].ID == id
}

// Find returns a transaction, or nil.
func (t *Table) Find(id uint64) *Transaction {
	if i, found := t.place(id); found {
		return t.held[i]
	}
	return nil
}

// With returns the next version, in which x is added or replaced.
func (t *Table) With(x *Transaction) Table {
	next := t.Without(x.ID)
	i, _ := next.place(x.ID)
	next.held, next.bytes = slices.Insert(next.held, i, x), next.bytes+x.size()
	return next
}

// Without returns the next version, which lacks a transaction.
func (t *Table) Without(id uint64) Table {
	next := Table{Version: t.Version + 1, held: append(make([]*Transaction, 0, len(t.held)+1), t.held...), bytes: t.bytes}
	if i, found := t.place(id); found {
		next.held, next.bytes = slices.Delete(next.held, i, i+1), t.bytes-t.held[i].size()
	}
	return next
}

// BlocksRead reports whether a query's op must wait. The writer in its way may have committed.
func (t *Table) BlocksRead(op *wire.Op) bool {
	return slices.ContainsFunc(t.held, func(x *Transaction) bool { return x.Writes && x.Blocks(op) })
}

// Pins reports whether a transaction holds a key that had yet to expire for it. Nobody may find that key
// absent meanwhile, as if a delete were waiting for the lock.
func (t *Table) Pins(key []byte, deadline, now uint64) bool {
	return slices.ContainsFunc(t.held, func(x *Transaction) bool { return x.Clock <= deadline && !x.Lapsed(now) && x.Holds(key) })
}

// KeepsFromSweep reports whether an expired key must stay in the store for now.
func (t *Table) KeepsFromSweep(key []byte, deadline, now uint64) bool {
	return t.BlocksRead(&wire.Op{Code: wire.OpGet, Key: key}) || t.Pins(key, deadline, now)
}

// Blocking returns a transaction that an op of a plain request must wait for at a hybrid time, or nil.
func (t *Table) Blocking(op *wire.Op, now uint64) *Transaction {
	return t.first(func(x *Transaction) bool { return x.Blocks(op) && !x.Lapsed(now) })
}

// Conflicting returns a transaction that keeps ranges from being locked at a hybrid time, or nil.
func (t *Table) Conflicting(ranges []wire.Range, exclusive bool, now uint64) *Transaction {
	return t.first(func(x *Transaction) bool {
		return (exclusive || x.Writes) && !x.Lapsed(now) && slices.ContainsFunc(ranges, x.Meets)
	})
}

func (t *Table) first(match func(*Transaction) bool) *Transaction {
	if i := slices.IndexFunc(t.held, match); i >= 0 {
		return t.held[i]
	}
	return nil
}
