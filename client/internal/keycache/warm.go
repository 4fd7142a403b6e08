package keycache

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
)

const (
	// warmKeys is how many are asked for at once.
	warmKeys = 1024
	// A leader grants nothing until the log says that leases are in use. So keys that are refused are
	// asked for again, after a pause that doubles up to the last.
	firstPause, lastPause = 2 * time.Millisecond, time.Second
)

// Warm fetches keys ahead of their use, until the cache is full or the cluster will grant none. It counts
// neither hits nor misses, and returns how many it was granted.
func (c *Cache) Warm(ctx context.Context, keys iter.Seq[string]) (granted int, err error) {
	evictions := c.evictions.Load()
	for some := range c.lacking(keys) {
		n, err := c.insist(ctx, some)
		if granted += n; err != nil || n == 0 || c.evictions.Load() > evictions+uint64(c.entries.EstimatedSize()/8) {
			return granted, err
		}
	}
	return granted, nil
}

// lacking yields the keys that have no entry under a present subscription, some at a time.
func (c *Cache) lacking(keys iter.Seq[string]) iter.Seq[[]string] {
	return func(yield func([]string) bool) {
		var some []string
		for key := range keys {
			if e, ok := c.entries.GetEntryQuietly(key); ok && !e.Value.Orphaned() {
				continue
			}
			if some = append(some, key); len(some) == warmKeys {
				if !yield(some) {
					return
				}
				some = nil
			}
		}
		if len(some) > 0 {
			yield(some)
		}
	}
}

// insist fetches keys until all have been granted, or a few have been refused again. Those are most likely being written.
func (c *Cache) insist(ctx context.Context, keys []string) (granted int, err error) {
	for all, pause := len(keys), firstPause; ; pause *= 2 {
		few := len(keys) <= all/64
		if keys, err = c.fetchAll(ctx, keys); err != nil {
			return 0, err
		}
		if len(keys) == 0 || few || pause > lastPause {
			return all - len(keys), nil
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}

// fetchAll returns the keys that were not granted.
func (c *Cache) fetchAll(ctx context.Context, keys []string) (refused []string, err error) {
	type outcome struct {
		key     string
		granted bool
		err     error
	}
	outcomes, calls := make(chan outcome, len(keys)), 0
	for _, key := range keys {
		done := func(results *caller.Results, err error) {
			outcomes <- outcome{key, err == nil && results.Next().Number != 0, err}
		}
		if err = c.holder.Fetch([]byte(key), caller.Call{Exempt: true, Cancel: ctx, Done: caller.HandlerFunc(done)}); err != nil {
			break
		}
		calls++
	}
	c.poke()
	for ; calls > 0 && err == nil; calls-- {
		select {
		case o := <-outcomes:
			if err = o.err; errors.Is(err, caller.ErrDamaged) {
				err = nil // whoever reads that key will hear of it
			} else if !o.granted {
				refused = append(refused, o.key)
			}
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return refused, err
}

// adoptOrphans fetches again what a shard's last leader had granted, so that a failover leaves the cache warm.
func (c *Cache) adoptOrphans(ctx context.Context) {
	for {
		select {
		case <-c.orphans:
			_, _ = c.Warm(ctx, c.Keys()) // what it fails to get is fetched when it is next read
		case <-ctx.Done():
			return
		}
	}
}
