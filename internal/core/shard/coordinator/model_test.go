package coordinator_test

import (
	"maps"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Names of several lengths, some the start of others, since chunks are stored by the length of their names.
var names = rapid.Map(rapid.SampledFrom([]string{"a", "b", "b\x00", "ba", "baa", "bb", "c", "ca", "d", "\xff", "\xff\xff"}), func(s string) []byte { return []byte(s) })

func drawOp(t *rapid.T, streams bool) wire.Op {
	codes := []wire.Code{wire.OpPut, wire.OpPut, wire.OpDelete, wire.OpDeleteRange, wire.OpIncrement, wire.OpAbsent, wire.OpPresent, wire.OpEqual, wire.OpGet, wire.OpExists}
	if streams {
		codes = append(codes, wire.OpAppend, wire.OpAppend)
	}
	op := wire.Op{Code: rapid.SampledFrom(codes).Draw(t, "code"), Key: names.Draw(t, "key"), Delta: 1}
	op.Value = []byte(rapid.SampledFrom([]string{"1", "2", "x", ""}).Draw(t, "value"))
	switch {
	case op.Code == wire.OpDeleteRange && len(op.Value) > 0:
		op.Value = names.Draw(t, "end")
	case op.Code == wire.OpAppend:
		op.Value, op.Flag, op.Offset = wire.AppendBytes(nil, op.Value), rapid.IntRange(0, 4).Draw(t, "exact") == 0, 1
	}
	return op
}

// drawRequest returns a few commands, some with parts.
func drawRequest(t *rapid.T) []wire.Op {
	ops := []wire.Op{{Code: wire.OpExists, Key: names.Draw(t, "first")}}
	for range rapid.IntRange(1, 3).Draw(t, "commands") {
		parted := rapid.Bool().Draw(t, "parted")
		for i := range rapid.IntRange(1, 6).Draw(t, "ops") {
			op := drawOp(t, !parted)
			if op.Chained = i > 0; op.Chained && parted {
				op.Flag = rapid.IntRange(0, 2).Draw(t, "part") == 0
			}
			ops = append(ops, op)
		}
	}
	return ops
}

// meaningful decodes results, and blanks those that mean nothing because their command or part failed.
func meaningful(ops []wire.Op, data []byte) (list []wire.Result) {
	results, start, failed := wire.NewResults(data), 0, false
	for i, op := range ops {
		if !op.Chained || op.StartsPart() {
			start, failed = i, false
		}
		list = append(list, results.Next())
		if failed {
			list[i] = wire.Result{}
		} else if failed = list[i].Outcome.Failed(); failed {
			for j := start; j < i; j++ {
				list[j].Number = 0
			}
		}
	}
	return list
}

// Whatever the shards are, and however they change, requests must do what they would in one.
func TestShardsActAsOne(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		one, many := newWorld(t), newWorld(t, "bb")
		someShard := func(t *rapid.T) uint16 {
			return rapid.SampledFrom(slices.Sorted(maps.Keys(many.shards))).Draw(t, "shard")
		}
		request := func(t *rapid.T) {
			ops := drawRequest(t)
			want, got := meaningful(ops, one.request(0, encode(ops...)).Data), meaningful(ops, many.begin(ops...).finish().Results)
			if !reflect.DeepEqual(got, want) {
				t.Fatalf("%+v gave\n%+v, want\n%+v", ops, got, want)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"request": request, "another request": request,
			"trim or drop": func(t *rapid.T) {
				op := wire.Op{Code: rapid.SampledFrom([]wire.Code{wire.OpTrim, wire.OpDrop}).Draw(t, "code"), Key: names.Draw(t, "name"), Offset: 1}
				many.expect(one.write(0, op).Outcome, many.owner(op.Key), op)
			},
			"split": func(t *rapid.T) {
				key := names.Draw(t, "boundary")
				if string(many.shape(many.owner(key)).Range.From) == string(key) {
					t.Skip()
				}
				many.split(key)
			},
			"merge a slice": func(t *rapid.T) {
				id := someShard(t)
				if id == 0 {
					t.Skip()
				}
				many.mergeSlice(id, rapid.Uint64Range(1, 40).Draw(t, "bytes"))
			},
			"restart": func(t *rapid.T) { many.restart(someShard(t)) },
			"": func(t *rapid.T) {
				wantKeys, wantStreams := one.contents()
				if keys, streams := many.contents(); !slices.Equal(keys, wantKeys) || !slices.Equal(streams, wantStreams) {
					t.Fatalf("the shards hold\n%v %v, want\n%v %v", keys, streams, wantKeys, wantStreams)
				}
				for id, s := range many.shards {
					if n := s.Stats().Unsettled; n != 0 {
						t.Fatalf("shard %d has %d transactions unsettled", id, n)
					}
				}
			},
		})
	})
}
