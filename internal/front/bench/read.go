package bench

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// maxReaders bounds the streams that are read at once. Each reader holds several pages.
const maxReaders = 8

// readStreams reads whole streams in turn until ctx ends. An operation is one record,
// and its latency is the wait since the record before it.
func (d *driver) readStreams(ctx context.Context) {
	var (
		readers sync.WaitGroup
		turn    atomic.Uint64
	)
	defer readers.Wait()
	reusing := inhouse.With(d.ctx, inhouse.Options{ReusePages: true})
	for range min(d.cfg.InFlight, len(d.streams), maxReaders) {
		readers.Go(func() {
			for more := true; more; more = more && ctx.Err() == nil {
				last := d.now()
				for _, err := range d.streams[turn.Add(1)%uint64(len(d.streams))].Read(reusing, client.Oldest) {
					if d.cfg.Ops > 0 && d.issued.Add(1) > d.cfg.Ops {
						return
					}
					now := d.now()
					if more, last = d.record(last, now, 0, err) && ctx.Err() == nil, now; !more {
						break
					}
				}
			}
		})
	}
}
