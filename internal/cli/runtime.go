package cli

import (
	"os"
	"runtime"
	"runtime/debug"

	"github.com/eyewall-io/eyewall/internal/cmalloc"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// The collector lets the heap grow by a share of what is live. A replica's live heap
// is usually small, and would be collected dozens of times a second under load; but with
// full session tables it is large, and must not double. So the share is a small one,
// of the live heap plus a floor.
const (
	heapFloor  = 80 << 20
	heapGrowth = 30 // percent
	// plainHeapFloor goes with the operator's own settings for the collector.
	plainHeapFloor = 16 << 20
)

// tuneRuntime suits Go's runtime and C's allocator to a process that only serves or makes load, until release is called.
func tuneRuntime() (release func()) {
	// With processors to spare, a lane keeps its own while it sleeps, and no thread
	// that waits for the disk has its own taken away. A CPU quota is left to rule.
	if cores := runtime.NumCPU(); os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) == cores {
		runtime.GOMAXPROCS(cores + min(cores, wire.MaxLogs) + 2)
	}
	cmalloc.ReturnLargeBlocks()
	size := plainHeapFloor
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		size = heapFloor
		debug.SetGCPercent(heapGrowth)
	}
	floor := make([]byte, size) // never touched, so never resident
	return func() { runtime.KeepAlive(floor) }
}
