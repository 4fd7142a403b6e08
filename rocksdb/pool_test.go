package rocksdb

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

func TestAPoolFlushesTheFullestStoreThoughItIsIdle(t *testing.T) {
	const budget = 64 << 20
	c := rocks.Config{MemoryBudget: budget, Pool: new(rocks.Pool)}
	fill := func(s *database, megabytes int) {
		for n := range megabytes * 16 {
			put(t, s, store.Keys, fmt.Sprint("key", n), strings.Repeat("v", 64<<10))
		}
	}
	tables := func(s *database) int {
		list, err := s.Tables()
		must(t, err)
		return len(list)
	}
	idle, others := create(t, c), []*database{create(t, c), create(t, c)}
	fill(idle, 13)
	fill(others[0], 7)
	if n := tables(idle); n != 0 {
		t.Fatalf("%d tables were flushed within the budget", n)
	}
	fill(others[1], 7)
	if !wait.Until(t.Context(), time.Minute, func() bool { return tables(idle) > 0 }) {
		t.Fatal("the idle store was not flushed")
	}
	if n := tables(others[0]) + tables(others[1]); n != 0 {
		t.Errorf("the smaller stores flushed %d tables", n)
	}
}

func TestAPoolHasOneBlockCache(t *testing.T) {
	c := rocks.Config{Pool: new(rocks.Pool)}
	reader, other, apart := create(t, c), create(t, c), create(t, rocks.Config{})
	put(t, reader, store.Keys, "key", strings.Repeat("v", 1<<20))
	must(t, reader.Flush())
	_, err := reader.Get(store.Keys, []byte("key"))
	must(t, err)
	for s, shares := range map[*database]bool{other: true, apart: false} {
		if used, _ := s.db.GetIntProperty("rocksdb.block-cache-usage"); used > 1<<20 != shares {
			t.Errorf("in the pool: %v, but %d bytes are cached", shares, used)
		}
	}
}
