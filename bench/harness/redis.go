package main

import (
	"encoding/csv"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/internal/front/bench"
)

func againstRedis(l *lab) error {
	l.note("redis-benchmark has its defaults: one key, a 3-byte value, 50 connections. It talks to Eyewall's leader, " +
		"and to one Redis that has no replica. A short run first sets the key, and finds how many requests fill the time.")
	c := l.cluster(cluster{durability: disk, resp: true})
	var matches []match
	for _, m := range []struct {
		command string
		ratio   float64
	}{{"set", 0.4}, {"get", 0.7}} {
		if name := strings.ToUpper(m.command); l.wants("redis-" + m.command) {
			matches = append(matches, match{
				goal: goal{ratio: m.ratio}, work: name + ", " + l.found.Title, against: "one Redis with appendfsync always",
				ours: c.redisPort(m.command), theirs: l.redis(m.command),
			})
		}
	}
	_, err := l.play(l.target, matches...)
	return err
}

func (c *cluster) redisPort(command string) trial {
	return trial{name: "Eyewall, " + command, durability: c.durability, driver: "kernel TCP and UDP", run: func(duration time.Duration) (report.Sample, error) {
		if err := c.start(); err != nil {
			return report.Sample{}, err
		}
		return c.lab.redisBenchmark(c.servers, c.respPort(c.leader), command, duration, generator{profile: c.profiler(command)})
	}}
}

func (l *lab) redis(command string) trial {
	t := trial{name: "Redis, " + command, durability: "synced, disk", driver: "kernel TCP"}
	return l.peer(t, l.disk, func(dir string, servers *group, duration time.Duration) (report.Sample, error) {
		port := l.ports()
		p, err := spawn(l.ctx, nil, "redis-server", "--bind", "127.0.0.1", "--port", strconv.Itoa(port), "--dir", dir,
			"--appendonly", "yes", "--appendfsync", "always", "--save", "", "--auto-aof-rewrite-percentage", "0")
		if err != nil {
			return report.Sample{}, err
		}
		*servers = group{p}
		if err := servers.await(l.ctx, "Redis", func() bool { return strings.Contains(p.stdout.String(), "Ready to accept") }); err != nil {
			return report.Sample{}, err
		}
		return l.redisBenchmark(*servers, port, command, duration, generator{})
	})
}

// redisBenchmark fills in g for the run that counts.
func (l *lab) redisBenchmark(servers group, port int, command string, duration time.Duration, g generator) (report.Sample, error) {
	run := func(g generator, command string, requests int) (report.Sample, error) {
		g.line = []string{"redis-benchmark", "-h", "127.0.0.1", "-p", strconv.Itoa(port), "-c", "50", "-t", command, "-n", strconv.Itoa(requests), "--csv"}
		g.parse = func(p *process) (bench.Result, error) {
			r, err := parseRedisBenchmark(p.stdout.String())
			r.AllOps, r.CPUSeconds = uint64(requests), p.cpu().Seconds()
			return r, err
		}
		return l.observe(servers, duration, g)
	}
	const few = 3000
	trialRun, err := run(generator{}, "set,"+command, few)
	if err != nil {
		return report.Sample{}, err
	}
	return run(g, command, max(few, int(trialRun.OpsPerSec*duration.Seconds())))
}

// parseRedisBenchmark reads the last test in the output of --csv.
func parseRedisBenchmark(text string) (r bench.Result, err error) {
	table, err := csv.NewReader(strings.NewReader(text)).ReadAll()
	if err != nil || len(table) < 2 {
		return r, fmt.Errorf("redis-benchmark printed no table, but %.200q", text)
	}
	for column, into := range map[string]*float64{"rps": &r.OpsPerSec, "p50_latency_ms": &r.P50, "p99_latency_ms": &r.P99} {
		i := slices.Index(table[0], column)
		if i < 0 {
			return r, fmt.Errorf("redis-benchmark printed no column %s", column)
		}
		if *into, err = strconv.ParseFloat(table[len(table)-1][i], 64); err != nil {
			return r, fmt.Errorf("redis-benchmark's %s: %w", column, err)
		}
	}
	r.P50, r.P99 = 1000*r.P50, 1000*r.P99
	return r, nil
}
