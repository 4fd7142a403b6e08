package walfs

import (
	"context"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/plugin/lease"
)

const upkeepEvery = time.Second

// holds keeps a deleted file's stream while it is open, here or in another process, as a local file
// system would. It is safe for concurrent use.
type holds struct {
	ctx      context.Context
	client   *client.Client
	database string

	mu sync.Mutex
	// open counts the readers of each stream, and claimed those of them that another process's owner must hear of.
	open, claimed map[string]int
	lease         *lease.Lease
	// garbage has the streams that the catalog has lost.
	garbage map[string]uint64
}

func newHolds(ctx context.Context, c *client.Client, database string) *holds {
	return &holds{
		ctx: ctx, client: c, database: database, lease: lease.New(c, database),
		open: map[string]int{}, claimed: map[string]int{}, garbage: map[string]uint64{},
	}
}

func count(counts map[string]int, id string, n int) {
	if counts[id] += n; counts[id] == 0 {
		delete(counts, id)
	}
}

// add must be matched by remove, even if it fails.
func (h *holds) add(id string, claim bool) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if count(h.open, id, 1); !claim {
		return nil
	}
	count(h.claimed, id, 1)
	return h.publish()
}

func (h *holds) remove(id string, claim bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if count(h.open, id, -1); claim {
		count(h.claimed, id, -1)
	}
}

func (h *holds) publish() error {
	if len(h.claimed) == 0 {
		h.lease.Release(h.ctx)
		return nil
	}
	return h.lease.Publish(h.ctx, math.MaxUint64, slices.Sorted(maps.Keys(h.claimed)))
}

// discard drops streams that no catalog lists, now or when their readers are done. What is left
// when this process ends goes to the next owner.
func (h *holds) discard(ids ...string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, id := range ids {
		h.garbage[id] = 0
	}
	h.collect()
}

// collect first brings this process's own claim up to date. What fails is tried again by tend.
func (h *holds) collect() {
	_ = h.publish()
	unused := maps.Clone(h.garbage)
	maps.DeleteFunc(unused, func(id string, _ uint64) bool { return h.open[id] > 0 })
	if len(unused) > 0 {
		for _, id := range lease.Collect(h.ctx, h.client, h.database, unused) {
			delete(h.garbage, id)
		}
	}
}

// tend renews the lease and collects.
func (h *holds) tend() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.collect()
}
