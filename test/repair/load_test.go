package repair_test

import (
	"errors"
	"math/rand/v2"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// work checks random operations on the keys in [from, to), which nobody else uses.
func (c *cluster) work(from, to int, rng *rand.Rand) error {
	n := from + rng.IntN(to-from)
	switch rng.IntN(8) {
	case 0:
		c.want[n] = 1 + rng.Int64N(1e9)
		return c.client.Put(c.t.Context(), key(n), strconv.AppendInt(nil, c.want[n], 10))
	case 1:
		c.want[n] = 0
		return c.client.Delete(c.t.Context(), key(n))
	case 2, 3:
		return c.increment(n)
	case 4:
		return c.scan(n, min(to, n+30))
	}
	return c.get(n)
}

// flipEveryKind flips a bit in one file of each kind, and in a data block of keys.
func (c *cluster) flipEveryKind(t *testing.T, id int, rng *rand.Rand) {
	t.Helper()
	for _, pattern := range []string{
		"rocksdb/*.sst", "rocksdb/*.chunks", "rocksdb/MANIFEST-*", "rocksdb/CURRENT", "rocksdb/OPTIONS-*",
		"rocksdb/spare/*", "flashlog/*", "meta/*",
	} {
		paths, err := filepath.Glob(filepath.Join(c.ReplicaDir(id), pattern))
		if must(t, err); len(paths) > 0 {
			bitrot.FlipUsed(t, paths[rng.IntN(len(paths))], rng)
		}
	}
	if tables := bitrot.Tables(t, c.storeDir(id), store.Keys); len(tables) > 0 {
		bitrot.FlipUsed(t, tables[rng.IntN(len(tables))].Path, rng)
	}
}

func TestBitsFlipEverywhereUnderLoad(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"disk", "memory"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			flipUnderLoad(t, mode)
		})
	}
}

func flipUnderLoad(t *testing.T, mode string) {
	const workers, opsPerRound = 6, 600
	seed := rand.Uint64()
	t.Log("seed", seed)
	c := seeded(t, rig.Options{Durability: mode, Tuning: []string{`scrub_rate = "4MiB"`}})
	var (
		load sync.WaitGroup
		stop atomic.Bool
		ops  atomic.Int64
	)
	finish := func() {
		stop.Store(true)
		load.Wait()
	}
	defer finish()
	for w := range workers {
		load.Go(func() {
			rng := rand.New(rand.NewPCG(seed, uint64(w)))
			for ; !stop.Load(); ops.Add(1) {
				if err := c.work(w*seededKeys/workers, (w+1)*seededKeys/workers, rng); err != nil {
					t.Error(err)
					stop.Store(true)
				}
			}
		})
	}
	load.Go(func() {
		for n := uint64(0); !stop.Load(); n++ {
			if err := errors.Join(c.appendRecords(n, n+1, "s"), c.readRecords("s", n-min(n, 3), n+1)); err != nil {
				t.Error(err)
				stop.Store(true)
			}
		}
	})
	rng, blocks := rand.New(rand.NewPCG(seed, workers)), 0
	for round := 0; round < rig.Scale(6, 100) && !stop.Load(); round++ {
		for _, id := range c.IDs() {
			c.flipEveryKind(t, id, rng)
		}
		goal := ops.Load() + opsPerRound
		rig.Eventually(t, "the load to go on", func() bool { return ops.Load() >= goal || stop.Load() })
		// A restart makes a replica read its MANIFEST, meta/, ring and flashlog.
		if victim := 1 + round/2%3; round%2 == 0 {
			blocks += c.StatusOf(victim).Repairs.Blocks
			c.Kill(victim)
			if mode == "memory" {
				bitrot.FlipUsed(t, filepath.Join(c.ReplicaDir(victim), "nvm"), rng)
			}
			c.Start(victim)
			c.WaitUp(c.IDs()...)
		}
		// Unmended flips add up, until both copies of something are hit.
		c.Must("scrub")
		c.Must("flush")
	}
	finish()
	for _, id := range c.IDs() {
		r := c.StatusOf(id)
		t.Logf("replica %d since its last start: %+v", r.ID, r.Repairs)
		blocks += r.Repairs.Blocks
	}
	if blocks == 0 {
		t.Error("no block was repaired")
	}
	c.checkWhole()
}
