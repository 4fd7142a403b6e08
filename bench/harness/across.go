package main

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/bench"
)

func (c *cluster) connect() (*client.Client, error) {
	return client.Open(c.lab.ctx, client.Config{ClusterFile: c.file(), Timeout: patience})
}

// batchOverShards times a batch with a key in each of two shards, against a put of one such key.
// Shard 0 has several logs and the others one, so it is measured apart.
func batchOverShards(l *lab, durability string) error {
	const shards, each = 3, putKeys / 3
	c := l.cluster(cluster{durability: durability})
	if err := c.spread(shards, 3); err != nil {
		return err
	}
	db, err := c.connect()
	if err != nil {
		return err
	}
	defer db.Close()
	keyIn := func(shard int) []byte { return bench.Key(shard*each + rand.IntN(each)) }
	value := make([]byte, 8)
	for left := range shards - 1 {
		pair := fmt.Sprintf("shards %d and %d", left, left+1)
		medians, err := l.alternate(l.target,
			c.oneAtATime("a batch over "+pair, func() error {
				var b client.Batch
				b.Put(keyIn(left), value)
				b.Put(keyIn(left+1), value)
				_, err := db.Apply(l.ctx, &b)
				return err
			}),
			c.oneAtATime("a put to one of "+pair, func() error { return db.Put(l.ctx, keyIn(left+rand.IntN(2)), value) }))
		if err != nil {
			return err
		}
		l.verdict(goal{latency: true, ratio: 3}.judge(fmt.Sprintf("a batch over %s, %s mode", pair, durability), "a put to either", medians[0], medians[1]))
	}
	return nil
}

// oneAtATime makes one write after another from the harness's own process.
func (c *cluster) oneAtATime(name string, write func() error) trial {
	return trial{name: name + ", 1 in flight", durability: c.durability, driver: c.driver(), run: func(duration time.Duration) (report.Sample, error) {
		cpu, recorder, start := c.servers.cpu(), bench.NewRecorder(&bench.Config{Warmup: duration / 8, Duration: duration}), time.Now()
		for more := true; more; {
			began := time.Since(start)
			if err := write(); err != nil {
				return report.Sample{}, err
			}
			more = recorder.Record(began, time.Since(start), 1, nil)
		}
		return combine([]bench.Result{recorder.Result()}, c.servers.cpu()-cpu, c.servers.peak())
	}}
}
