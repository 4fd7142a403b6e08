// Package footprint finds the keys that a request may change, before it is in the log.
//
// It may name too much, but never too little: a key that it misses would stay in a cache.
package footprint

import (
	"bytes"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// A request with more keys or ranges than these counts as changing every key.
	maxKeys, maxRanges = 1 << 14, 32
	// maxBound is the length to which a range's bounds are rounded, outwards.
	maxBound = 128
)

// Footprint is some keys, by their buckets, and some ranges. It is never modified once it is made.
type Footprint struct {
	Buckets []uint32
	Ranges  []wire.Range
}

// Empty reports whether no cache need hear of the request.
func (f *Footprint) Empty() bool { return len(f.Buckets) == 0 && len(f.Ranges) == 0 }

func (f *Footprint) size() int { return 4*len(f.Buckets) + 2*maxBound*len(f.Ranges) }

// Of returns the footprint of a whole request's ops, and keeps none of their memory.
func Of(ops []byte) (f Footprint) {
	if !f.add(ops, false) {
		return Footprint{Ranges: []wire.Range{{}}}
	}
	return f
}

// add reports false if the footprint is every key. It stops at a malformed op, since execution then
// refuses all of them.
func (f *Footprint) add(ops []byte, prepared bool) (bounded bool) {
	var (
		op wire.Op
		ok bool
	)
	for len(ops) > 0 {
		if ops, ok = op.Cut(ops); !ok {
			break
		}
		switch op.Code {
		case wire.OpPut, wire.OpDelete, wire.OpIncrement, wire.OpPutExpiring, wire.OpExpire:
			f.Buckets = append(f.Buckets, wire.CacheBucket(op.Key))
		case wire.OpDeleteRange:
			f.addRange(op.Range())
		case wire.OpPrepare:
			if !prepared && !f.add(op.Value, true) {
				return false
			}
		case wire.OpDecide, wire.OpFinish:
			// Their keys were revoked for the prepare, and have been locked against reads since.
		case wire.OpYield:
			// The heir then starts with no key in any cache, and has no leases to wait out.
			if h, err := wire.ParseHandoff(op.Value); err == nil {
				f.addRange(h.Range)
			}
		case wire.OpShed, wire.OpAbsorb, wire.OpExtend:
			// The shard does not serve these keys, so it has not granted them.
		case wire.OpReplicate, wire.OpAbsent, wire.OpPresent, wire.OpEqual, wire.OpGet, wire.OpExists, wire.OpTTL, wire.OpCommand,
			wire.OpSnapshot, wire.OpRenew, wire.OpAppend, wire.OpFence, wire.OpTrim, wire.OpRetain, wire.OpDrop,
			wire.OpInquire, wire.OpForget, wire.OpSetMap, wire.OpTick:
		default:
			return false // safe for an op that has been added since
		}
		if len(f.Buckets) > maxKeys || len(f.Ranges) > maxRanges {
			return false
		}
	}
	return true
}

func (f *Footprint) addRange(r wire.Range) {
	if r.Empty() {
		return
	}
	r.From = r.From[:min(len(r.From), maxBound)]
	if len(r.To) > maxBound {
		r.To = above(r.To[:maxBound])
	}
	f.Ranges = append(f.Ranges, r.Clone())
}

// above returns a bound above every key with a prefix.
func above(prefix []byte) []byte {
	for i := len(prefix) - 1; i >= 0; i-- {
		if prefix[i] != 0xFF {
			return append(bytes.Clone(prefix[:i]), prefix[i]+1)
		}
	}
	return nil
}
