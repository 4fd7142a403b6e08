package replica

import (
	"time"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// purgeAfter keeps a purge from competing with the split that called for it.
const purgeAfter = 3 * time.Second

// ownKeys returns the keys that the shard serves.
func (open *run) ownKeys() store.Range {
	served := open.engine.Applier().Shard().Range
	return store.Range{Family: store.Keys, From: served.From, To: served.To}
}

// size estimates the bytes that the shard's own data takes.
func (open *run) size() int64 {
	if open.rocks == nil {
		return 0
	}
	return open.rocks.SizeWithin(open.ownKeys())
}

// purgeAsNeeded gives back the space of the keys that the shard has given away, as long as the run
// lasts. A move would otherwise copy them too.
func (open *run) purgeAsNeeded() {
	for {
		if shard := open.engine.Applier().Shard(); shard.Generation > 0 && shard.Handoff == nil && !shard.Retired {
			if !wait.For(open.ctx, purgeAfter) {
				return
			}
			open.rocks.PurgeOutside(open.ctx, open.ownKeys())
		}
		select {
		case <-open.ctx.Done():
			return
		case <-open.reshaped:
		}
	}
}

// reshapedIn returns a run's apply.Config.Reshaped.
func (r *Replica) reshapedIn(open *run) func(wire.Shard) {
	return func(wire.Shard) {
		for _, waiter := range []chan struct{}{r.reshaped, open.reshaped} {
			select {
			case waiter <- struct{}{}:
			default:
			}
		}
	}
}
