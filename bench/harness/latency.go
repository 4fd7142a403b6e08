package main

import (
	"fmt"
	"strconv"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/internal/front/bench"
)

func againstFloor(durability string, ratio float64) func(*lab) error {
	return func(l *lab) error {
		l.note("Eyewall replicates 16 bytes. The floor is four processes that only pass the same messages over blocking UDP sockets, " +
			"and in disk mode write one synced block each. Its leader sends to both followers, and waits for one.")
		floor := trial{name: "the floor, 1 in flight", durability: durability, driver: kernelUDP, run: func(duration time.Duration) (report.Sample, error) {
			line := []string{l.tool("floor"), strconv.Itoa(l.ports()), fmt.Sprint(min(duration, 250*time.Millisecond).Milliseconds()), fmt.Sprint(duration.Milliseconds())}
			if durability == disk {
				line = append(line, l.disk)
			}
			return l.observe(nil, duration, generator{line: line})
		}}
		// An idle cluster's ticks would slow the floor.
		c := l.cluster(cluster{durability: durability})
		_, err := l.play(l.target, match{
			goal: goal{latency: true, ratio: ratio}, work: l.found.Title, against: "the floor with two followers",
			ours: c.afresh(c.trial("Eyewall", 1, replicate16)), theirs: floor,
		})
		return err
	}
}

// longPuts compares each run with itself, and judges the medians of those ratios.
func longPuts(l *lab) error {
	const intervals = 30
	length, interval := l.long.duration, l.long.duration/intervals
	l.note("Each run puts random keys out of a million into an empty cluster for %v.", length)
	c := l.cluster(cluster{durability: disk})
	var opening, kept, tail, pause float64
	t := c.trial("put 8+8 B", mostInFlight, "")
	t.run = func(time.Duration) (report.Sample, error) {
		s, r, err := c.load(length, fmt.Sprint(put8, " --timeline ", interval))
		if err != nil {
			return s, err
		}
		if len(r.Timeline) == 0 || r.Timeline[0] == 0 {
			return s, fmt.Errorf("nothing was acknowledged in the first %v", interval)
		}
		rate := float64(r.Timeline[0]) / interval.Seconds()
		opening, kept = l.found.Read("opening rate", rate), l.found.Read("whole rate over opening rate", s.OpsPerSec/rate)
		tail, pause = l.found.Read("p99.9 over median", s.P999/s.P50), l.found.Read("longest pause, µs", r.LongestPause)
		return s, nil
	}
	medians, err := l.alternate(l.long, c.afresh(t))
	if err != nil {
		return err
	}
	m, work := medians[0], fmt.Sprintf("put 8+8 B for %g s, disk mode", length.Seconds())
	l.verdict(atLeast(0.85).judgePaired(work, fmt.Sprintf("its first %.3g s", interval.Seconds()), "/s", m.OpsPerSec, opening, kept))
	l.verdict(atMost(8).judgePaired("p99.9 of "+work, "its median", " µs", m.P999, m.P50, tail))
	l.verdict(bound{}.judge("longest pause of "+work, "", " µs", pause, 0))
	c.judgeMemory(work, m.ServerPeak)
	return nil
}

// judgePaired judges the median of the runs' own ratios, and shows the two quantities' medians beside it.
func (b bound) judgePaired(work, against, unit string, ours, theirs, ratio float64) report.Verdict {
	v, judged := b.judge(work, against, unit, ours, theirs), b.judge(work, against, unit, ratio, 1)
	v.Result, v.Status = judged.Result, judged.Status
	return v
}

// load runs one "eyewall bench" at full load, and returns all that it reported.
func (c *cluster) load(duration time.Duration, flags string) (s report.Sample, r bench.Result, err error) {
	if err := c.start(); err != nil {
		return s, r, err
	}
	g := c.bench(duration, mostInFlight, flags)
	g.parse = func(p *process) (_ bench.Result, err error) {
		r, err = decode[bench.Result](p.stdout.String())
		return r, err
	}
	s, err = faultless(c.lab.observe(c.servers, duration, g))
	return s, r, err
}

func followDelay(l *lab) error {
	l.note("One stream takes 1 KiB records on a fixed schedule. A followed append lasts from when it was due until " +
		"it is acknowledged and a reader that shares the writer's client has the record.")
	for _, durability := range []string{disk, memory} {
		if !l.wants("follow-" + durability) {
			continue
		}
		c := l.cluster(cluster{durability: durability})
		const load = " --size 1024 --streams 1 --rate 1000"
		medians, err := l.alternate(l.target,
			c.trial("followed, 1,000/s", mostInFlight, "--workload follow"+load), c.trial("not followed, 1,000/s", mostInFlight, "--workload append"+load))
		if err != nil {
			return err
		}
		c.stop()
		work, against := fmt.Sprintf("%s, %s mode", l.found.Title, durability), "an append alone"
		l.verdict(bound{}.judge("median "+work, against, " µs", medians[0].P50, medians[1].P50))
		l.verdict(bound{}.judge("p99 "+work, against, " µs", medians[0].P99, medians[1].P99))
	}
	return nil
}

func fifthOfPeak(l *lab) error {
	l.note("One run finds the peak. The rest offer a fifth of it on a fixed schedule, and count latency from when each operation was due.")
	for _, durability := range []string{disk, memory} {
		if !l.wants("fifth-" + durability) {
			continue
		}
		for _, load := range []struct{ name, flags string }{{"put 8+8 B", put8}, {"append 1 KiB", append1K}} {
			c := l.cluster(cluster{durability: durability})
			peak, err := l.alternate(pace{1, l.stream.duration}, c.afresh(c.trial(load.name+", the peak", mostInFlight, load.flags)))
			if err != nil {
				return err
			}
			rate := peak[0].OpsPerSec / 5
			name := fmt.Sprintf("%s at %s/s", load.name, report.Number(rate))
			// One cluster takes all the runs, so that they meet its flushes.
			medians, err := l.alternate(l.stream, c.trial(name, mostInFlight, fmt.Sprintf("%s --rate %.0f", load.flags, rate)))
			if err != nil {
				return err
			}
			c.stop()
			l.verdict(bound{}.judge(fmt.Sprintf("p99 of %s, a fifth of the peak, %s mode", name, durability), "its median", " µs", medians[0].P99, medians[0].P50))
		}
	}
	return nil
}
