package caller

import (
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func TestAWriteStaysBehindARangeThatWaitsForAGap(t *testing.T) {
	w := newWorld(t, 1)
	c := w.connect(Config{})
	d, members := &c.dispatcher, wire.Members{Version: 1, List: c.cfg.Members}
	d.table.Merge(wire.Location{Generation: 1, Range: wire.Range{To: []byte("g")}, Members: members})
	d.table.Merge(wire.Location{Shard: 1, Generation: 1, Range: wire.Range{From: []byte("m")}, Members: members})
	d.sharded = true
	for _, op := range []wire.Op{{Code: wire.OpDeleteRange, Key: []byte("a"), Value: []byte("z")}, {Code: wire.OpPut, Key: []byte("p")}} {
		if err := c.WriteOp(&op, Call{Ordered: true, Done: HandlerFunc(func(*Results, error) {})}); err != nil {
			t.Fatal(err)
		}
	}
	if d.dispatch(); len(d.waiting) != 2 {
		t.Fatalf("%d calls wait, so the deletion would erase the put", len(d.waiting))
	}
}
