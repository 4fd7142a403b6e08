package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

func sharding(l *lab) error {
	for _, part := range []struct {
		row   string
		run   func(l *lab, durability string) error
		modes []string
	}{
		{"shards-puts", eightShards, []string{disk, memory}},
		{"shards-one", againstBaseline, []string{disk, memory}},
		{"shards-idle", idleShards, []string{disk, memory}},
		{"shards-batch", batchOverShards, []string{disk, memory}},
		{"shards-hosts", moreHosts, []string{disk}},
		{"shards-pause-small", splitPause(l.storeMB / 10), []string{disk}},
		{"shards-pause-large", splitPause(l.storeMB), []string{disk}},
	} {
		for _, durability := range part.modes {
			if !l.wants(part.row) {
				break
			}
			if err := part.run(l, durability); err != nil {
				return fmt.Errorf("%s, %s mode: %w", part.row, durability, err)
			}
			l.stopClusters()
		}
	}
	return nil
}

var spreadPuts = fmt.Sprint(put8, " --keys ", putKeys)

func eightShards(l *lab, durability string) error {
	eight, one := l.cluster(cluster{durability: durability}), l.cluster(cluster{durability: durability})
	if err := eight.spread(8, 3); err != nil {
		return err
	}
	medians, err := l.alternate(l.target, eight.trial("8 shards", mostInFlight, spreadPuts), one.trial("1 shard", mostInFlight, spreadPuts))
	if err == nil {
		l.verdict(goal{ratio: 0.8}.judge(fmt.Sprintf("put 8+8 B, 8 shards on 3 hosts, %s mode", durability), "one shard", medians[0], medians[1]))
	}
	return err
}

// againstBaseline compares a cluster that was never split with one of another build. Each has its own build's client.
func againstBaseline(l *lab, durability string) error {
	if l.baseline == "" {
		l.note("One shard in %s mode was not compared with an earlier build: name one with --baseline.", durability)
		return nil
	}
	now, before := l.cluster(cluster{durability: durability}), l.cluster(cluster{durability: durability, eyewall: l.baseline, client: l.baseline})
	for _, load := range []struct{ name, flags string }{{"put 8+8 B", put8}, {"append 1 KiB", append1K}} {
		medians, err := l.alternate(l.target,
			now.afresh(now.trial(load.name, mostInFlight, load.flags)), before.afresh(before.trial(load.name+", the baseline", mostInFlight, load.flags)))
		if err != nil {
			return err
		}
		l.verdict(goal{ratio: 1}.judge(fmt.Sprintf("%s, one shard, %s mode", load.name, durability), "the baseline", medians[0], medians[1]))
	}
	return nil
}

// idleShards lets a cluster of many shards and one of a single shard idle side by side, after the same puts.
func idleShards(l *lab, durability string) error {
	const shards, mostMiB, mostPercent = 64, 16, 0.2
	many, one := l.cluster(cluster{durability: durability}), l.cluster(cluster{durability: durability})
	if err := many.spread(shards, 3); err != nil {
		return err
	}
	for _, c := range []*cluster{many, one} {
		if _, _, err := c.load(patience, fmt.Sprint(spreadPuts, " --warmup 0s --ops ", 1000*shards)); err != nil {
			return err
		}
	}
	both := slices.Concat(many.servers, one.servers)
	further := func(of []float64) float64 {
		return (slices.Max(of[:len(many.servers)]) - report.Median(of[len(many.servers):])) / (shards - 1)
	}
	var percent, mib float64
	for range l.target.rounds {
		if err := both.resetPeak(); err != nil {
			return err
		}
		start, before := time.Now(), both.each(cpuSeconds)
		if !wait.For(l.ctx, max(l.target.duration, time.Second)) {
			return l.ctx.Err()
		}
		used := since(before, both.each(cpuSeconds))
		percent = l.found.Read(fmt.Sprintf("%% of a core for an idle shard, %s mode", durability), 100*further(used)/time.Since(start).Seconds())
		mib = l.found.Read(fmt.Sprintf("MiB for an idle shard, %s mode", durability), further(both.each((*process).peak))/(1<<20))
	}
	work := fmt.Sprintf("a further idle shard, of %d, on the host that pays most, %s mode", shards, durability)
	l.verdict(report.Verdict{
		Work: "memory of " + work, Result: report.Number(mib) + " MiB", Target: fmt.Sprint("at most ", mostMiB, " MiB"), Status: report.Judge(mib <= mostMiB),
	})
	l.verdict(report.Verdict{
		Work: "CPU of " + work, Result: report.Number(percent) + "% of a core", Target: fmt.Sprint("at most ", mostPercent, "%"), Status: report.Judge(percent <= mostPercent),
	})
	return both.alive()
}

// moreHosts shows scaling out as two cores can: by what each operation costs the busiest host.
func moreHosts(l *lab, durability string) error {
	const shards = 12
	var trials []trial
	// A flashlog's new files come in bursts, so bytes are summed over the runs.
	var cpu, bytes, puts [2]float64
	for i, hosts := range []int{6, 3} {
		c := l.cluster(cluster{durability: durability})
		if err := c.spread(shards, hosts); err != nil {
			return err
		}
		t := c.trial(fmt.Sprintf("put 8+100 B, %d shards on %d hosts", shards, hosts), mostInFlight, fmt.Sprint("--workload put --size 100 --keys ", putKeys))
		load, written := t.run, make([]float64, hosts)
		t.run = func(duration time.Duration) (report.Sample, error) {
			cpuBefore := c.servers.each(cpuSeconds)
			before, errBefore := c.servers.written()
			s, err := load(duration)
			after, errAfter := c.servers.written()
			if err := errors.Join(err, errBefore, errAfter); err != nil {
				return s, err
			}
			for host, more := range since(before, after) {
				written[host] += more
			}
			bytes[i], puts[i] = slices.Max(written), puts[i]+float64(s.Ops)
			cpu[i] = l.found.Read(fmt.Sprintf("CPU µs per put on the busiest of %d hosts", hosts),
				slices.Max(since(cpuBefore, c.servers.each(cpuSeconds)))*1e6/float64(s.Ops))
			return s, nil
		}
		trials = append(trials, t)
	}
	if _, err := l.alternate(l.target, trials...); err != nil {
		return err
	}
	l.verdict(atMost(1).judge("the busiest host's CPU for a put, 6 hosts", "3 hosts", " µs", cpu[0], cpu[1]))
	l.verdict(atMost(1).judge("the busiest host's bytes written for a put, 6 hosts", "3 hosts", " B", bytes[0]/puts[0], bytes[1]/puts[1]))
	return nil
}

func cpuSeconds(p *process) float64 { return p.cpu().Seconds() }

// each reads one quantity of every process.
func (g group) each(read func(*process) float64) (values []float64) {
	for _, p := range g {
		values = append(values, read(p))
	}
	return values
}

// since returns how much each count has grown.
func since(before, now []float64) (growth []float64) {
	for i := range now {
		growth = append(growth, now[i]-before[i])
	}
	return growth
}
