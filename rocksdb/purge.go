package rocksdb

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/linxGnu/grocksdb"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const (
	purgeEvery = time.Second
	minPurge   = 1 << 20 // bytes
	// A purge compacts the whole Streams family, so it waits until garbage is 1/N of it. It waits for
	// more while trims keep coming, since ordinary compaction is then at work too.
	purgeShareBusy    = 2
	purgeShareSettled = 5
	maxTrims          = 64 << 10
)

// trims is the ranges of the Streams family that have been deleted lately.
type trims struct {
	mu     sync.Mutex
	ranges store.Cover
	count  int
	come   chan struct{}
}

func (t *trims) add(ranges []store.Range) {
	for _, r := range ranges {
		if r.Family != store.Streams {
			continue
		}
		t.mu.Lock()
		if t.count++; t.count <= maxTrims {
			t.ranges.Add(bytes.Clone(r.From), bytes.Clone(r.To), t.count)
		}
		t.mu.Unlock()
		select {
		case t.come <- struct{}{}:
		default:
		}
	}
}

// take returns the ranges, unless there were too many to keep.
func (t *trims) take() (ranges []grocksdb.Range, all bool) {
	t.mu.Lock()
	taken, count := t.ranges, t.count
	t.ranges, t.count = store.Cover{}, 0
	t.mu.Unlock()
	for from, to := range taken.Union {
		ranges = append(ranges, grocksdb.Range{Start: from, Limit: to})
	}
	return ranges, count <= maxTrims
}

// purgeAsNeeded gives back the space that trimmed streams take in tables. RocksDB
// weighs a range tombstone as one small key, so on its own it would wait for more writes.
func (s *database) purgeAsNeeded(ctx context.Context) {
	var garbage uint64
	for busy := false; ; {
		if !busy {
			select {
			case <-ctx.Done():
				return
			case <-s.trims.come:
			}
		}
		if !wait.For(ctx, purgeEvery) {
			return
		}
		ranges, all := s.trims.take()
		deleted, total := s.measure(store.Streams, ranges)
		share := uint64(purgeShareSettled)
		if busy = len(ranges) > 0; busy {
			share = purgeShareBusy
		}
		if garbage += deleted; !all || garbage >= max(minPurge, total/share) {
			garbage = 0
			s.purge(ctx, store.Streams)
		}
	}
}

// measure estimates the bytes of a family's tables: in some ranges, and in all.
func (s *database) measure(f store.Family, ranges []grocksdb.Range) (in, total uint64) {
	if s.enter() != nil {
		return 0, 0
	}
	defer s.leave()
	family := s.families[f]
	sizes, _ := s.db.GetApproximateSizesCF(family, ranges) // without them, space only comes back later
	for _, size := range sizes {
		in += size
	}
	total, _ = s.db.GetIntPropertyCF("rocksdb.live-sst-files-size", family)
	return in, total
}

// purge has all that a family holds now compacted into its last level.
func (s *database) purge(ctx context.Context, f store.Family) {
	const poll = 250 * time.Millisecond
	if s.enter() != nil {
		return
	}
	through := s.db.GetLatestSequenceNumber()
	s.leave()
	if s.Flush() != nil { // the next write reports it
		return
	}
	for s.failure.Load() == nil && s.enter() == nil {
		done := sink(s.db, s.families[f], through)
		s.leave()
		if done || !wait.For(ctx, poll) {
			return
		}
	}
}
