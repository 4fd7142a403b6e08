package bench

import (
	"context"
	"encoding/binary"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// Watched is how a watcher fared beside a load of puts. It covers the whole run, warm-up included.
type Watched struct {
	// Share is the part of the acknowledged puts that it had when the load ended.
	Share float64 `json:"share_at_end"`
	// These are delays from a put's acknowledgement to its change. One that comes first counts as 0.
	P50 float64 `json:"p50_us"`
	P99 float64 `json:"p99_us"`
	Max float64 `json:"max_us"`
}

// Delays times a watcher against the acknowledgements, for Run and for the programs that load other
// systems. Each put's value starts with its number. It is safe for concurrent use.
type Delays struct {
	numbered, acknowledged, seen atomic.Uint64

	mu        sync.Mutex
	timed     map[uint64]time.Time
	histogram *hdrhistogram.Histogram
}

// timeEvery spares most puts the lock. It is odd, so that it falls in step with no batch.
const timeEvery = 17

// NewDelays returns Delays that have seen nothing.
func NewDelays() *Delays {
	return &Delays{timed: map[uint64]time.Time{}, histogram: hdrhistogram.New(1, int64(longestLatency), 3)}
}

// Number writes the next put's number to the start of its value, and returns it.
func (d *Delays) Number(value []byte) uint64 {
	n := d.numbered.Add(1)
	binary.BigEndian.PutUint64(value, n)
	return n
}

// Acknowledged notes that a put has succeeded.
func (d *Delays) Acknowledged(n uint64) {
	d.acknowledged.Add(1)
	d.arrive(n, false)
}

// Seen notes that the watcher has a value.
func (d *Delays) Seen(value []byte) {
	if len(value) >= serialSize {
		d.seen.Add(1)
		d.arrive(binary.BigEndian.Uint64(value), true)
	}
}

func (d *Delays) arrive(n uint64, change bool) {
	if n%timeEvery != 1 {
		return
	}
	now := time.Now()
	d.mu.Lock()
	defer d.mu.Unlock()
	first, second := d.timed[n]
	if !second {
		d.timed[n] = now
		return
	}
	if delete(d.timed, n); !change {
		first = now
	}
	_ = d.histogram.RecordValue(int64(min(now.Sub(first), longestLatency))) // in range
}

// Finish is called when the load has ended. It waits for the watcher to have every put, until ctx ends.
func (d *Delays) Finish(ctx context.Context) (*Watched, error) {
	puts := d.acknowledged.Load()
	share := float64(min(d.seen.Load(), puts)) / float64(max(puts, 1))
	for d.seen.Load() < puts {
		if !wait.For(ctx, time.Millisecond) {
			return nil, fmt.Errorf("the watcher has only %d of %d puts: %w", d.seen.Load(), puts, context.Cause(ctx))
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	at := func(percentile float64) float64 {
		return microseconds(time.Duration(d.histogram.ValueAtPercentile(percentile)))
	}
	return &Watched{Share: share, P50: at(50), P99: at(99), Max: at(100)}, nil
}

// catchUpWithin is how long a watcher has after the load.
const catchUpWithin = time.Minute

// watch starts a watcher of the benchmark's keys. finish stops it.
func (d *driver) watch(ctx context.Context) (finish func() (*Watched, error), _ error) {
	w, err := d.client.Watch(ctx, client.WatchOptions{Prefix: []byte(Prefix)})
	if err != nil {
		return nil, err
	}
	d.delays = NewDelays()
	watching, stop := context.WithCancelCause(d.ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() {
		defer w.Close()
		for {
			change, err := w.Next(watching)
			if err != nil {
				stop(err)
				return
			}
			d.delays.Seen(change.Value)
		}
	})
	return func() (*Watched, error) {
		defer watcher.Wait()
		defer stop(nil)
		patient, cancel := context.WithTimeout(watching, catchUpWithin)
		defer cancel()
		return d.delays.Finish(patient)
	}, nil
}

func (s *slot) putWatched() error {
	s.numberedValue = append(s.numberedValue[:0], s.value()...)
	s.writes, s.number = 1, s.delays.Number(s.numberedValue)
	return s.client.PutAsync(s.ctx, s.keyOf(s.below(s.cfg.Keys)), s.numberedValue, s.onDone)
}
