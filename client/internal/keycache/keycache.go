// Package keycache is the client's cache. It keeps entries in bounded memory, and asks package holder
// whether each may be served. Eviction is otter's, which weighs how often a key is read as well as how lately.
package keycache

import (
	"context"
	"iter"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/maypok86/otter/v2"

	"github.com/eyewall-io/eyewall/internal/core/cache/holder"
	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/sys/bootclock"
)

const (
	// overhead is about what an entry takes beside its key and value, here and in otter.
	overhead = 200
	// An entry may take up to one part in so many of the memory.
	largestShare = 16
	// resignFor is how long Close waits for the leaders to hear of it.
	resignFor = 100 * time.Millisecond
)

// Cache is safe for concurrent use.
type Cache struct {
	holder   *holder.Holder
	entries  *otter.Cache[string, *entry]
	maxBytes int64
	// poke tells the poller that a call has been submitted.
	poke func()

	hits, misses, evictions atomic.Uint64
	// added counts the keys that have come in.
	added atomic.Uint64
	// large follows the size of the larger values among those fetched lately.
	large atomic.Int64

	orphans chan struct{}
	stop    context.CancelFunc
	running sync.WaitGroup
}

// entry counts its key's reads, up to about maxReads. otter's own counts start only once it is half full.
type entry struct {
	holder.Entry
	reads atomic.Uint32
}

const maxReads = 64

// New returns a Cache of about maxBytes. The Caller must be polled until Close has returned.
func New(c *caller.Caller, poke func(), maxBytes int64) *Cache {
	cache := &Cache{maxBytes: maxBytes, poke: poke, orphans: make(chan struct{}, 1)}
	cache.holder = holder.New(c, store{cache}, bootclock.New().Now)
	cache.entries = otter.Must(&otter.Options[string, *entry]{
		MaximumWeight: uint64(maxBytes),
		Weigher:       func(_ string, e *entry) uint32 { return uint32(min(weight(e), math.MaxUint32)) },
		OnAtomicDeletion: func(e otter.DeletionEvent[string, *entry]) {
			if e.WasEvicted() {
				cache.evictions.Add(1)
			}
		},
	})
	var ctx context.Context
	ctx, cache.stop = context.WithCancel(context.Background())
	cache.running.Go(func() { cache.adoptOrphans(ctx) })
	return cache
}

func weight(e *entry) int64 { return int64(len(e.Key) + cap(e.Value) + overhead) }

// store is the Cache as its Holder sees it.
type store struct{ *Cache }

func (s store) Keep(granted holder.Entry) {
	e := &entry{Entry: granted}
	s.large.Store(max(weight(e), s.large.Load()/16*15))
	if weight(e) > s.maxBytes/largestShare {
		s.entries.Invalidate(e.Key)
	} else if old, isNew := s.entries.Set(e.Key, e); isNew {
		s.added.Add(1)
	} else {
		e.reads.Store(old.reads.Load())
	}
}

func (s store) Orphaned() {
	select {
	case s.orphans <- struct{}{}:
	default:
	}
}

func (c *Cache) find(key []byte) *entry {
	e, _ := c.entries.GetIfPresent(unsafe.String(unsafe.SliceData(key), len(key))) // otter does not keep it
	if e != nil && e.reads.Load() < maxReads {
		e.reads.Add(1)
	}
	return e
}

func (c *Cache) current(e *entry, key []byte) bool {
	return e != nil && c.holder.Current(&e.Entry, key)
}

// Get reports a hit, with the key's value or nil if it does not exist. The value must not be modified.
func (c *Cache) Get(key []byte) (value []byte, hit bool) {
	e := c.find(key)
	if !c.current(e, key) {
		return nil, false
	}
	c.hits.Add(1)
	return e.Value, true
}

// Fetch submits the get that follows a miss.
func (c *Cache) Fetch(key []byte, k caller.Call) error {
	err := c.holder.Fetch(key, k)
	if err == nil {
		c.misses.Add(1)
	}
	return err
}

// GetMany is Get for keys that must be read from one state. If a few are lacking it fetches them, and
// looks again. It reports false if that does not do, and the keys must be read from the cluster.
func (c *Cache) GetMany(ctx context.Context, keys [][]byte) (values [][]byte, ok bool, err error) {
	const maxLacking, maxLackingBytes = 256, 4 << 20
	values, lacking := c.lookUp(keys)
	if len(lacking) == 0 {
		c.hits.Add(uint64(len(keys)))
		return values, true, nil
	}
	c.hits.Add(uint64(len(keys) - len(lacking)))
	c.misses.Add(uint64(len(lacking)))
	switch {
	case len(lacking) > maxLacking || int64(len(lacking))*c.large.Load() > maxLackingBytes:
		c.large.Store(c.large.Load() / 16 * 15) // or one large value would end fetching here for good
		return nil, false, nil
	case c.holder.Leases() == 0:
		// All would be read twice. One is enough to ask for a lease.
		lacking = lacking[:1]
	}
	if _, err := c.fetchAll(ctx, lacking); err != nil {
		return nil, false, err
	}
	values, lacking = c.lookUp(keys)
	return values, len(lacking) == 0, nil
}

func (c *Cache) lookUp(keys [][]byte) (values [][]byte, lacking []string) {
	entries := make([]*entry, len(keys))
	for i, key := range keys {
		entries[i] = c.find(key)
	}
	values = make([][]byte, len(keys))
	for i, e := range entries { // only now, so that all were current at one moment
		if c.current(e, keys[i]) {
			values[i] = e.Value
		} else {
			lacking = append(lacking, string(keys[i]))
		}
	}
	return values, lacking
}

// Keys yields the keys that have entries, whether those are current or not. The most read come first.
func (c *Cache) Keys() iter.Seq[string] {
	var byReads [maxReads + 1][]string
	for key, e := range c.entries.All() {
		rank := maxReads - min(e.reads.Load(), maxReads)
		byReads[rank] = append(byReads[rank], key)
	}
	return slices.Values(slices.Concat(byReads[:]...))
}

// Added counts the keys that have come in, and so shows whether Keys has changed.
func (c *Cache) Added() uint64 { return c.added.Load() }

// Status describes the cache.
func (c *Cache) Status() status.Cached {
	return status.Cached{
		Hits: c.hits.Load(), Misses: c.misses.Load(), Evictions: c.evictions.Load(),
		Keys: c.entries.EstimatedSize(), Bytes: int64(c.entries.WeightedSize()), MaxBytes: c.maxBytes, Leases: c.holder.Leases(),
	}
}

// Close stops serving, and tells the leaders if they can be reached at once.
func (c *Cache) Close() {
	c.stop()
	c.running.Wait()
	answered := make(chan struct{}, math.MaxInt32) // of no size, so it takes no memory
	calls := c.holder.Resign(caller.HandlerFunc(func(*caller.Results, error) { answered <- struct{}{} }))
	c.poke()
	for overdue := time.After(resignFor); calls > 0; calls-- {
		select {
		case <-answered:
		case <-overdue:
			return
		}
	}
}
