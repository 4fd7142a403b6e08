package sim

import (
	"flag"
	"os"
	"runtime/debug"
	"strconv"
	"testing"
)

var (
	firstSeed = flag.Uint64("first", 1, "the first seed to simulate")
	seedCount = flag.Uint64("seeds", defaultSeeds, "how many seeds to simulate")
)

func TestMain(m *testing.M) {
	// A run makes much garbage and keeps little. A steady heap spares it most page faults.
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(256 << 20)
	os.Exit(m.Run())
}

func TestSeeds(t *testing.T) {
	ran, runs := 0, map[rarePath]int{}
	for seed := *firstSeed; seed < *firstSeed+*seedCount; seed++ {
		passed := t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) {
			for r := range simulate(t, seed).reached {
				runs[r]++
			}
			ran++
		})
		if !passed {
			t.Logf("replay: go test ./internal/testkit/sim -run TestSeeds -first %d -seeds 1", seed)
		}
	}
	const enoughToReachAll = 250
	for _, r := range []rarePath{
		checkpointInstalled, engineReopened, gangAborted, requestRepeated, sessionExpired,
		requestRewound, clientRefused, entryMended, stateLost, replicaRemoved,
	} {
		if t.Logf("%s in %d of %d runs", r, runs[r], ran); runs[r] == 0 && ran >= enoughToReachAll {
			t.Errorf("the faults have gone soft: it never happens that %s", r)
		}
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	trace := func(seed uint64) (sum uint64) {
		t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) { sum = simulate(t, seed).trace.Sum64() })
		return sum
	}
	seen := map[uint64]bool{}
	for seed := range uint64(defaultSeeds/20 + 1) {
		first, second := trace(seed), trace(seed)
		if first != second || seen[first] {
			t.Errorf("seed %d has traces %x and %x; they should equal each other and no other seed's", seed, first, second)
		}
		seen[first] = true
	}
}
