// Package expiry has the rows in which a store keeps keys' deadlines, and the pace of a leader's sweeps.
// Package state acts on the rows, and docs/expiry.md has the rules.
//
// A deadline is the last Unix millisecond in which its key exists. Values stay as they are, and the
// Streams family has two kinds of row beside them, so that repair and verify cover those too:
//
//	'd' | key                   deadline u64    the key's deadline
//	'e' | deadline u64 | key    empty           the queue, in which sweeps find what is due
//
// Numbers are big-endian. The first kind is the authority. The queue can be built again from it, and may
// hold rows for deadlines that have since been changed or cleared.
package expiry

import (
	"encoding/binary"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Family holds the rows.
const Family = store.Streams

const (
	tagDeadline = 'd'
	tagQueue    = 'e'
)

var be = binary.BigEndian

// DeadlineRow appends the store's key for a key's deadline.
func DeadlineRow(dst, key []byte) []byte { return append(append(dst, tagDeadline), key...) }

// KeyOf returns the key whose deadline a row of Family holds, if it holds one.
func KeyOf(row []byte) (key []byte, ok bool) {
	if len(row) == 0 || row[0] != tagDeadline {
		return nil, false
	}
	return row[1:], true
}

// Deadlines returns where the deadlines of a range of keys are.
func Deadlines(keys wire.Range) store.Range {
	r := store.Range{Family: Family, From: DeadlineRow(nil, keys.From), To: []byte{tagDeadline + 1}}
	if len(keys.To) > 0 {
		r.To = DeadlineRow(nil, keys.To)
	}
	return r
}

// AppendDeadline encodes the value of a deadline's row.
func AppendDeadline(dst []byte, deadline uint64) []byte { return be.AppendUint64(dst, deadline) }

// ParseDeadline decodes it. It returns 0, which is no deadline, for anything else.
func ParseDeadline(value []byte) uint64 {
	if len(value) != 8 {
		return 0
	}
	return be.Uint64(value)
}

// QueueRow appends the store's key for a key's place in the queue.
func QueueRow(dst []byte, deadline uint64, key []byte) []byte {
	return append(be.AppendUint64(append(dst, tagQueue), deadline), key...)
}

// Queued decodes a row of Family, if it is one of the queue's.
func Queued(row []byte) (deadline uint64, key []byte, ok bool) {
	if len(row) < 1+8 || row[0] != tagQueue {
		return 0, nil, false
	}
	return be.Uint64(row[1:]), row[1+8:], true
}

// Queue returns where the queue is.
func Queue() store.Range {
	return store.Range{Family: Family, From: []byte{tagQueue}, To: []byte{tagQueue + 1}}
}
