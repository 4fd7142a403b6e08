package caller

import (
	"bytes"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Consecutive calls that each append one record to one stream travel as one op.
// That spares the stream's name per record, and a step on every replica. They
// would have had the same outcome, but for their offsets.

// cost returns how many bytes a call would add to the request's body.
func (r *request) cost(k *call, ops []byte) int {
	if !k.Joinable {
		return k.size
	}
	if n := len(r.calls); n > 0 && r.calls[n-1].Joinable {
		var previous, op wire.Op
		previous.Cut(r.ops[len(r.ops)-r.calls[n-1].size:])
		if op.Cut(ops); sameWriter(&previous, &op) {
			return len(op.Value)
		}
	}
	return k.size + 1 // the length of its records may come to take another byte
}

// pack sets the request's body. The calls keep their own ops, as they may yet be cancelled singly.
// It returns scratch, for the next time.
func (r *request) pack(scratch []byte) []byte {
	// A lone call has nothing to join, and may be far larger than scratch should get.
	if r.body = r.ops; !r.joinable || len(r.calls) == 1 {
		r.calls[0].joined = false
		return scratch
	}
	var open, op wire.Op
	packed, rest, records := r.packed[:0], r.ops, scratch[:0]
	finish := func() {
		if open.Code == wire.OpAppend {
			open.Value = records
			packed, open = open.Append(packed), wire.Op{}
		}
	}
	for i := range r.calls {
		k := &r.calls[i]
		ops := rest[:k.size]
		if rest, k.joined = rest[k.size:], false; !k.Joinable {
			finish()
			packed = append(packed, ops...)
			continue
		}
		op.Cut(ops)
		if k.joined = open.Code == wire.OpAppend && sameWriter(&open, &op); !k.joined {
			finish()
			open, records = op, records[:0]
		}
		records = append(records, op.Value...)
	}
	finish()
	r.body, r.packed = packed, packed
	return records
}

func sameWriter(a, b *wire.Op) bool { return a.Epoch == b.Epoch && bytes.Equal(a.Key, b.Key) }
