package repair

import (
	"errors"
	"sync"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

// maxFeedBytes bounds the batches that wait for a clone.
const maxFeedBytes = 64 << 20

var errFeedBehind = errors.New("the clone fell too far behind the writes")

// feed implements rocks.Feed. It begins before the checkpoint, so its first batches may be in the
// clone already. That does no harm: a batch only puts and deletes, and all later ones follow it again.
type feed struct {
	origin *mender

	mu      sync.Mutex
	batches []*store.Batch
	bytes   int
	err     error
}

func (f *feed) add(b *store.Batch) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.bytes += b.Size(); f.bytes > maxFeedBytes {
		f.batches, f.err = nil, errFeedBehind
	}
	if f.err == nil {
		f.batches = append(f.batches, b.Clone())
	}
}

func (f *feed) Drain(to store.Store) (bytes int, err error) {
	f.mu.Lock()
	batches, bytes, err := f.batches, f.bytes, f.err
	f.batches, f.bytes = nil, 0
	f.mu.Unlock()
	for i := 0; i < len(batches) && err == nil; i++ {
		err = to.Write(batches[i])
	}
	return bytes, err
}

func (f *feed) Close() { f.origin.feed.CompareAndSwap(f, nil) }
