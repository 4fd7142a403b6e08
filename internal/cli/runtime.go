package cli

import (
	"os"
	"runtime"

	"github.com/eyewall-io/eyewall/internal/wire"
)

// heapFloor spaces out garbage collections. A replica's live heap is small, and
// would otherwise be collected dozens of times a second under load.
const heapFloor = 16 << 20

// tuneRuntime suits Go's runtime to a process that only serves or makes load, until release is called.
func tuneRuntime() (release func()) {
	// With processors to spare, a lane keeps its own while it sleeps, and no thread
	// that waits for the disk has its own taken away. A CPU quota is left to rule.
	if cores := runtime.NumCPU(); os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) == cores {
		runtime.GOMAXPROCS(cores + min(cores, wire.MaxLogs) + 2)
	}
	floor := make([]byte, heapFloor) // never touched, so never resident
	return func() { runtime.KeepAlive(floor) }
}
