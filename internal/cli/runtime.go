package cli

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/cmalloc"
	"github.com/eyewall-io/eyewall/internal/wire"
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
	// With processors to spare, a lane keeps its own while it sleeps, and no thread
	// that waits for the disk has its own taken away. A CPU quota is left to rule.
	if cores := runtime.NumCPU(); os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) == cores {
		runtime.GOMAXPROCS(cores + min(cores, wire.MaxLogs) + 2)
	}
	cmalloc.ReturnLargeBlocks()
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
	// This is garbage at once, so the next collection calls back. A pointer is never allocated together with others.
	runtime.AddCleanup(new(*pacer), p.adjust, current)
}

func growthFor(live uint64) int {
	return int(min(max(100*headroom/max(live, 1), minGrowth), maxGrowth))
}
