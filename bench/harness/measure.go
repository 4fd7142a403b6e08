package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/internal/front/bench"
)

// mostInFlight is the limit for Eyewall and its peers alike.
const mostInFlight = 2048

var errSilent = errors.New("nothing was acknowledged in the time measured")

// pace is how often and how long a trial is run.
type pace struct {
	rounds   int
	duration time.Duration
}

// trial is one load on one system.
type trial struct {
	name, durability, driver string
	run                      func(duration time.Duration) (report.Sample, error)
}

func (t trial) figure() report.Figure {
	return report.Figure{Name: t.name, Durability: t.durability, Driver: t.driver}
}

// alternate runs the trials in turn, round after round, so that the machine's
// moods fall on all alike. It records their figures and returns the medians.
func (l *lab) alternate(p pace, trials ...trial) ([]report.Sample, error) {
	first := len(l.found.Figures)
	for _, t := range trials {
		l.found.Figures = append(l.found.Figures, t.figure())
	}
	medians := make([]report.Sample, len(trials))
	for range p.rounds {
		for i, t := range trials {
			sample, err := t.run(p.duration)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", t.name, err)
			}
			figure := &l.found.Figures[first+i]
			figure.Add(sample)
			medians[i] = figure.Median
		}
	}
	return medians, nil
}

// best tries each of a peer's settings, tries the two best again, and returns the winner.
func (l *lab) best(g goal, candidates ...trial) (trial, error) {
	named := slices.DeleteFunc(slices.Clone(candidates), func(t trial) bool { return !strings.Contains(t.name, l.peerSetting) })
	switch {
	case len(named) == 0:
		return trial{}, fmt.Errorf("no setting's name contains %q; one is %q", l.peerSetting, candidates[0].name)
	case len(named) == 1:
		return named[0], nil
	}
	type entrant struct {
		trial
		report.Figure
	}
	var field []*entrant
	for _, t := range named {
		field = append(field, &entrant{t, t.figure()})
	}
	var failures error
	var winner, second *entrant
	heat := func(entrants ...*entrant) {
		winner, second = nil, nil
		for _, e := range entrants {
			sample, err := e.run(l.target.duration / 3)
			if err != nil {
				failures = errors.Join(failures, err)
				l.note("The setting %q failed: %v", e.name, err)
				continue
			}
			switch e.Add(sample); {
			case winner == nil || g.better(e.Median, winner.Median):
				winner, second = e, winner
			case second == nil || g.better(e.Median, second.Median):
				second = e
			}
		}
	}
	if heat(field...); second != nil && l.ctx.Err() == nil {
		heat(winner, second)
	}
	for _, e := range field {
		l.found.Tried = append(l.found.Tried, e.Figure)
	}
	if winner == nil {
		return trial{}, failures
	}
	return winner.trial, nil
}

// goal bounds the ratio of Eyewall's throughput, or its median latency, to another's. A ratio of 0 sets no bound.
type goal struct {
	latency bool
	ratio   float64
}

func (g goal) better(a, b report.Sample) bool {
	if g.latency {
		return a.P50 < b.P50
	}
	return a.OpsPerSec > b.OpsPerSec
}

func (g goal) judge(work, against string, ours, theirs report.Sample) report.Verdict {
	if g.latency {
		return atMost(g.ratio).judge(work, against, " µs", ours.P50, theirs.P50)
	}
	return atLeast(g.ratio).judge(work, against, "/s", ours.OpsPerSec, theirs.OpsPerSec)
}

// bound is a target for a ratio. The zero bound is no target.
type bound struct {
	ratio float64
	upper bool
}

func atLeast(ratio float64) bound { return bound{ratio, false} }
func atMost(ratio float64) bound  { return bound{ratio, true} }

// judge compares two quantities. theirs is 0 if the peer was left out.
func (b bound) judge(work, against, unit string, ours, theirs float64) report.Verdict {
	v := report.Verdict{Work: work, Ours: report.Number(ours) + unit, Status: report.Measured}
	if theirs == 0 {
		return v
	}
	v.Against, v.Result = against+", "+report.Number(theirs)+unit, report.Number(ours/theirs)+"x"
	switch {
	case b.ratio == 0:
	case b.upper:
		v.Target, v.Status = fmt.Sprintf("at most %gx", b.ratio), report.Judge(ours <= b.ratio*theirs)
	default:
		v.Target, v.Status = fmt.Sprintf("at least %gx", b.ratio), report.Judge(ours >= b.ratio*theirs)
	}
	return v
}

// match is a row of the table: Eyewall's trial and a peer's.
type match struct {
	goal
	// work is empty for a match that is run only because the next one needs it.
	work, against string
	ours, theirs  trial
}

// play alternates all of Eyewall's trials with all of the peer's, and judges each match. It returns Eyewall's medians.
func (l *lab) play(p pace, matches ...match) ([]report.Sample, error) {
	var ours, theirs []trial
	for _, m := range matches {
		if ours = append(ours, m.ours); !l.noPeers {
			theirs = append(theirs, m.theirs)
		}
	}
	medians, err := l.alternate(p, slices.Concat(ours, theirs)...)
	if err != nil {
		return nil, err
	}
	for i, m := range matches {
		var peer report.Sample
		if !l.noPeers {
			peer = medians[len(ours)+i]
		}
		if m.work != "" {
			l.verdict(m.judge(m.work, m.against, medians[i], peer))
		}
	}
	return medians[:len(ours)], nil
}

// duel alternates two trials and judges them.
func (l *lab) duel(g goal, against string, ours, theirs trial) error {
	medians, err := l.alternate(l.target, ours, theirs)
	if err == nil {
		l.verdict(g.judge(l.found.Title, against, medians[0], medians[1]))
	}
	return err
}

// generator is a program that makes load and reports it.
type generator struct {
	env, line []string
	// parse is nil for a program that prints a bench.Result.
	parse func(*process) (bench.Result, error)
	// profile, if set, is given the process once it has started. finish is called when the run is over.
	profile func(*process) (finish func(), err error)
}

// loadFlags are those that every generator but db_bench takes.
func loadFlags(duration time.Duration, inFlight int) []string {
	return warmedFor(min(duration/4, 250*time.Millisecond), duration, inFlight)
}

// peerFlags warm up for longer, because a peer's processes are new in every run.
func peerFlags(duration time.Duration, inFlight int) []string {
	return warmedFor(min(duration, 500*time.Millisecond), duration, inFlight)
}

func warmedFor(warmup, duration time.Duration, inFlight int) []string {
	return []string{"--duration", duration.String(), "--warmup", warmup.String(), "--in-flight", strconv.Itoa(inFlight)}
}

// observe runs generators at once, and measures them together with the servers.
func (l *lab) observe(servers group, duration time.Duration, generators ...generator) (report.Sample, error) {
	ctx, cancel := context.WithTimeout(l.ctx, duration+2*patience)
	defer cancel()
	if err := errors.Join(servers.alive(), servers.resetPeak()); err != nil {
		return report.Sample{}, err
	}
	before := servers.cpu()
	var clients group
	defer func() { clients.stop() }()
	for _, g := range generators {
		p, err := spawn(ctx, g.env, g.line...)
		if err != nil {
			return report.Sample{}, err
		}
		clients = append(clients, p)
		if g.profile != nil {
			finish, err := g.profile(p)
			if err != nil {
				return report.Sample{}, err
			}
			defer finish()
		}
	}
	results := make([]bench.Result, len(clients))
	for i, p := range clients {
		err := p.wait()
		if parse := generators[i].parse; err == nil && parse != nil {
			results[i], err = parse(p)
		} else if err == nil {
			results[i], err = decode[bench.Result](p.stdout.String())
		}
		if err != nil {
			return report.Sample{}, errors.Join(servers.alive(), err)
		}
	}
	l.watched = results[0].Watched
	servers.settle(ctx, duration)
	if err := servers.alive(); err != nil {
		return report.Sample{}, err
	}
	s, err := combine(results, servers.cpu()-before, servers.peak()+clients.peak())
	s.ServerPeak = servers.highestPeak()
	return s, err
}

// combine sums clients' rates and takes the worst of their latencies.
func combine(results []bench.Result, serverCPU time.Duration, peak float64) (report.Sample, error) {
	s, cpu := report.Sample{PeakBytes: peak}, serverCPU.Seconds()
	for _, r := range results {
		s.OpsPerSec, s.Ops, s.Errors, cpu = s.OpsPerSec+r.OpsPerSec, s.Ops+r.AllOps, s.Errors+r.Errors, cpu+r.CPUSeconds
		s.P50, s.P99, s.P999 = max(s.P50, r.P50), max(s.P99, r.P99), max(s.P999, r.P999)
	}
	if s.OpsPerSec == 0 {
		return s, fmt.Errorf("%w, and %d operations failed %s", errSilent, s.Errors, results[0].FirstError)
	}
	s.CPUPerOp = cpu * 1e6 / float64(s.Ops)
	return s, nil
}
