package main

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const recordSize = 1024

// stage is a point in a long run of appends at which the bytes written are counted.
type stage struct {
	row string
	mb  float64
	// written is the median so far.
	written float64
}

func bytesWritten(l *lab) error {
	l.note("1 KiB records go to one stream on each log, in disk mode. The count is the kernel's, for the replica that wrote most, " +
		"from the first append until it has been flushed and has stopped writing.")
	stages := []*stage{{row: "written-early", mb: float64(l.volumeMB) / 10}}
	if l.wants("written-late") {
		stages = append(stages, &stage{row: "written-late", mb: float64(l.volumeMB)})
	}
	c := l.cluster(cluster{durability: disk})
	var trials []trial
	var atStart []float64
	var records uint64
	for i, s := range stages {
		t := c.trial(fmt.Sprintf("append 1 KiB up to %g MB", s.mb), mostInFlight, "")
		t.run = func(time.Duration) (sample report.Sample, err error) {
			if i == 0 {
				c.stop()
				if err := c.start(); err != nil {
					return sample, err
				}
				if atStart, err = c.servers.written(); err != nil {
					return sample, err
				}
				records = 0
			}
			more := max(uint64(s.mb*1e6/recordSize)-records, 1)
			if sample, _, err = c.load(longestLoad, fmt.Sprint(append1K, " --keep --warmup 0s --ops ", more)); err != nil {
				return sample, err
			}
			records += sample.Ops
			now, err := c.flushed()
			var most float64
			for r := range now {
				most = max(most, now[r]-atStart[r])
			}
			s.written = l.found.Read(fmt.Sprintf("MB written after %g MB", s.mb), most/1e6)
			return sample, err
		}
		trials = append(trials, t)
	}
	var held, left float64
	if last := trials[len(trials)-1]; l.wants("trim") {
		l.note("Then every record is trimmed, and nothing else is asked of the cluster. The fullest replica's files, "+
			"less its flashlog, are measured until nine tenths have gone, for at most %v.", trimPatience)
		trials[len(trials)-1].run = func(duration time.Duration) (report.Sample, error) {
			sample, err := last.run(duration)
			if err != nil {
				return sample, err
			}
			before, after, err := c.trimAll()
			held, left = l.found.Read("MB held before the trim", before/1e6), l.found.Read("MB held after the trim", after/1e6)
			return sample, err
		}
	}
	medians, err := l.alternate(l.long, trials...)
	if err != nil {
		return err
	}
	for _, s := range stages {
		if l.wants(s.row) {
			l.verdict(atMost(2.3).judge(fmt.Sprintf("bytes that a replica writes, after %g MB", s.mb), "appended", " MB", s.written, s.mb))
		}
	}
	if l.wants("trim") {
		l.verdict(atMost(trimmedShare).judge("a replica's disk space after a trim", "before it", " MB", left, held))
	}
	last, work := medians[len(medians)-1], fmt.Sprintf("appending %g MB of 1 KiB records, disk mode", stages[len(stages)-1].mb)
	l.verdict(bound{}.judge(work, "", "/s", last.OpsPerSec, 0))
	c.judgeMemory(work, last.ServerPeak)
	return nil
}

// flushed flushes the replicas, and returns what each has written once a second adds next to nothing.
func (c *cluster) flushed() (written []float64, err error) {
	const nextToNothing = 256 << 10
	if _, err := c.command("flush"); err != nil {
		return nil, err
	}
	deadline, previous := time.Now().Add(longestLoad), 0.0
	for written, err = c.servers.written(); err == nil; written, err = c.servers.written() {
		var sum float64
		for _, bytes := range written {
			sum += bytes
		}
		switch {
		case previous > 0 && sum-previous < nextToNothing:
			return written, nil
		case sum == 0:
			return nil, errors.New("the kernel counted no bytes written; --dir must be on a disk")
		case time.Now().After(deadline):
			return nil, fmt.Errorf("the replicas were still writing after %v", longestLoad)
		case !wait.For(c.lab.ctx, time.Second):
			return nil, c.lab.ctx.Err()
		}
		previous = sum
	}
	return nil, err
}

const (
	trimmedShare = 0.1
	trimPatience = 20 * time.Second
)

// trimAll returns the bytes that the fullest replica held before and after.
func (c *cluster) trimAll() (before, after float64, err error) {
	list, err := c.streams()
	if err != nil {
		return 0, 0, err
	}
	if before, err = c.stored(); err != nil {
		return 0, 0, err
	}
	for _, stream := range list {
		if _, err := c.command("log", "trim", stream.Name, "--before", fmt.Sprint(stream.Next)); err != nil {
			return 0, 0, err
		}
	}
	for deadline := time.Now().Add(trimPatience); wait.For(c.lab.ctx, 250*time.Millisecond); {
		if after, err = c.stored(); err != nil || after <= trimmedShare*before || time.Now().After(deadline) {
			break
		}
	}
	return before, after, cmp.Or(err, c.lab.ctx.Err(), c.servers.alive())
}

func largeStore(l *lab) error {
	budget := int64(l.budgetMiB) << 20
	l.note("RocksDB's budget is %s. Values of 1 KiB are written once in key order, and then read or replaced at random. "+
		"The stores' files are dropped from the kernel's cache before each run, but that cache has no limit.", report.MiB(float64(budget)))
	var gets, puts []trial
	var large *cluster
	for _, times := range []float64{10, 0.25} {
		c := l.cluster(cluster{durability: disk, budget: budget})
		large = cmp.Or(large, c)
		keys := fmt.Sprintf(" --size %d --keys %.0f", recordSize, times*float64(budget)/recordSize)
		if err := c.start(); err != nil {
			return err
		}
		fill := c.bench(time.Second, 1, "--workload get"+keys) // it writes the keys first
		if _, err := faultless(l.observe(c.servers, longestLoad, fill)); err != nil {
			return err
		}
		if _, err := c.flushed(); err != nil {
			return err
		}
		gets = append(gets, c.uncached(c.trial(fmt.Sprintf("get, %g times the budget", times), mostInFlight, "--workload get --loaded"+keys)))
		puts = append(puts, c.uncached(c.trial(fmt.Sprintf("put, %g times the budget", times), mostInFlight, "--workload put"+keys)))
	}
	for _, load := range []struct {
		name   string
		trials []trial
	}{{"get", gets}, {"put", puts}} {
		if !l.wants("large-" + load.name) {
			continue
		}
		medians, err := l.alternate(l.stream, load.trials...)
		if err != nil {
			return err
		}
		work := load.name + " 1 KiB in " + l.found.Title
		l.verdict(goal{}.judge(work, "a quarter of the budget", medians[0], medians[1]))
		large.judgeMemory(work, medians[0].ServerPeak)
	}
	return nil
}

// judgeMemory holds a replica to what docs/operations.md tells operators to allow.
func (c *cluster) judgeMemory(work string, peak float64) {
	const besides = 100 << 20
	defaults := config.DefaultTuning()
	allowed := defaults.ArenaBytes + cmp.Or(c.budget, defaults.RocksDBBytes) + besides
	c.lab.verdict(atMost(1).judge("a replica's peak memory, "+work, "its budgets", " MiB", peak/(1<<20), float64(allowed>>20)))
}
