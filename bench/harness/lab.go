package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/internal/front/bench"
)

// longestExperiment ends one that has hung, so that the others still run.
const longestExperiment = 2 * time.Hour

// lab is what experiments work with.
type lab struct {
	options
	// tools holds the peers' programs; disk and tmpfs are scratch folders.
	tools, disk, tmpfs string
	// profiled holds the loads that have a profile.
	profiled   map[string]bool
	portBlocks int

	// These belong to the experiment that is running.
	ctx context.Context
	// asked holds the rows that were named, and is empty if all are wanted.
	asked    []string
	found    *report.Experiment
	clusters []*cluster
	// watched is from the last run, if that had a watcher.
	watched *bench.Watched
}

func (l *lab) tool(name string) string { return filepath.Join(l.tools, name) }

// ports returns the first of 700 ports that have not been used lately. They lie below the ephemeral ones.
func (l *lab) ports() int {
	l.portBlocks++
	return 10000 + 700*(l.portBlocks%30)
}

// wants reports whether one of the running experiment's rows is to be measured.
func (l *lab) wants(row string) bool { return len(l.asked) == 0 || slices.Contains(l.asked, row) }

func (l *lab) note(format string, args ...any) {
	l.found.Notes = append(l.found.Notes, fmt.Sprintf(format, args...))
}

func (l *lab) verdict(v report.Verdict) { l.found.Verdicts = append(l.found.Verdicts, v) }
func (l *lab) plot(p report.Plot)       { l.found.Plots = append(l.found.Plots, p) }

func (l *lab) stopClusters() {
	for _, c := range l.clusters {
		c.stop()
	}
}

func (l *lab) perform(ctx context.Context, e experiment) *report.Experiment {
	ctx, cancel := context.WithTimeout(ctx, longestExperiment)
	defer cancel()
	l.ctx, l.found, l.clusters = ctx, &report.Experiment{Name: e.name, Title: e.title}, nil
	l.asked = e.asked(l.only)
	defer l.stopClusters()
	start := time.Now()
	err := ctx.Err()
	if err == nil {
		err = e.run(l)
	}
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx) // the rest is its consequence
	}
	if err != nil {
		l.found.Failure = err.Error()
	}
	l.found.Seconds = time.Since(start).Seconds()
	return l.found
}

// remove also waits for the file system, whose freeing of the blocks would slow the next run's syncs.
func remove(path string) {
	err := os.RemoveAll(path)
	if err == nil {
		var parent *os.File
		if parent, err = os.Open(filepath.Dir(path)); err == nil {
			defer parent.Close()
			err = parent.Sync()
		}
	}
	if err != nil {
		log.Print(err)
	}
}
