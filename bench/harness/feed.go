package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/internal/front/bench"
)

func feedCosts(l *lab) error {
	for _, row := range []struct {
		name string
		run  func(*lab) error
	}{{"feed-on", feedOn}, {"feed-off", feedOff}, {"feed-peak", watchAtPeak}, {"feed-delay", watchDelay}} {
		if !l.wants(row.name) {
			continue
		}
		if err := row.run(l); err != nil {
			return err
		}
	}
	return nil
}

// fed returns a trial whose every run has a new cluster with the feed on.
func (l *lab) fed(durability, name, flags string) trial {
	c := l.cluster(cluster{durability: durability})
	t := c.trial(name, mostInFlight, flags)
	load := t.run
	t.run = func(duration time.Duration) (report.Sample, error) {
		if err := c.start(); err != nil {
			return report.Sample{}, err
		}
		if _, err := c.command("set", "feed", "1h"); err != nil {
			return report.Sample{}, err
		}
		return load(duration)
	}
	return c.afresh(t)
}

func (l *lab) unfed(c cluster, name string) trial {
	running := l.cluster(c)
	return running.afresh(running.trial(name, mostInFlight, put8))
}

func feedOn(l *lab) error {
	medians, err := l.alternate(l.target, l.fed(disk, "put 8+8 B, feed on", put8), l.unfed(cluster{durability: disk}, "put 8+8 B, feed off"))
	if err == nil {
		l.verdict(goal{ratio: 0.75}.judge("put 8+8 B with the feed on, disk mode", "with it off", medians[0], medians[1]))
	}
	return err
}

func feedOff(l *lab) error {
	if l.baseline == "" {
		l.note("Puts with the feed off were not compared with a build that has no feed: name one with --baseline.")
		return nil
	}
	medians, err := l.alternate(l.target, l.unfed(cluster{durability: disk}, "put 8+8 B"),
		l.unfed(cluster{durability: disk, eyewall: l.baseline, client: l.baseline}, "put 8+8 B, the baseline"))
	if err == nil {
		l.verdict(goal{ratio: 0.97}.judge("put 8+8 B with the feed off, disk mode", "the baseline", medians[0], medians[1]))
	}
	return err
}

// watchedSide is one system's puts, with a watcher in the same process.
type watchedSide struct {
	name string
	// load offers a rate, or all that it can if that is 0.
	load func(name string, rate float64, watched bool) trial
}

func (l *lab) watchedSides() []watchedSide {
	flags := func(rate float64, watched bool) (list []string) {
		if rate > 0 {
			list = append(list, "--rate", fmt.Sprintf("%.0f", rate))
		}
		if watched {
			list = append(list, "--watch")
		}
		return list
	}
	sides := []watchedSide{{"Eyewall", func(name string, rate float64, watched bool) trial {
		return l.fed(disk, name, put8+" "+strings.Join(flags(rate, watched), " "))
	}}, {"etcd", func(name string, rate float64, watched bool) trial {
		t := l.etcd(1, mostInFlight/4, flags(rate, watched)...)
		t.name = name
		return t
	}}}
	if l.noPeers {
		return sides[:1]
	}
	return sides
}

// watch alternates the sides at some rates, and returns their medians, with those of their watchers.
func (l *lab) watch(sides []watchedSide, what string, rates []float64) (loads [2]report.Sample, watchers [2]bench.Watched, _ error) {
	var trials []trial
	for i, side := range sides {
		name := fmt.Sprintf("%s, watched, %s", side.name, what)
		t := side.load(name, rates[i], true)
		load := t.run
		t.run = func(duration time.Duration) (report.Sample, error) {
			s, err := load(duration)
			if w := l.watched; err == nil && w != nil {
				watchers[i] = bench.Watched{
					Share: l.found.Read(name+": % of the puts seen when the load ends", 100*w.Share),
					P50:   l.found.Read(name+": median delay, µs", w.P50), P99: l.found.Read(name+": p99 delay, µs", w.P99),
				}
			} else if err == nil {
				err = fmt.Errorf("%s reported no watcher", side.name)
			}
			return s, err
		}
		trials = append(trials, t)
	}
	medians, err := l.alternate(l.target, trials...)
	copy(loads[:], medians)
	return loads, watchers, err
}

const watchNote = "The watcher shares the writer's process and its connection to the leader, on both sides. " +
	"Its delay is from a put's acknowledgement to its event, and counts as 0 if the event comes first."

func watchAtPeak(l *lab) error {
	const least = 98.0 // percent
	l.note(watchNote + " The puts do not wait for it.")
	loads, watchers, err := l.watch(l.watchedSides(), "at the peak", []float64{0, 0})
	if err != nil {
		return err
	}
	kept := report.Verdict{
		Work: "puts that a watcher has when the peak load ends, disk mode", Ours: report.Number(watchers[0].Share) + "%",
		Target: fmt.Sprintf("keeps up: at least %g%%", least), Status: report.Judge(watchers[0].Share >= least),
	}
	if !l.noPeers {
		kept.Against = "etcd, " + report.Number(watchers[1].Share) + "%"
	}
	l.verdict(kept)
	l.verdict(goal{}.judge("put 8+8 B with a watcher, disk mode", "etcd", loads[0], loads[1]))
	l.verdict(bound{}.judge("p99 delay of an event at the peak", "etcd at its own", " µs", watchers[0].P99, watchers[1].P99))
	return nil
}

func watchDelay(l *lab) error {
	const most = 5000.0 // µs
	l.note(watchNote + " One run finds each side's own peak, with no watcher.")
	sides, rates := l.watchedSides(), make([]float64, 2)
	for i, side := range sides {
		peak, err := l.alternate(pace{1, l.target.duration}, side.load(side.name+", the peak", 0, false))
		if err != nil {
			return err
		}
		rates[i] = peak[0].OpsPerSec / 5
	}
	_, watchers, err := l.watch(sides, "at a fifth of its peak", rates)
	if err != nil {
		return err
	}
	work := fmt.Sprintf("median from an acknowledgement to its event at %s/s, disk mode", report.Number(rates[0]))
	v := report.Verdict{Work: work, Ours: report.Number(watchers[0].P50) + " µs", Target: fmt.Sprintf("under %g ms", most/1000), Status: report.Judge(watchers[0].P50 < most)}
	if !l.noPeers {
		v.Against = fmt.Sprintf("etcd at %s/s, %s µs", report.Number(rates[1]), report.Number(watchers[1].P50))
	}
	l.verdict(v)
	return nil
}
