package bench

import (
	"context"

	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// fillCache gives the client's cache, if it has one, as many of the loaded keys as fit. A short run would
// otherwise measure the filling.
func (d *driver) fillCache(ctx context.Context) error {
	cache := inhouse.Extras(d.client).Cache()
	if cache == nil || !d.workload.preload || d.workload.appends {
		return nil
	}
	_, err := cache.Warm(ctx, func(yield func(string) bool) {
		for n := range d.cfg.Keys {
			if !yield(string(Key(n))) {
				return
			}
		}
	})
	return err
}
