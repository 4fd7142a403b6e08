package rocksdb

import (
	"crypto/rand"
	"fmt"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
)

func TestKeysOutsideARangeAreNotCountedAndTheirSpaceComesBack(t *testing.T) {
	const megabytes = 8
	for _, kept := range []store.Range{{To: []byte("k2")}, {From: []byte("k6")}} {
		s := create(t, rocks.Config{})
		value := make([]byte, 4<<10)
		for n := range megabytes << 8 {
			_, _ = rand.Read(value)
			put(t, s, store.Keys, fmt.Sprintf("k%d-%03d", n>>8, n&255), string(value))
		}
		must(t, s.Compact())
		var b store.Batch
		if len(kept.To) > 0 {
			b.DeleteRange(store.Keys, kept.To, []byte("l"))
		} else {
			b.DeleteRange(store.Keys, nil, kept.From)
		}
		must(t, s.Write(&b))
		if size := s.SizeWithin(kept); size < 1<<20 || size > 3<<20 {
			t.Errorf("%v holds 2 MiB, but is said to hold %d bytes", kept, size)
		}
		s.PurgeOutside(t.Context(), kept)
		if _, tables := s.measure(store.Keys, nil); tables < 2<<20 || tables > 3<<20 {
			t.Errorf("%v holds 2 MiB, but %d bytes of tables are left", kept, tables)
		}
	}
}
