package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/bench"
)

const (
	failoverTimeout = 20 * time.Millisecond
	failoverTarget  = 60.0 // ms
	// Writes run for this long before the kill, and after the outage.
	failoverMargin = 200 * time.Millisecond
	timelineStep   = 5 * time.Millisecond
)

var errWrongVictim = errors.New("the replica that was killed had stopped leading")

// outage is one kill of a leader.
type outage struct {
	ms     float64
	sample report.Sample
	// acks are the times of the acknowledgements, since the kill.
	acks []time.Duration
}

func failover(l *lab) error {
	l.note("One client puts a key at a time. Between two puts the leader gets SIGKILL; the time runs from just before " +
		"the signal until the next put is acknowledged. Each kill has a new cluster.")
	c := l.cluster(cluster{durability: memory, serve: []string{"--election-timeout", failoverTimeout.String()}})
	var outages []outage
	var times []float64
	kill := trial{name: "put around the kill, 1 in flight", durability: memory, driver: kernelUDP, run: func(time.Duration) (report.Sample, error) {
		o, err := killLeader(c)
		for tries := 1; errors.Is(err, errWrongVictim) && tries < 3; tries++ {
			l.note("A kill was repeated: %v.", err)
			o, err = killLeader(c)
		}
		outages, times = append(outages, o), append(times, o.ms)
		return o.sample, err
	}}
	if _, err := l.alternate(pace{rounds: max(l.target.rounds, 5)}, kill); err != nil {
		return err
	}
	l.note("The outages were %.1f ms.", times)
	median := report.Median(times)
	l.verdict(report.Verdict{
		Work: l.found.Title, Ours: report.Number(median) + " ms", Against: "the paper, 60 ms", Result: report.Number(median) + " ms",
		Target: fmt.Sprintf("a median under %g ms", failoverTarget), Status: report.Judge(median < failoverTarget),
	})
	middle := outages[slices.Index(times, slices.Sorted(slices.Values(times))[len(times)/2])]
	l.plot(report.Plot{
		Name: "failover", Title: "Failover at a 20 ms election timeout", Setup: "3 replicas, memory mode, kernel UDP, one put in flight",
		X: report.Axis{Label: "ms since the leader was killed"}, Y: report.Axis{Label: "writes per second"},
		Series: []report.Series{{Name: fmt.Sprintf("the median kill: %.1f ms", middle.ms), Points: timeline(middle.acks)}},
	})
	return nil
}

// timeline returns the rate in each step, as a staircase.
func timeline(acks []time.Duration) (points []report.Point) {
	for from := -failoverMargin / 2; from+timelineStep <= acks[len(acks)-1]; from += timelineStep {
		first, _ := slices.BinarySearch(acks, from)
		end, _ := slices.BinarySearch(acks, from+timelineStep)
		rate := float64(end-first) / timelineStep.Seconds()
		points = append(points, report.Point{X: ms(from), Y: rate}, report.Point{X: ms(from + timelineStep), Y: rate})
	}
	return points
}

func ms(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func killLeader(c *cluster) (o outage, err error) {
	defer c.stop()
	if err := c.start(); err != nil {
		return o, err
	}
	ctx := c.lab.ctx
	writer, err := client.Open(ctx, client.Config{ClusterFile: c.file()})
	if err != nil {
		return o, err
	}
	defer writer.Close()
	key := []byte(bench.Prefix + "alive")
	if err := writer.Put(ctx, key, key); err != nil {
		return o, err
	}
	var s clusterStatus
	if err := c.servers.await(ctx, "a leader", func() bool { s, err = c.status(); return err == nil && s.Leader != 0 }); err != nil {
		return o, err
	}

	cpu, recorder, start := c.servers.cpu(), bench.NewRecorder(&bench.Config{Duration: time.Hour}), time.Now()
	// write puts at least once.
	write := func(period time.Duration) (err error) {
		for end, more := time.Since(start)+period, true; more && err == nil; {
			began := time.Since(start)
			err = writer.Put(ctx, key, key)
			acked := time.Since(start)
			recorder.Record(began, acked, 1, err)
			o.acks, more = append(o.acks, acked), acked < end
		}
		return err
	}
	if err := write(failoverMargin); err != nil {
		return o, err
	}
	killed, next := time.Since(start), len(o.acks)
	c.servers[s.Leader-1].kill()
	if err := errors.Join(write(0), write(failoverMargin)); err != nil {
		return o, err
	}
	result := recorder.Result()
	result.OpsPerSec = float64(result.AllOps) / time.Since(start).Seconds()
	for i := range o.acks {
		o.acks[i] -= killed
	}
	// No election is this quick.
	if o.ms = ms(o.acks[next]); o.acks[next] < failoverTimeout/4 {
		return o, errWrongVictim
	}
	o.sample, err = combine([]bench.Result{result}, c.servers.cpu()-cpu, c.servers.peak())
	return o, err
}
