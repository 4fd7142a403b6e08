package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/bench"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const (
	pauseTarget    = 200.0 // ms
	storedValue    = 4000
	writersPerSide = 8
	// Writers run for this long before a split, and after it.
	splitMargin = 300 * time.Millisecond
)

// splitPause fills one shard and splits it again and again. Each split takes a hundredth, so that the
// shard keeps its size, except the last, which halves it.
func splitPause(megabytes uint) func(*lab, string) error {
	return func(l *lab, durability string) error {
		keys := max(int(megabytes)*1e6/storedValue, 200*l.target.rounds)
		c := l.cluster(cluster{durability: durability})
		if err := c.start(); err != nil {
			return err
		}
		fill := c.bench(time.Second, 1, fmt.Sprint("--workload get --size ", storedValue, " --keys ", keys)) // it writes the keys first
		if _, err := faultless(l.observe(c.servers, longestLoad, fill)); err != nil {
			return err
		}
		db, err := c.connect()
		if err != nil {
			return err
		}
		defer db.Close()
		var median, worst, calm float64
		for round, end := 1, keys; round <= l.target.rounds; round++ {
			boundary := end - end/100
			if round == l.target.rounds {
				boundary = end / 2
			}
			start := time.Now()
			longest, err := l.longestPut(db, boundary, end, func() error { return c.split(boundary) })
			if err != nil {
				return err
			}
			took := time.Since(start) - 2*splitMargin
			without, err := l.longestPut(db, boundary, end, func() error { wait.For(l.ctx, took); return nil })
			if err != nil {
				return err
			}
			median = l.found.Read(fmt.Sprintf("ms of the longest put in a split of %d MB", megabytes), ms(longest))
			calm = l.found.Read(fmt.Sprintf("ms of the longest put in as long a time with no split, %d MB", megabytes), ms(without))
			worst, end = max(worst, ms(longest)), boundary
		}
		l.verdict(report.Verdict{
			Work: fmt.Sprintf("the longest put in a split of %d MB, %s mode", megabytes, durability), Ours: report.Number(median) + " ms",
			Against: fmt.Sprintf("with no split, %s ms", report.Number(calm)), Result: fmt.Sprintf("%s ms in the worst split", report.Number(worst)),
			Target: fmt.Sprintf("under %g ms", pauseTarget), Status: report.Judge(worst < pauseTarget),
		})
		return c.servers.alive()
	}
}

// longestPut has writers on both sides of a boundary add small keys among the stored ones, each one
// after another, and returns the longest that a put took around an event.
func (l *lab) longestPut(db *client.Client, boundary, end int, event func() error) (time.Duration, error) {
	var (
		stopped  atomic.Bool
		writers  sync.WaitGroup
		longest  [2 * writersPerSide]time.Duration
		failures [2 * writersPerSide]error
	)
	for i := range longest {
		from, to := 0, boundary
		if i >= writersPerSide {
			from, to = boundary, end
		}
		writers.Go(func() {
			for value := make([]byte, 100); !stopped.Load() && failures[i] == nil; {
				began := time.Now()
				failures[i] = db.Put(l.ctx, append(bench.Key(from+rand.IntN(to-from)), '+'), value)
				longest[i] = max(longest[i], time.Since(began))
			}
		})
	}
	wait.For(l.ctx, splitMargin)
	err := event()
	wait.For(l.ctx, splitMargin)
	stopped.Store(true)
	writers.Wait()
	return slices.Max(longest[:]), errors.Join(err, errors.Join(failures[:]...))
}
