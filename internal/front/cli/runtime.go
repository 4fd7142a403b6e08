package cli

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/cmalloc"
)

// Between garbage collections the heap may grow by headroom, within these percentages of
// what is live. No one percentage suits: a replica's heap is usually small, and would be
// collected dozens of times a second, but with full session tables it must not double.
const (
	headroom             = 40 << 20
	minGrowth, maxGrowth = 25, 500
)

// tuneRuntime suits Go's runtime and C's allocator to a process that only serves or makes load, until release is called.
func tuneRuntime() (release func()) {
	// Raise GOMAXPROCS above the number of cores. A sleeping lane then keeps its P, and so does a thread
	// that waits for the disk. If a CPU quota has lowered GOMAXPROCS, leave it.
	if cores := runtime.NumCPU(); os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) == cores {
		runtime.GOMAXPROCS(cores + min(cores, wire.MaxLogs) + 2)
	}
	cmalloc.ReturnLargeBlocks()
	return paceCollector()
}

// paceCollector keeps the heap near what is live, until release is called.
func paceCollector() (release func()) {
	p := new(pacer)
	if os.Getenv("GOGC") == "" {
		p.adjust(0)
	}
	return func() { p.stopped.Store(true) }
}

// pacer sets the collector's percentage after each collection.
type pacer struct{ stopped atomic.Bool }

func (p *pacer) adjust(current int) {
	if p.stopped.Load() {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	// A change stops the world, so small ones are not made.
	if want := growthFor(live[0].Value.Uint64()); max(want-current, current-want) > current/8 {
		debug.SetGCPercent(want)
		current = want
	}
	// This object is garbage at once, so the next collection calls adjust again. It is a pointer because
	// Go batches tiny objects without pointers, which could delay the cleanup.
	runtime.AddCleanup(new(*pacer), p.adjust, current)
}

func growthFor(live uint64) int {
	return int(min(max(100*headroom/max(live, 1), minGrowth), maxGrowth))
}
