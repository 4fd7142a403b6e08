package rocksdb

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/store/storetest"
	"github.com/eyewall-io/eyewall/internal/rocks"
)

// awkwardKey draws keys that share long beginnings, are beginnings of each other, and hold the lowest and highest bytes.
func awkwardKey(rng *rand.Rand) []byte {
	key := []byte(strings.Repeat("shared/", rng.IntN(3)*rng.IntN(12)))
	for range rng.IntN(10) {
		key = append(key, "\x00\x01a\xff"[rng.IntN(4)])
	}
	return key
}

func TestADeepMemtableMatchesTheModel(t *testing.T) {
	s, model, rng := create(t, rocks.Config{}), storetest.NewModel(), rand.New(rand.NewPCG(3, 4))
	write := func() {
		var b store.Batch
		for range 20_000 {
			if rng.IntN(8) == 0 {
				b.Delete(store.Keys, awkwardKey(rng))
			} else {
				b.Put(store.Keys, awkwardKey(rng), bytes.Repeat([]byte{byte(rng.Uint32())}, rng.IntN(3)*rng.IntN(100)))
			}
		}
		model.Apply(&b)
		must(t, s.Write(&b))
	}
	write()
	snapshot, then := s.Snapshot(), model.Clone()
	write()
	then.Check(t, snapshot)
	snapshot.Release()
	write()
	for range 5000 {
		must(t, model.CheckGet(t, s, store.Keys, awkwardKey(rng)))
	}
	model.Check(t, s)
	must(t, s.Flush())
	model.Check(t, s)
}

// stamp sets the first keys to one value, in one batch.
func stamp(t *testing.T, s *database, keys int, value uint64) {
	t.Helper()
	var b store.Batch
	for n := range keys {
		b.Put(store.Keys, numbered(n), binary.BigEndian.AppendUint64(nil, value))
	}
	must(t, s.Write(&b))
}

func TestOverwritesTakeMemoryOnlyWhileSomebodyReads(t *testing.T) {
	s := create(t, rocks.Config{})
	growth := func() int {
		before := property(t, s, store.Keys, "cur-size-active-mem-table")
		for round := range uint64(50) {
			stamp(t, s, 1000, round)
		}
		return property(t, s, store.Keys, "cur-size-active-mem-table") - before
	}
	const everyVersion = 50 * 1000 * 16
	stamp(t, s, 1000, 0)
	snapshot := s.Snapshot()
	if grew := growth(); grew < everyVersion {
		t.Errorf("under a snapshot the memtable grew by only %d bytes", grew)
	}
	snapshot.Release()
	if grew := growth(); grew > everyVersion/10 {
		t.Errorf("with no reader the memtable grew by %d bytes", grew)
	}
}

func TestAScanKeepsItsViewWhileKeysAreOverwritten(t *testing.T) {
	s := create(t, rocks.Config{})
	for name, scan := range map[string]func(visit func(key, value []byte) bool) error{
		"of the store": func(visit func(key, value []byte) bool) error { return s.Scan(store.Keys, nil, nil, visit) },
		"of a snapshot that is released meanwhile": func(visit func(key, value []byte) bool) error {
			snapshot := s.Snapshot()
			return snapshot.Scan(store.Keys, nil, nil, func(key, value []byte) bool {
				snapshot.Release()
				return visit(key, value)
			})
		},
	} {
		stamp(t, s, 100, 1)
		seen := 0
		must(t, scan(func(_, value []byte) bool {
			stamp(t, s, 100, 2)
			if binary.BigEndian.Uint64(value) == 1 {
				seen++
			}
			return true
		}))
		if seen != 100 {
			t.Errorf("a scan %s saw %d of the 100 values that it began with", name, seen)
		}
	}
}

func TestReadersSeeWholeBatchesBesideAWriter(t *testing.T) {
	const keys = 200
	s := create(t, rocks.Config{})
	stamp(t, s, keys, 0)
	var written atomic.Uint64
	get := func() error {
		atLeast := written.Load()
		value, err := s.Get(store.Keys, numbered(0))
		if err == nil && binary.BigEndian.Uint64(value) < atLeast {
			err = fmt.Errorf("a get saw batch %x after batch %x was written", value, atLeast)
		}
		return err
	}
	scan := func() error {
		values := map[string]int{}
		err := s.Scan(store.Keys, nil, numbered(keys), func(_, value []byte) bool {
			values[string(value)]++
			return true
		})
		for value, n := range values {
			if n != keys {
				return fmt.Errorf("a scan saw %d keys of batch %x", n, value)
			}
		}
		return err
	}
	for round := uint64(1); round <= 1000; round++ {
		var readers sync.WaitGroup
		for _, read := range []func() error{get, scan}[:round%3] {
			readers.Go(func() {
				if err := read(); err != nil {
					t.Error(err)
				}
			})
		}
		stamp(t, s, keys, round)
		written.Store(round)
		readers.Wait()
	}
}
