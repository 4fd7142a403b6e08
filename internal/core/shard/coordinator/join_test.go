package coordinator_test

import (
	"maps"
	"slices"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

// joined returns a world of one shard, with the rows that w's shards own. Each reply has one row.
func (w *world) joined() *world {
	one := &world{t: w.t, shards: map[uint16]*shard{0: {store: memstore.New()}}, marks: w.marks}
	j := state.NewJoiner(one.shards[0].store)
	for _, id := range slices.Sorted(maps.Keys(w.shards)) {
		for rows, more := (state.Rows{}), true; more; more = len(rows.Resume) > 0 {
			var err error
			rows, err = state.ReadRows(w.shards[id].store, w.shape(id).Range, rows.Resume, 1)
			w.must(err)
			w.must(j.Add(&rows))
		}
	}
	w.must(j.Finish())
	one.restart(0)
	return one
}

func TestStoresAreSettledAndJoinedAtAnyStep(t *testing.T) {
	const decided = 3
	ops := append(slices.Clone(both), wire.Op{Code: wire.OpAppend, Key: a, Value: wire.AppendBytes(nil, []byte("record")), Chained: true})
	for steps := range 6 {
		w := newWorld(t, "m")
		c := w.begin(ops...)
		for range steps {
			c.deliver()
		}
		ids, err := state.Decided(w.shards[1].store)
		w.must(err)
		first, err := state.Decided(w.shards[0].store)
		w.must(err)
		known, dropped := map[uint64]bool{}, 0
		for _, id := range append(ids, first...) {
			known[id] = true
		}
		for _, s := range w.shards {
			undecided, err := state.Settle(s.store, 1, known)
			w.must(err)
			dropped += undecided
		}
		one, commits := w.joined(), min(steps/decided, 1)
		one.bothAre(commits)
		if _, streams := one.contents(); len(streams) != commits || dropped != steps*(1-commits) {
			t.Errorf("after %d steps: streams %v, and %d parts dropped", steps, streams, dropped)
		}
	}
}

func TestAJoinTakesOnlyWhatEachShardOwns(t *testing.T) {
	w := newWorld(t)
	var epoch uint64
	for _, name := range []string{"a", "long name", "m", "zz", "\xff\xff"} {
		w.expect(wire.OK, 0, wire.Op{Code: wire.OpPut, Key: []byte(name), Value: []byte("old")})
		w.expect(wire.OK, 0, wire.Op{Code: wire.OpAppend, Key: []byte(name), Value: wire.AppendBytes(nil, []byte(name))})
	}
	// The parent has yet to shed, and the child moves on.
	_, h := w.splitAt([]byte("m"))
	w.expect(wire.OK, 0, wire.Op{Code: wire.OpYield, Value: h.Append(nil)})
	w.shards[1] = &shard{store: w.shards[0].store.Clone()}
	w.must(state.Inherit(w.shards[1].store, 1))
	w.restart(1)
	w.expect(wire.OK, 1, wire.Op{Code: wire.OpDelete, Key: []byte("m")})
	w.expect(wire.OK, 1, wire.Op{Code: wire.OpDrop, Key: []byte("zz")})
	for range 3 {
		epoch = w.write(1, wire.Op{Code: wire.OpFence, Key: []byte("m")}).Number
	}
	one := w.joined()
	if _, err := state.ReadRows(w.shards[1].store, wire.Range{}, nil, 1); err == nil {
		t.Error("a shard gave rows of a range that it does not hold")
	}

	w.expect(wire.OK, 0, wire.Op{Code: wire.OpShed, Epoch: uint64(h.Generation)})
	wantKeys, wantStreams := w.contents()
	if keys, streams := one.contents(); !slices.Equal(keys, wantKeys) || !slices.Equal(streams, wantStreams) {
		t.Errorf("the join has %v and %v, want %v and %v", keys, streams, wantKeys, wantStreams)
	}
	if next := one.write(0, wire.Op{Code: wire.OpFence, Key: []byte("m")}).Number; next <= epoch {
		t.Errorf("epoch %d came after %d", next, epoch)
	}
	one.expect(wire.OK, 0, wire.Op{Code: wire.OpDeleteRange})
	if keys, _ := one.contents(); len(keys) > 0 {
		t.Errorf("deleting all keys left %v", keys)
	}
}
