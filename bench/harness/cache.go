package main

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
)

func cachedAgainstRedis(l *lab) error {
	l.note("redis-benchmark has its defaults: one key, a 3-byte value, 50 connections. It talks to \"eyewall cache\", " +
		"in front of three replicas, and to one Redis that has no replica.")
	c := l.cluster(cluster{durability: disk})
	ours := trial{name: "eyewall cache, get", durability: disk, driver: "kernel TCP", run: func(duration time.Duration) (report.Sample, error) {
		cache, port, err := c.startCache()
		if err != nil {
			return report.Sample{}, err
		}
		defer cache.stop()
		return l.redisBenchmark(slices.Concat(c.servers, cache), port, "get", duration, generator{})
	}}
	_, err := l.play(l.target, match{goal: goal{ratio: 0.9}, work: l.found.Title, against: "a local Redis", ours: ours, theirs: l.redis("get")})
	return err
}

// startCache returns once "eyewall cache" serves the cluster.
func (c *cluster) startCache(flags ...string) (cache group, port int, err error) {
	if err := c.start(); err != nil {
		return nil, 0, err
	}
	port = c.lab.ports()
	p, err := c.spawnCache(port, flags...)
	if err != nil {
		return nil, 0, err
	}
	cache = group{p}
	if err = cache.await(c.lab.ctx, "the cache", func() bool { return strings.Contains(p.stderr.String(), "serving the Redis protocol") }); err != nil {
		cache.stop()
	}
	return cache, port, err
}

func (c *cluster) spawnCache(port int, flags ...string) (*process, error) {
	return spawn(c.lab.ctx, nil, append([]string{c.eyewall, "cache", "--cluster", c.file(), "--resp", strconv.Itoa(port)}, flags...)...)
}

// ycsbKeys is as in "eyewall bench".
const ycsbKeys = 100_000

func (c *cluster) loadYCSB() error {
	if err := c.start(); err != nil {
		return err
	}
	_, err := c.command("bench", "--workload", "ycsb-c", "--keys", strconv.Itoa(ycsbKeys), "--duration", "100ms")
	return err
}

func cachedYCSB(l *lab) error {
	const inFlight, load = 256, "--workload ycsb-c --loaded"
	l.note("100,000 keys of 1,000 bytes, which all fit in the cache. Each run fills it first, so that it measures the steady state.")
	c := l.cluster(cluster{durability: disk})
	if err := c.loadYCSB(); err != nil {
		return err
	}
	// The uncached side gets the depth that suits it best.
	uncached, err := l.best(goal{}, c.trial("uncached", inFlight, load), c.trial("uncached", mostInFlight, load))
	if err != nil {
		return err
	}
	return l.duel(goal{ratio: 5}, "no cache", c.trial("cached", inFlight, load+" --cache 256MiB"), uncached)
}
