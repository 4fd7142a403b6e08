package sim

import (
	"cmp"
	"flag"
	"os"
	"runtime/debug"
	"strconv"
	"testing"
)

var (
	firstSeed = flag.Uint64("first", 1, "the first seed to simulate")
	seedCount = flag.Uint64("seeds", 0, "how many seeds to simulate, or 0 for the usual number")
)

func TestMain(m *testing.M) {
	// A run makes much garbage and keeps little. A steady heap spares it most page faults.
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(256 << 20)
	os.Exit(m.Run())
}

func TestSeeds(t *testing.T) {
	const enoughToReachAll = 250
	runSeeds(t, simulate, cmp.Or(*seedCount, defaultSeeds), enoughToReachAll,
		checkpointInstalled, engineReopened, gangAborted, requestRepeated, sessionExpired,
		requestRewound, clientRefused, entryMended, stateLost, replicaRemoved, cacheHit, cacheOutwaited, entryForwarded, linkBypassed,
		witnessLed, witnessSkipped, storeGivenUp, storeTakenOn, followerRead, keyExpired, clockMisset, mortalsCached,
		feedCompared, feedResumed, feedTooOld)
}

func TestShardSeeds(t *testing.T) {
	const enoughToReachAll = 200
	runSeeds(t, simulateFleet, cmp.Or(*seedCount, defaultSeeds/10+1), enoughToReachAll,
		checkpointInstalled, engineReopened, stateLost, childCloned, childCopied, shardMoved, shardDeleted,
		hostReplaced, ringKept, settlerCommitted, settlerAborted, cacheHit, entryForwarded, linkBypassed,
		witnessLed, witnessSkipped, storeGivenUp, storeTakenOn, followerRead, keyExpired, clockMisset, mortalsCached,
		feedCompared, feedResumed, feedTooOld, feedTransaction)
}

type simulation func(t *testing.T, seed uint64) *world

// runSeeds also requires that each rare path be taken, if there are enough seeds for that.
func runSeeds(t *testing.T, simulate simulation, seeds uint64, enough int, rare ...rarePath) {
	ran, runs := 0, map[rarePath]int{}
	for seed := *firstSeed; seed < *firstSeed+seeds; seed++ {
		passed := t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) {
			for r := range simulate(t, seed).reached {
				runs[r]++
			}
			ran++
		})
		if !passed {
			t.Logf("replay: go test ./internal/testkit/sim -run %s -first %d -seeds 1", t.Name(), seed)
		}
	}
	for _, r := range rare {
		if t.Logf("%s in %d of %d runs", r, runs[r], ran); runs[r] == 0 && ran >= enough {
			t.Errorf("the faults have gone soft: it never happens that %s", r)
		}
	}
}

func TestASeedReplaysExactly(t *testing.T)      { replay(t, simulate, defaultSeeds/20+1) }
func TestAShardSeedReplaysExactly(t *testing.T) { replay(t, simulateFleet, defaultSeeds/200+1) }

func replay(t *testing.T, simulate simulation, seeds uint64) {
	trace := func(seed uint64) (sum uint64) {
		t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) { sum = simulate(t, seed).trace.Sum64() })
		return sum
	}
	seen := map[uint64]bool{}
	for seed := range seeds {
		first, second := trace(seed), trace(seed)
		if first != second || seen[first] {
			t.Errorf("seed %d has traces %x and %x; they should equal each other and no other seed's", seed, first, second)
		}
		seen[first] = true
	}
}
