package state

import (
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

// An op that wire allows and this package has no case for would stop every replica.
func TestEveryAllowedOpHasACase(t *testing.T) {
	var writes, queries int
	for code := range wire.Code(64) {
		op := wire.Op{Code: code, Key: []byte("k")}
		d := drive(t, memstore.New())
		d.do(wire.Op{Code: wire.OpFence, Key: op.Key})
		if err := d.Raise(wire.MaxLevel); err != nil {
			t.Fatal(err)
		}
		if _, err := wire.CheckWrite(encode(op), 1, wire.MaxLevel); err == nil {
			d.do(op)
			writes++
		}
		d.write()
		if _, err := wire.CheckQuery(encode(op), 1); err == nil {
			if err := query(d.store, encode(op, op)); err != nil {
				t.Errorf("%v: %v", code, err)
			}
			queries++
		}
	}
	if writes < 18 || queries < 9 {
		t.Errorf("only %d writes and %d queries were tried", writes, queries)
	}
}
