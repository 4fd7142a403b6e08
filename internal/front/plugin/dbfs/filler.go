package dbfs

import (
	"context"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// fillAfter leaves the network to an open's own reads at first, and spares a short command the download.
const fillAfter = time.Second

// filler fills the cache behind the reads, one open table at a time.
type filler struct {
	mu      sync.Mutex
	waiting map[*Table]bool
	wake    chan struct{}
}

func newFiller() *filler { return &filler{waiting: map[*Table]bool{}, wake: make(chan struct{}, 1)} }

func (f *filler) add(t *Table) {
	if _, missing := t.Cache.NextMissing(0, t.file.Size); !missing {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.waiting[t] = true
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

func (f *filler) remove(t *Table) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.waiting, t)
}

func (f *filler) next() *Table {
	f.mu.Lock()
	defer f.mu.Unlock()
	for t := range f.waiting {
		return t
	}
	return nil
}

func (f *filler) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-f.wake:
		}
		for pause := true; ; {
			if pause && !wait.For(ctx, fillAfter) {
				return
			}
			t := f.next()
			if t == nil {
				break
			}
			if pause = t.fill(); !pause {
				f.remove(t)
			}
		}
	}
}
