package cli

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

func TestTheCollectorFollowsTheLiveHeap(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(100))
	var p pacer
	defer p.stopped.Store(true)
	p.adjust(0)
	settles := func(low, high uint64) bool {
		return wait.Until(t.Context(), time.Minute, func() bool {
			runtime.GC()
			percent := []metrics.Sample{{Name: "/gc/gogc:percent"}}
			metrics.Read(percent)
			return low <= percent[0].Value.Uint64() && percent[0].Value.Uint64() <= high
		})
	}
	large := make([]byte, 8*headroom)
	if !settles(minGrowth, minGrowth) {
		t.Error("a large heap may grow by more than the least")
	}
	runtime.KeepAlive(large)
	if !settles(101, maxGrowth) {
		t.Error("a small heap may not even double")
	}
}
