package rocksdb

import (
	"context"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/expiry"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// swept counts the rows that sweeps have lately taken from the queue of deadlines. Most stand for a deleted key.
type swept struct {
	rows, bytes atomic.Uint64
	come        chan struct{}
}

func (w *swept) add(b *store.Batch) {
	if !b.MayChange(expiry.Family) {
		return
	}
	var rows, bytes uint64
	for c := range b.Changes() {
		if _, _, queued := expiry.Queued(c.Key); queued && c.Family == expiry.Family && c.Kind == store.Delete {
			rows, bytes = rows+1, bytes+uint64(len(c.Key))
		}
	}
	if rows == 0 {
		return
	}
	w.rows.Add(rows)
	w.bytes.Add(bytes)
	select {
	case w.come <- struct{}{}:
	default:
	}
}

// purgeExpired gives back the space that expired keys take in tables. No write need follow an expiry, so
// RocksDB on its own might never compact them. It judges by their number, since nobody has read their values.
func (s *database) purgeExpired(ctx context.Context) {
	var keys, rowBytes uint64
	for busy := false; ; {
		if !busy {
			select {
			case <-ctx.Done():
				return
			case <-s.swept.come:
			}
		}
		if !wait.For(ctx, purgeEvery) {
			return
		}
		rows, share := s.swept.rows.Swap(0), uint64(purgeShareSettled)
		if busy = rows > 0; busy {
			share = purgeShareBusy
		}
		keys, rowBytes = keys+rows, rowBytes+2*s.swept.bytes.Swap(0) // a deadline has two rows
		if _, size := s.measure(store.Keys, nil); size >= minPurge && keys >= (keys+s.liveKeys())/share {
			keys = 0
			s.purge(ctx, store.Keys)
		}
		if _, size := s.measure(expiry.Family, nil); size >= minPurge && rowBytes >= size/share {
			rowBytes = 0
			s.purge(ctx, expiry.Family)
		}
	}
}

// liveKeys estimates how many keys have not been deleted.
func (s *database) liveKeys() uint64 {
	if s.enter() != nil {
		return 0
	}
	defer s.leave()
	n, _ := s.db.GetIntPropertyCF("rocksdb.estimate-num-keys", s.families[store.Keys])
	return n
}
