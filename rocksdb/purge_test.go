package rocksdb

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/store/storetest"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

func TestTrimmedStreamLeavesTheTables(t *testing.T) {
	// The first leaves one table in level 0, and the second many in several levels.
	for _, budget := range []int64{defaultBudget, minBudget} {
		t.Run(fmt.Sprint(budget), func(t *testing.T) {
			t.Parallel()
			const streams, each, size = 3, 8000, 400
			config := rocks.Config{Dir: t.TempDir(), MemoryBudget: budget}
			must(t, Create(config))
			s, err := Open(config)
			must(t, err)
			defer func() { must(t, s.Close()) }()
			var b store.Batch
			model, random, value := storetest.NewModel(), rand.NewChaCha8([32]byte{}), make([]byte, size)
			write := func() {
				model.Apply(&b)
				must(t, s.Write(&b))
				b.Reset()
			}
			for n := range streams * each {
				_, _ = random.Read(value) // never fails
				if b.Put(store.Streams, fmt.Appendf(nil, "%d/%06d", n%streams, n), value); n%100 == 99 {
					write()
				}
			}
			must(t, s.Flush())
			b.DeleteRange(store.Streams, []byte("1"), []byte("2"))
			write()

			var total int64
			shrunk := wait.Until(t.Context(), time.Minute, func() bool {
				tables, err := s.Tables()
				must(t, err)
				total = 0
				for _, table := range tables {
					total += table.Size
				}
				return total < (streams-1)*each*size*11/10
			})
			if !shrunk {
				t.Errorf("the tables still hold %d bytes", total)
			}
			must(t, model.CheckScan(t, s, store.Range{Family: store.Streams}))
		})
	}
}
