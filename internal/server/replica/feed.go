package replica

import (
	"time"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// describeFeed returns nil if the feed is off.
func describeFeed(e *engine.Engine) *status.Feed {
	keep, stats := e.Applier().Settings().Feed(), e.Applier().Stats().Feed
	if keep == 0 {
		return nil
	}
	f := &status.Feed{KeepSeconds: keep.Seconds(), Rows: stats.Rows, Bytes: stats.Bytes}
	if stats.Oldest != 0 {
		age := time.Since(time.Unix(0, int64(min(stats.Oldest, wire.MaxTime)))) - e.ClockAhead()
		f.OldestSeconds = max(age, time.Millisecond).Seconds()
	}
	return f
}
