package state

import (
	"bytes"
	"errors"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

var (
	name       = []byte("s")
	someWrites = encode(
		wire.Op{Code: wire.OpPut, Key: name, Value: []byte("1")},
		wire.Op{Code: wire.OpIncrement, Chained: true, Key: name, Delta: 1},
		wire.Op{Code: wire.OpRetain, Key: name, Bytes: 2, Millis: 5},
		wire.Op{Code: wire.OpAppend, Key: name, Value: []byte("\x01a\x01b\x01c\x01d")},
		wire.Op{Code: wire.OpTrim, Key: name, Offset: 1},
	)
	someReads = encode(wire.Op{Code: wire.OpReadStream, Key: name, Flag: true}, wire.Op{Code: wire.OpListStreams}, wire.Op{Code: wire.OpScan})
)

func encode(ops ...wire.Op) (p []byte) {
	for i := range ops {
		p = ops[i].Append(p)
	}
	return p
}

// applyEntry opens the state in a store, executes one entry and writes it.
func applyEntry(s store.Store, requests ...wire.Request) error {
	state, err := Open(Config{Store: s, Logs: 1})
	if err != nil {
		return err
	}
	index := state.Progress().Applied[0] + 1
	state.Advance(0, wire.Position{Index: index, Term: 1}, &wire.Preamble{Time: int64(1000 * index)})
	state.Begin(1)
	for i := range requests {
		if _, err := state.Request(&requests[i], new(wire.Answer), true); err != nil {
			return err
		}
	}
	if err := state.Finish(true); err != nil {
		return err
	}
	return s.Write(state.Seal(new(store.Batch)).Batch)
}

func query(s store.Store, ops []byte) error {
	_, _, err := (&View{Store: s, Progress: new(Progress)}).Query(ops)
	return err
}

func populated(t testing.TB) store.Store {
	s := memstore.New()
	if err := applyEntry(s, wire.Request{Seq: 1, Body: someWrites}, wire.Request{Session: 1, Seq: 1, More: true, Body: someWrites}); err != nil {
		t.Fatal(err)
	}
	return s
}

// No request or query may stop a replica, or leave a store that it cannot read.
func FuzzClientBytes(f *testing.F) {
	f.Add(someWrites, someReads)
	f.Add(encode(wire.Op{Code: wire.OpDrop, Key: name}, wire.Op{Code: wire.OpFence, Key: name}, wire.Op{Code: wire.OpDeleteRange}), someReads)
	f.Fuzz(func(t *testing.T, writes, reads []byte) {
		s := populated(t)
		if _, err := wire.CheckQuery(reads, 1); err != nil {
			reads = someReads
		}
		if err := errors.Join(applyEntry(s, wire.Request{Seq: 2, Body: writes}), query(s, reads), query(s, someReads), applyEntry(s)); err != nil {
			t.Fatal(err)
		}
	})
}

// Whatever a stored record holds, the worst outcome is an error that says so.
func FuzzStoredRecords(f *testing.F) {
	var records []store.Change
	for _, family := range []store.Family{store.Streams, store.Meta} {
		err := populated(f).Scan(family, nil, nil, func(key, value []byte) bool {
			f.Add(uint8(len(records)), bytes.Clone(value))
			f.Add(uint8(len(records)), bytes.Clone(value[:len(value)/2]))
			records = append(records, store.Change{Family: family, Key: bytes.Clone(key)})
			return true
		})
		if err != nil {
			f.Fatal(err)
		}
	}
	f.Fuzz(func(t *testing.T, which uint8, value []byte) {
		s, record := populated(t), records[int(which)%len(records)]
		var b store.Batch
		b.Put(record.Family, record.Key, value)
		if err := s.Write(&b); err != nil {
			t.Fatal(err)
		}
		for _, err := range []error{query(s, someReads), applyEntry(s, wire.Request{Seq: 2, Body: someWrites}, wire.Request{Session: 1, Seq: 2})} {
			known := errors.Is(err, host.ErrDamaged) || errors.Is(err, host.ErrNewerFormat) || errors.Is(err, host.ErrForeign) || errors.Is(err, ErrUnrecalled)
			if err != nil && !known {
				t.Fatal(err)
			}
		}
	})
}

// The same holds in a shard, whose ops wrap others, and there even for the hosts' own steps.
func FuzzShardSteps(f *testing.F) {
	members := wire.Members{List: []wire.Member{{ID: 1}}}
	split := wire.Handoff{Heir: 1, Generation: 1, Range: wire.Range{From: []byte("x")}, Members: members}
	merge := (&wire.Handoff{HeirGeneration: 1, Generation: 2, Range: split.Range}).Append(nil)
	intent := (&wire.Intent{Generation: 1, Writes: true}).Append(nil)
	prepare := wire.Op{Code: wire.OpPrepare, ID: 1, Key: intent, Value: encode(
		wire.Op{Code: wire.OpAppend, Key: name, Value: []byte("\x01a")}, wire.Op{Code: wire.OpIncrement, Chained: true, Key: name},
	)}
	reads := encode(wire.Op{Code: wire.OpShard}, wire.Op{Code: wire.OpMeasure, Bytes: 1}, wire.Op{Code: wire.OpExport, Epoch: 1, Key: name}, wire.Op{Code: wire.OpMap})
	f.Add(encode(prepare), encode(wire.Op{Code: wire.OpDecide, ID: 1, Offset: 1 << 60}, wire.Op{Code: wire.OpForget, ID: 1}), reads)
	f.Add(encode(prepare, wire.Op{Code: wire.OpInquire, ID: 1}), encode(wire.Op{Code: wire.OpFinish, ID: 1, Flag: true}), someReads)
	f.Add(encode(wire.Op{Code: wire.OpShed, Epoch: 1}, wire.Op{Code: wire.OpAbsorb, Key: merge, Value: []byte("\x02\x00y\x011")}), encode(wire.Op{Code: wire.OpExtend, Value: merge}), reads)
	f.Fuzz(func(t *testing.T, first, second, reads []byte) {
		s := populated(t)
		state, err := Open(Config{Store: s, Logs: 1})
		if err == nil {
			err = errors.Join(state.Raise(wire.Level2), s.Write(state.Seal(new(store.Batch)).Batch))
		}
		for i, ops := range [][]byte{encode(wire.Op{Code: wire.OpYield, Value: split.Append(nil)}), first, second, someWrites} {
			err = errors.Join(err, applyEntry(s, wire.Request{Marks: wire.FromHost, Routed: true, Session: uint64(2 + i), Seq: 1, Body: ops}))
		}
		progress, unreadable := ReadProgress(s, 1)
		if err = errors.Join(err, unreadable); err != nil || !progress.sharded() {
			t.Fatalf("%v, in %+v", err, progress.shard)
		}
		if _, err := wire.CheckQuery(reads, 1); err == nil {
			// A host may have absorbed rows that are not what their keys say.
			if _, _, err := (&View{Store: s, Progress: &progress}).Query(reads); err != nil && !errors.Is(err, host.ErrDamaged) {
				t.Fatal(err)
			}
		}
	})
}
