package bench

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// driver keeps a workload's operations in flight.
type driver struct {
	ctx       context.Context
	client    *client.Client
	cfg       Config
	workload  workload
	noise     *Noise
	zipf      zipfian
	streams   []*client.Stream
	inserted  atomic.Int64
	following following
	// delays is nil unless the puts are watched.
	delays *Delays
	// issued and ended are counted only in a run of so many operations. The last calls stop.
	issued, ended atomic.Uint64
	stop          context.CancelFunc

	start    time.Time
	recorder *Recorder
	// idle holds the slots that have no operation. In a closed loop they come back only at the end.
	idle chan *slot
}

// slot carries one operation at a time. Its callbacks are made once, so that an operation allocates nothing.
type slot struct {
	*driver
	// stream is the one that it appends to next.
	stream  int
	rng     rand.PCG
	started time.Duration
	writes  int
	key     [keySize]byte
	batch   client.Batch
	// A watched put has a number, at the start of its value.
	number        uint64
	numberedValue []byte

	onDone   func(error)
	onValue  func([]byte, error)
	onOffset func(uint64, error)
	onBatch  func([]client.Result, error)
	onRead   func([]byte, error)
}

func newDriver(ctx context.Context, c *client.Client, cfg Config) *driver {
	w := workloads[cfg.Workload]
	if cfg.Watch {
		w.issue = (*slot).putWatched
	}
	cfg.Size, cfg.Keys = cmp.Or(cfg.Size, w.size), cmp.Or(cfg.Keys, w.keys)
	d := &driver{ctx: ctx, client: c, cfg: cfg, workload: w, idle: make(chan *slot, cfg.InFlight)}
	d.noise = NewNoise(max(cfg.Size, maxParetoSize))
	if w.preload {
		d.zipf = newZipfian(cfg.Keys)
	}
	if w.appends {
		d.streams = nameStreams(c, &cfg)
	}
	for id := range cfg.InFlight {
		d.idle <- d.newSlot(id)
	}
	return d
}

func (d *driver) newSlot(id int) *slot {
	s := &slot{driver: d, stream: id}
	s.rng.Seed(wire.Random(), uint64(id))
	s.onDone = s.finish
	s.onValue = func(_ []byte, err error) {
		if errors.Is(err, client.ErrNotFound) && d.workload.inserts {
			err = nil // its insert is still under way
		}
		s.finish(err)
	}
	s.onOffset = func(_ uint64, err error) { s.finish(err) }
	s.onBatch = func(_ []client.Result, err error) { s.finish(err) }
	s.onRead = s.writeBack
	return s
}

func (d *driver) now() time.Duration { return time.Since(d.start) }

// issue starts an operation whose latency counts from at.
func (s *slot) issue(at time.Duration) {
	if s.cfg.Ops > 0 && s.issued.Add(1) > s.cfg.Ops {
		s.idle <- s
		return
	}
	s.started, s.writes = at, 0
	if err := s.workload.issue(s); err != nil {
		// The client refused it, and would refuse the next.
		s.recorder.Record(at, at, s.writes, err)
		s.recorder.cutShort(at)
		s.stop()
		s.idle <- s
	}
}

func (s *slot) finish(err error) {
	if s.delays != nil && err == nil {
		s.delays.Acknowledged(s.number)
	}
	now := s.now()
	if s.record(s.started, now, s.writes, err) && s.cfg.Rate == 0 {
		s.issue(now)
	} else {
		s.idle <- s
	}
}

// record counts an operation that has ended, and reports whether there is time for more.
func (d *driver) record(start, end time.Duration, writes int, err error) (more bool) {
	more = d.recorder.Record(start, end, writes, err)
	if d.cfg.Ops > 0 && d.ended.Add(1) == d.cfg.Ops {
		d.stop()
	}
	return more
}

func (d *driver) run(ctx context.Context) Result {
	if d.workload.follows {
		defer d.following.start(d.ctx, d.streams)()
	}
	d.recorder, d.start = NewRecorder(&d.cfg), time.Now()
	ctx, d.stop = context.WithTimeout(ctx, d.cfg.Warmup+d.cfg.Duration)
	defer d.stop()
	var reporter sync.WaitGroup
	defer reporter.Wait()
	reporter.Go(func() { d.report(ctx) })

	switch {
	case d.workload.readsStreams:
		d.readStreams(ctx)
	case d.cfg.Rate > 0:
		d.pace(ctx)
	default:
		for range d.cfg.InFlight {
			(<-d.idle).issue(d.now())
		}
	}
	<-ctx.Done()
	d.recorder.cutShort(d.now())
	for range d.cfg.InFlight {
		<-d.idle
	}
	result := d.recorder.Result()
	result.Workload, result.Size, result.InFlight, result.Rate = d.cfg.Workload, d.cfg.Size, d.cfg.InFlight, d.cfg.Rate
	return result
}

// pace issues operations on a fixed schedule. Latency counts from when each was
// due, so a cluster that holds the schedule up is charged for it.
func (d *driver) pace(ctx context.Context) {
	var now time.Duration
	for n := 0.0; ; n++ {
		due := time.Duration(n / d.cfg.Rate * float64(time.Second))
		for due > now {
			if now = d.now(); ctx.Err() != nil {
				return
			}
			sleep(min(due-now, 10*time.Millisecond))
		}
		select {
		case s := <-d.idle:
			s.issue(due)
		case <-ctx.Done():
			return
		}
	}
}

func (d *driver) report(ctx context.Context) {
	if d.cfg.Progress == nil {
		return
	}
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	var last uint64
	for lastAt := d.now(); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		count, now := d.recorder.count(), d.now()
		d.cfg.Progress(now, float64(count-last)/(now-lastAt).Seconds())
		last, lastAt = count, now
	}
}

// preload writes every key or record of a workload that reads.
func (d *driver) preload(ctx context.Context) error {
	d.inserted.Store(int64(d.cfg.Keys))
	if !d.workload.preload || d.cfg.Loaded {
		return nil
	}
	var pending sync.WaitGroup
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	done := func(err error) {
		if err != nil {
			fail(err)
		}
		pending.Done()
	}
	s := d.newSlot(0)
	write := func(i int) error { return d.client.PutAsync(ctx, s.keyOf(i), s.value(), done) }
	if d.workload.readsStreams {
		write = func(i int) error {
			return d.streams[i%len(d.streams)].AppendAsync(ctx, s.value(), func(_ uint64, err error) { done(err) })
		}
	}
	for i := 0; i < max(d.cfg.Keys, len(d.streams)) && ctx.Err() == nil; i++ {
		pending.Add(1)
		if err := write(i); err != nil {
			done(err)
		}
	}
	pending.Wait()
	return context.Cause(ctx)
}

func (d *driver) cleanUp() (err error) {
	if d.cfg.Keep {
		return nil
	}
	for _, stream := range d.streams {
		if failure := stream.Delete(d.ctx); !errors.Is(failure, client.ErrNoStream) {
			err = errors.Join(err, failure)
		}
	}
	return err
}

// sleep uses the kernel's timer: Go's can be a millisecond late, which would count as latency.
func sleep(d time.Duration) {
	if d > 0 {
		spec := unix.NsecToTimespec(int64(d))
		_ = unix.Nanosleep(&spec, nil) // the caller looks at the clock again
	}
}
