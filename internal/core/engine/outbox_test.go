package engine

import (
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func TestAReceiptFreesOnlyItsClientsAnswerToAQuery(t *testing.T) {
	const owner, other = 1, 2
	var o outbox
	query, write := wire.Answer{Data: make([]byte, 100)}, wire.Answer{Seq: 1, Data: make([]byte, 10)}
	o.keep(owner, &query, time.Time{})
	o.keep(owner, &write, time.Time{})
	for _, step := range []struct {
		client, handle uint64
		left           int
	}{{other, query.Handle, 110}, {owner, write.Handle, 110}, {owner, query.Handle, 10}, {owner, query.Handle, 10}} {
		if o.receipt(step.client, step.handle); o.bytes != step.left {
			t.Fatalf("%d bytes are kept after %+v", o.bytes, step)
		}
	}
	if _, kept := o.find(owner, query.Handle, time.Time{}); kept {
		t.Fatal("the answer can still be pulled")
	}
}
