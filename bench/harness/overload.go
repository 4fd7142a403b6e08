package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/internal/front/bench"
)

// underStress is the share of its peak that a cluster must keep.
var underStress = goal{ratio: 0.8}

// withoutElection runs load, and judges whether the cluster kept its leader meanwhile.
func (c *cluster) withoutElection(work string, load func() error) error {
	before, err := c.terms()
	if err != nil {
		return err
	}
	if err := load(); err != nil {
		return err
	}
	after, err := c.terms()
	if err != nil {
		return err
	}
	c.lab.verdict(report.Verdict{Work: work, Result: fmt.Sprint(after-before, " new terms"), Target: "none", Status: report.Judge(after == before)})
	return nil
}

func overload(l *lab) error {
	const clients, factor, outstanding = 4, 10, 16384
	l.note("%d open-loop clients are together scheduled at %d times the rate of the closed loop just before. "+
		"Each has at most %d operations outstanding; the rest wait, and their latency counts from when they were due.", clients, factor, outstanding)
	c := l.cluster(cluster{durability: memory})
	var peak float64
	closed := c.trial("closed loop", mostInFlight, replicate16)
	measurePeak := closed.run
	closed.run = func(duration time.Duration) (report.Sample, error) {
		s, err := measurePeak(duration)
		peak = s.OpsPerSec
		return s, err
	}
	open := trial{name: "overloaded", durability: memory, driver: kernelUDP, run: func(duration time.Duration) (report.Sample, error) {
		g := c.bench(duration, outstanding, fmt.Sprintf("%s --rate %.0f", replicate16, peak*factor/clients))
		return l.observe(c.servers, duration, slices.Repeat([]generator{g}, clients)...)
	}}
	return c.withoutElection("elections when offered ten times the peak", func() error {
		medians, err := l.alternate(l.target, closed, open)
		if err != nil {
			return err
		}
		l.verdict(underStress.judge(l.found.Title, "the peak", medians[1], medians[0]))
		l.note("The replicas alone peaked at %s in the last overload.", report.MiB(c.servers.peak()))
		return nil
	})
}

const crowdSize = 1_000_000

// abandoned compares a cluster that a million clients have walked out on with one that none has.
func abandoned(half bool) func(*lab) error {
	return func(l *lab) error {
		l.note("Each of the clients has its own keys and session, and counts once its request has been logged and executed. " +
			"Meanwhile a live client keeps writing, and none of its writes may fail.")
		fresh, used := l.cluster(cluster{durability: memory}), l.cluster(cluster{durability: memory})
		return used.withoutElection("elections with "+l.found.Title, func() error {
			if err := used.abandon(half); err != nil {
				return err
			}
			return l.duel(underStress, "a cluster with none",
				used.trial("after the million", mostInFlight, replicate16), fresh.trial("a cluster with none", mostInFlight, replicate16))
		})
	}
}

// abandon sends the crowd, and judges the replicas' memory over its second half.
func (c *cluster) abandon(half bool) error {
	l := c.lab
	s, err := c.status()
	if err != nil {
		return err
	}
	var gone, resident float64
	crowd := generator{
		line: append([]string{l.tool("abandon"), "--cluster", c.file(), fmt.Sprint("--leader=", s.Leader), fmt.Sprint("--half-sent=", half)},
			warmedFor(0, time.Second, 512)...),
		parse: func(p *process) (bench.Result, error) {
			r, err := decode[bench.Result](p.stdout.String())
			if gone += float64(r.AllOps); err == nil && r.AllOps == 0 {
				err = errSilent
			}
			return r, err
		},
	}
	sizes := report.Series{Name: "memory"}
	for gone < crowdSize {
		if _, err := faultless(l.observe(c.servers, time.Second, crowd, c.bench(time.Second, 16, replicate16))); err != nil {
			return err
		}
		for _, p := range c.servers {
			resident = max(resident, p.peak())
		}
		sizes.Points = append(sizes.Points, report.Point{X: gone, Y: resident / (1 << 20)})
	}
	halfway := slices.IndexFunc(sizes.Points, func(p report.Point) bool { return p.X >= crowdSize/2 })
	l.judgeFlat("a replica's memory", "clients", sizes.Points[halfway], sizes.Points[len(sizes.Points)-1])
	l.verdict(report.Verdict{
		Work: "a replica's peak memory", Result: report.MiB(resident), Target: "under 300 MiB", Status: report.Judge(resident < 300<<20),
	})
	return nil
}
