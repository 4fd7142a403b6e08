// Package bench generates load on a cluster and measures it. Operations are issued from the client's
// callbacks or, at a fixed rate, from one pacing goroutine. Only acknowledged operations count, and
// only keys and streams under Prefix are touched.
package bench

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// Config describes a run.
type Config struct {
	Workload string
	// Operations that end during Warmup are not measured.
	Duration, Warmup time.Duration
	// Ops, unless 0, ends the run early, after that many operations.
	Ops uint64
	// InFlight is the number of operations outstanding or, with a Rate, the most.
	InFlight int
	// Rate, in operations a second, makes the loop open.
	Rate float64
	// Size is the bytes of a value, record or payload; 0 is the workload's own.
	Size int
	// Keys is the size of the key space, or the records to read; 0 is the workload's own.
	Keys int
	// Loaded says that an earlier run wrote the keys that the workload reads.
	Loaded bool
	// Batch is the keys in a batch. Width, unless 0, is how many logs they lie on.
	Batch, Width int
	// Streams is how many streams take the records; 0 is one for each log.
	Streams int
	// Keep leaves the streams, under names that every such run uses.
	Keep bool
	// Watch has a watcher follow the puts of the put workload.
	Watch bool
	// Logs is the cluster's number of logs.
	Logs int
	// Timeline, unless 0, is the interval at which acknowledgements are counted.
	Timeline time.Duration
	// Progress, if set, is called about once a second.
	Progress func(elapsed time.Duration, opsPerSec float64)
}

const (
	// MaxInFlight bounds Config.InFlight.
	MaxInFlight = 1 << 20
	maxTimeline = 1 << 20
	maxStreams  = 100_000
)

// Check reports what is wrong with the Config.
func (c *Config) Check() error {
	w, known := workloads[c.Workload]
	switch {
	case !known:
		return fmt.Errorf("there is no workload %q; choose from %v", c.Workload, Workloads())
	case c.Duration <= 0 || c.Warmup < 0:
		return errors.New("the duration must be above zero, and the warm-up not below")
	case c.InFlight < 1 || c.InFlight > MaxInFlight:
		return fmt.Errorf("the number in flight is %d, but must be from 1 to %d", c.InFlight, MaxInFlight)
	case !(c.Rate >= 0):
		return errors.New("the rate must not be negative")
	case c.Size < 0 || c.Size > wire.MaxValue:
		return fmt.Errorf("the size is %d, but must be from 1 to the limit of %d bytes", c.Size, wire.MaxValue)
	case c.Keys < 0 || c.Keys > maxKeys:
		return fmt.Errorf("the number of keys is %d, but must be from 1 to %d", c.Keys, maxKeys)
	case c.Batch < 1 || c.Batch > maxBatch:
		return fmt.Errorf("the batch is %d keys, but must be from 1 to %d", c.Batch, maxBatch)
	case c.Width < 0 || c.Width > min(c.Batch, c.Logs):
		return fmt.Errorf("the width is %d, but a batch of %d keys on %d logs can span at most %d", c.Width, c.Batch, c.Logs, min(c.Batch, c.Logs))
	case c.Streams < 0 || c.Streams > maxStreams:
		return fmt.Errorf("the number of streams is %d, but must be from 1 to %d", c.Streams, maxStreams)
	case w.follows && c.Size > 0 && c.Size < serialSize:
		return fmt.Errorf("the size is %d, but a followed record needs at least %d bytes", c.Size, serialSize)
	case c.Watch && (c.Workload != "put" || c.Size > 0 && c.Size < serialSize):
		return fmt.Errorf("only the put workload can be watched, with values of at least %d bytes", serialSize)
	case w.readsStreams && c.Rate > 0:
		return errors.New("streams are read as fast as they come, so there can be no rate")
	case w.follows && c.Keep:
		return errors.New("followed streams must be new, so they cannot be kept")
	case c.Timeline < 0 || c.Timeline > 0 && c.Duration/c.Timeline > maxTimeline:
		return fmt.Errorf("a timeline has at most %d intervals", maxTimeline)
	}
	return nil
}

// Result is what a run measured. It counts only acknowledged operations.
type Result struct {
	Workload  string  `json:"workload"`
	Size      int     `json:"size"`
	InFlight  int     `json:"in_flight"`
	Rate      float64 `json:"rate,omitempty"`
	Seconds   float64 `json:"seconds"`
	Ops       uint64  `json:"ops"`
	OpsPerSec float64 `json:"ops_per_sec"`
	P50       float64 `json:"p50_us"`
	P99       float64 `json:"p99_us"`
	P999      float64 `json:"p999_us"`
	Max       float64 `json:"max_us"`
	// LongestPause is the longest time with no acknowledgement.
	LongestPause float64 `json:"longest_pause_us"`
	Errors       uint64  `json:"errors"`
	FirstError   string  `json:"first_error,omitempty"`
	// Acknowledged counts the writes acknowledged, warm-up included, and Executed is
	// the fewest that a replica executed meanwhile. Other clients may add to that.
	Acknowledged uint64 `json:"writes_acknowledged"`
	Executed     uint64 `json:"writes_executed"`
	// AllOps and CPUSeconds, which is this process's, cover the whole run, warm-up included.
	AllOps     uint64  `json:"all_ops"`
	CPUSeconds float64 `json:"cpu_seconds"`
	// Timeline is the operations acknowledged in each interval.
	Timeline []uint64 `json:"timeline,omitempty"`
	Watched  *Watched `json:"watcher,omitempty"`

	// cause is the error behind FirstError, and failedWrites counts the Errors that were writes.
	cause        error
	failedWrites uint64
}

// Failure returns an error if every operation failed or every write did, so that the figures mean nothing.
func (r *Result) Failure() error {
	switch {
	case r.Errors > 0 && r.AllOps == 0:
		return fmt.Errorf("every operation failed: %w", r.cause)
	case r.failedWrites > 0 && r.Acknowledged == 0:
		return fmt.Errorf("every write failed: %w", r.cause)
	}
	return nil
}

// Run loads the cluster. If ctx ends first, it reports what it has measured.
func Run(ctx context.Context, c *client.Client, cfg Config) (Result, error) {
	if err := cfg.Check(); err != nil {
		return Result{}, err
	}
	// Operations under way are allowed to finish, or the count of executed writes could not be checked.
	d := newDriver(context.WithoutCancel(ctx), c, cfg)
	if err := d.preload(ctx); err != nil {
		return Result{}, fmt.Errorf("loading the keys: %w", err)
	}
	if err := d.fillCache(ctx); err != nil {
		return Result{}, fmt.Errorf("filling the cache: %w", err)
	}
	before, err := inhouse.Extras(c).Counts(ctx, c.Reading(client.Linearizable))
	if err != nil {
		return Result{}, err
	}
	finishWatch := func() (*Watched, error) { return nil, nil }
	if cfg.Watch {
		if finishWatch, err = d.watch(ctx); err != nil {
			return Result{}, fmt.Errorf("watching: %w", err)
		}
	}
	result := d.run(ctx)
	if result.Watched, err = finishWatch(); err != nil {
		return result, err
	}
	if result.Executed, err = executedSince(d.ctx, c, before); err != nil {
		return result, fmt.Errorf("checking the count against the replicas: %w", err)
	}
	if result.Executed < result.Acknowledged {
		return result, fmt.Errorf("%d writes were acknowledged, but a replica executed only %d", result.Acknowledged, result.Executed)
	}
	return result, d.cleanUp()
}

// executedSince returns the fewest writes that any replica has executed since before. If a replica is
// down or behind, another answers in its place.
func executedSince(ctx context.Context, c *client.Client, before wire.Counts) (fewest uint64, err error) {
	for i, m := range c.Members() {
		now, err := inhouse.Extras(c).Counts(ctx, c.Reading(client.Causal).Prefer(m.ID))
		if err != nil {
			return 0, err
		}
		n := now.Replicates - before.Replicates + now.Puts - before.Puts + now.Appends - before.Appends
		if i == 0 || n < fewest {
			fewest = n
		}
	}
	return fewest, nil
}
