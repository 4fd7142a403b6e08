package bench

import (
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
	"golang.org/x/sys/unix"
)

// Recorder tallies operations, for Run and for the programs that load other
// systems, so that all are measured alike. Times are since the start of the run.
type Recorder struct {
	mu sync.Mutex
	// The measured period is [from, to).
	from, to  time.Duration
	interval  time.Duration
	latencies *hdrhistogram.Histogram
	timeline  []uint64

	all, writes, errors uint64
	failedWrites        uint64
	firstError          error
	lastAck, pause      time.Duration
	cpuBefore           time.Duration
}

const longestLatency = time.Hour

// NewRecorder starts to measure the period that cfg describes.
func NewRecorder(cfg *Config) *Recorder {
	r := &Recorder{
		from: cfg.Warmup, to: cfg.Warmup + cfg.Duration, lastAck: cfg.Warmup, interval: cfg.Timeline,
		latencies: hdrhistogram.New(1, int64(longestLatency), 3),
	}
	if r.interval > 0 {
		r.timeline = make([]uint64, (cfg.Duration+r.interval-1)/r.interval)
	}
	r.cpuBefore = processCPU()
	return r
}

// Record notes an operation's end, and reports whether the run goes on.
func (r *Recorder) Record(start, end time.Duration, writes int, err error) (more bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil {
		r.failedWrites += uint64(min(writes, 1))
		if r.errors++; r.firstError == nil {
			r.firstError = err
		}
		return end < r.to
	}
	r.all++
	r.writes += uint64(writes)
	if end >= r.from && end < r.to {
		_ = r.latencies.RecordValue(int64(min(end-start, longestLatency))) // in range
		r.pause, r.lastAck = max(r.pause, end-r.lastAck), max(r.lastAck, end)
		if r.interval > 0 {
			r.timeline[(end-r.from)/r.interval]++
		}
	}
	return end < r.to
}

func (r *Recorder) count() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.all
}

// cutShort ends the measured period early.
func (r *Recorder) cutShort(at time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.to = min(r.to, max(at, r.from))
}

func microseconds(d time.Duration) float64 { return float64(d/100) / 10 }

// processCPU returns the CPU time that this process has used.
func processCPU() time.Duration {
	var usage unix.Rusage
	_ = unix.Getrusage(unix.RUSAGE_SELF, &usage) // it cannot fail
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// Result returns the tally.
func (r *Recorder) Result() Result {
	r.mu.Lock()
	defer r.mu.Unlock()
	at := func(percentile float64) float64 {
		return microseconds(time.Duration(r.latencies.ValueAtPercentile(percentile)))
	}
	result := Result{
		Seconds: (r.to - r.from).Seconds(), Ops: uint64(r.latencies.TotalCount()),
		P50: at(50), P99: at(99), P999: at(99.9), Max: at(100), LongestPause: microseconds(max(r.pause, r.to-r.lastAck)),
		Errors: r.errors, Acknowledged: r.writes, Timeline: r.timeline,
		AllOps: r.all, CPUSeconds: (processCPU() - r.cpuBefore).Seconds(),
	}
	if result.Seconds > 0 {
		result.OpsPerSec = float64(int64(float64(result.Ops) / result.Seconds))
	}
	if r.firstError != nil {
		result.FirstError, result.cause, result.failedWrites = r.firstError.Error(), r.firstError, r.failedWrites
	}
	return result
}
