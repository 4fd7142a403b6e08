package footprint

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func (f *Footprint) has(key []byte) bool {
	return slices.Contains(f.Buckets, wire.CacheBucket(key)) || slices.ContainsFunc(f.Ranges, func(r wire.Range) bool { return r.Has(key) })
}

// A write that has no case here costs every cache all its keys.
func TestEveryWriteHasACase(t *testing.T) {
	for code := range wire.Code(64) {
		op := (&wire.Op{Code: code, Key: []byte("k"), Value: []byte{1, 0}}).Append(nil)
		if _, err := wire.CheckWrite(op, 1, wire.MaxLevel); err != nil || code == wire.OpPrepare {
			continue
		}
		if f := Of(op); f.has([]byte("another")) {
			t.Errorf("%v counts as changing every key", code)
		}
	}
}

func TestLongBoundsAreRoundedOutwards(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		prefix := bytes.Repeat([]byte{rapid.SampledFrom([]byte{'a', 0xFF}).Draw(t, "fill")}, maxBound-2)
		key := rapid.Custom(func(t *rapid.T) []byte {
			return slices.Concat(prefix, rapid.SliceOfN(rapid.SampledFrom([]byte{0, 'a', 0xFF}), 0, 4).Draw(t, "end"))
		})
		op, k := wire.Op{Code: wire.OpDeleteRange, Key: key.Draw(t, "from"), Value: key.Draw(t, "to")}, key.Draw(t, "key")
		if f := Of(op.Append(nil)); op.Range().Has(k) && !f.has(k) {
			t.Fatalf("%q is deleted, and is not in %v", k, f.Ranges)
		}
	})
}

// Pieces are lost, repeated, refused and rewound, and the Tracker is replaced as at a failover.
func TestWhatExecutesWasInItsFootprint(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var (
			pieces []wire.Request
			keyOf  = map[uint64][]byte{}
		)
		for i, count := range rapid.SliceOfN(rapid.IntRange(1, 3), 1, 8).Draw(t, "pieces") {
			key := fmt.Append(nil, "key", i)
			ops := (&wire.Op{Code: wire.OpPut, Key: key, Value: []byte("value")}).Append(nil)
			for n := range count {
				body := ops[n*len(ops)/count : (n+1)*len(ops)/count]
				pieces = append(pieces, wire.Request{Session: 7, Seq: uint64(len(pieces) + 1), More: n < count-1, Body: body})
			}
			keyOf[uint64(len(pieces))] = key
		}
		var (
			tracker  Tracker
			state    Standing
			finished uint64 // the last seq of the last request to execute
		)
		for range 60 {
			switch rapid.IntRange(0, 9).Draw(t, "event") {
			case 0:
				tracker = Tracker{}
			case 1:
				state = Standing{Seq: finished}
			}
			r := pieces[min(max(int(state.Seq)+rapid.IntRange(-2, 2).Draw(t, "offset"), 0), len(pieces)-1)]
			r.Acked = min(finished, r.Seq-1)
			f, known := tracker.Follow(&r)
			if !known {
				f, known = tracker.Resume(&r, Standing{state.Seq, state.Size, bytes.Clone(state.Joined)})
			}
			switch next := r.Seq == state.Seq+1; {
			case next && (!known || !r.More && !f.has(keyOf[r.Seq])):
				t.Fatalf("piece %d would execute, with footprint %v (known: %v)", r.Seq, f, known)
			case !next || rapid.IntRange(0, 3).Draw(t, "refused") == 0:
			case r.More:
				state = Standing{r.Seq, state.Size + uint64(len(r.Body)), append(state.Joined, r.Body...)}
			default:
				state, finished = Standing{Seq: r.Seq}, r.Seq
			}
			if s := tracker.sessions[7]; s != nil && s.bytes() != tracker.bytes {
				t.Fatalf("the session has %d bytes, and %d are counted", s.bytes(), tracker.bytes)
			}
		}
	})
}

func TestAbandonedPiecesAreBounded(t *testing.T) {
	var tracker Tracker
	for session := range uint64(3 * maxSessions) {
		tracker.Follow(&wire.Request{Session: session, Seq: 1, More: true, Body: make([]byte, 3000*(session/(2*maxSessions)))})
		if len(tracker.sessions) > maxSessions || tracker.bytes > maxBytes {
			t.Fatalf("it holds %d sessions and %d bytes", len(tracker.sessions), tracker.bytes)
		}
	}
}
