package rocksdb

import (
	"crypto/rand"
	"fmt"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/expiry"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

func TestExpiredKeysLeaveTheTables(t *testing.T) {
	t.Parallel()
	const keys, size = 1000, 4 << 10
	s := create(t, rocks.Config{})
	var puts, sweep store.Batch
	value := make([]byte, size)
	for n := range keys {
		_, _ = rand.Read(value) // never fails
		key := fmt.Appendf(nil, "k%04d", n)
		if puts.Put(store.Keys, key, value); n%3 == 0 {
			sweep.Delete(store.Keys, key)
			sweep.Delete(expiry.Family, expiry.QueueRow(nil, 1, key))
		}
	}
	must(t, s.Write(&puts))
	must(t, s.Compact())
	must(t, s.Write(&sweep))
	var left uint64
	if !wait.Until(t.Context(), time.Minute, func() bool {
		_, left = s.measure(store.Keys, nil)
		return left < keys*size*3/4
	}) {
		t.Errorf("the tables still hold %d bytes", left)
	}
}
