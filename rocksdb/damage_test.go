package rocksdb

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/store/storetest"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
)

// RocksDB's own iterator drops an error in the first block of a level's later
// file, and goes on without the level.
func TestDamageAtAFileBoundaryIsNeverSkipped(t *testing.T) {
	s, model := create(t, rocks.Config{MemoryBudget: minBudget}), storetest.NewModel()
	noise := rand.NewChaCha8([32]byte{})
	for n := range 1500 {
		var b store.Batch
		value := make([]byte, 1000)
		_, _ = noise.Read(value)
		b.Put(store.Keys, fmt.Appendf(nil, "%05d", n), value)
		if n%100 == 50 {
			b.DeleteRange(store.Keys, fmt.Appendf(nil, "%05d", n-10), fmt.Appendf(nil, "%05d", n-5))
		}
		model.Apply(&b)
		must(t, s.Write(&b))
	}
	must(t, s.Compact())
	must(t, s.Close())
	config := s.config
	tables := bitrot.Tables(t, config.Dir, store.Keys)
	if len(tables) < 3 {
		t.Fatalf("only %d tables", len(tables))
	}
	for _, table := range tables {
		table.Flip(t, 0)
		var heard *rocks.Damage
		config.Damaged = func(d *rocks.Damage) { heard = d }
		s := reopen(t, config)
		if err := model.CheckScan(t, s, store.Range{Family: store.Keys}); !errors.Is(err, host.ErrDamaged) {
			t.Fatalf("scan: %v", err)
		}
		if heard.Table != filepath.Base(table.Path) || heard.Offset != 0 {
			t.Fatalf("heard of %+v, want the start of %s", heard, table.Path)
		}
		if err := s.Compact(); !errors.Is(err, host.ErrDamaged) {
			t.Fatalf("compaction: %v", err)
		}
		must(t, s.Close())
		table.Flip(t, 0)
	}
	model.Check(t, reopen(t, config))
}
