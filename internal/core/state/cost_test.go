package state

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

// metered counts the bytes that are read from a store.
type metered struct {
	store.Store
	bytes int
}

func (m *metered) Get(f store.Family, key []byte) ([]byte, error) {
	value, err := m.Store.Get(f, key)
	m.bytes += len(key) + len(value)
	return value, err
}

func (m *metered) Scan(f store.Family, from, to []byte, visit func(key, value []byte) bool) error {
	return m.Store.Scan(f, from, to, func(key, value []byte) bool {
		m.bytes += len(key) + len(value)
		return visit(key, value)
	})
}

func numbered(n int) []byte { return fmt.Appendf(nil, "%06d", n) }

func times(n int, ops func(i int) []wire.Op) (all []wire.Op) {
	for i := range n {
		all = append(all, ops(i)...)
	}
	return all
}

func narrowRange(i int) []wire.Op {
	return []wire.Op{{Code: wire.OpDeleteRange, Key: numbered(2 * i), Value: numbered(2*i + 1)}}
}

var failure = wire.Op{Code: wire.OpPresent, Chained: true, Key: []byte("absent")}

// costlyShapes have a size that is proportional to n, and would cost n² if executed naively.
var costlyShapes = map[string]func(d *driver, n int){
	"ranges and then reads": func(d *driver, n int) {
		d.do(times(n, narrowRange)...)
		d.do(times(n, func(i int) []wire.Op { return []wire.Op{{Code: wire.OpExists, Key: numbered(2*i + 1)}} })...)
	},
	"wide ranges that are undone": func(d *driver, n int) {
		d.do(times(n, narrowRange)...)
		d.do(times(n, func(int) []wire.Op { return []wire.Op{{Code: wire.OpDeleteRange}, failure} })...)
	},
	"parts that are undone": func(d *driver, n int) {
		ops := times(n/2, func(i int) []wire.Op {
			kept, undone := narrowRange(i)[0], wire.Op{Code: wire.OpDeleteRange, Chained: true, Flag: true}
			kept.Chained, kept.Flag = i > 0, i > 0
			return []wire.Op{kept, undone, failure}
		})
		d.do(ops...)
	},
	"conditions on a large value": func(d *driver, n int) {
		d.do(wire.Op{Code: wire.OpPut, Key: name, Value: make([]byte, 100*n)})
		d.write()
		d.do(times(n, func(int) []wire.Op {
			return []wire.Op{{Code: wire.OpPresent, Key: name}, {Code: wire.OpEqual, Key: name, Value: name}, {Code: wire.OpIncrement, Key: name}}
		})...)
	},
	"trims within a stored chunk": func(d *driver, n int) {
		d.do(wire.Op{Code: wire.OpAppend, Key: name, Value: records(n, 10)})
		d.write()
		d.do(times(n, func(i int) []wire.Op { return []wire.Op{{Code: wire.OpTrim, Key: name, Offset: uint64(i)}} })...)
	},
	"appends and trims that are undone": func(d *driver, n int) {
		d.do(append([]wire.Op{{Code: wire.OpAppend, Key: name, Value: records(n, 10)}}, times(n, func(i int) []wire.Op {
			return []wire.Op{{Code: wire.OpAppend, Key: name, Value: records(1, 10)}, {Code: wire.OpTrim, Chained: true, Key: name, Offset: uint64(i)}, failure}
		})...)...)
	},
}

func TestCostGrowsNoFasterThanSize(t *testing.T) {
	measure := func(t *testing.T, shape func(*driver, int), n int) map[string]int {
		s := &metered{Store: memstore.New()}
		d := drive(t, s)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		shape(d, n)
		d.write()
		runtime.ReadMemStats(&after)
		return map[string]int{"changes decoded": d.overlay.work, "bytes read": s.bytes, "bytes allocated": int(after.TotalAlloc - before.TotalAlloc)}
	}
	for shapeName, shape := range costlyShapes {
		t.Run(shapeName, func(t *testing.T) {
			small, large := measure(t, shape, 400), measure(t, shape, 4000)
			for what := range small {
				// Slices grow in steps, so ten times the size can take twice ten times the memory.
				if large[what] > 20*small[what] {
					t.Errorf("ten times the size takes %s from %d to %d", what, small[what], large[what])
				}
			}
		})
	}
}

// A leader whose execution shows no progress for a few seconds hands over.
func TestALongBatchShowsProgress(t *testing.T) {
	d := drive(t, memstore.New())
	d.do(times(100, func(i int) []wire.Op { return []wire.Op{{Code: wire.OpExists, Key: numbered(i)}} })...)
	if got := d.Journal().Reads(); got != 100 {
		t.Fatalf("%d reads were counted", got)
	}
}
