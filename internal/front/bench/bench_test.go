package bench

import (
	"context"
	"encoding/json"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

const logs = 4

func small(workload string) Config {
	return Config{Workload: workload, Duration: 30 * ms, InFlight: 8, Keys: 200, Streams: 8, Batch: 4, Logs: logs}
}

func TestCheckNamesTheMistake(t *testing.T) {
	for want, spoil := range map[string]func(*Config){
		"no workload":    func(c *Config) { c.Workload = "ycsb-g" },
		"duration":       func(c *Config) { c.Duration = 0 },
		"warm-up":        func(c *Config) { c.Warmup = -1 },
		"in flight is 0": func(c *Config) { c.InFlight = 0 },
		"rate":           func(c *Config) { c.Rate = math.NaN() },
		"size":           func(c *Config) { c.Size = 1 << 30 },
		"keys is -1":     func(c *Config) { c.Keys = -1 },
		"batch is 0":     func(c *Config) { c.Batch = 0 },
		"width is 5":     func(c *Config) { c.Batch, c.Width = 8, 5 },
		"streams is -1":  func(c *Config) { c.Streams = -1 },
		"at least 8":     func(c *Config) { c.Workload, c.Size = "follow", 7 },
		"cannot be kept": func(c *Config) { c.Workload, c.Keep = "follow", true },
		"no rate":        func(c *Config) { c.Workload, c.Rate = "read", 1 },
		"timeline":       func(c *Config) { c.Timeline = 1 },
	} {
		cfg := small("put")
		spoil(&cfg)
		if err := cfg.Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %q", err, want)
		}
	}
}

func TestOnACluster(t *testing.T) {
	cluster := rig.Start(t, rig.Options{Logs: logs})
	c, err := client.Open(t.Context(), client.Config{ClusterFile: cluster.File, Timeout: rig.Patience})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	run := func(t *testing.T, cfg Config) Result {
		t.Helper()
		result, err := Run(t.Context(), c, cfg)
		if err != nil || result.Errors > 0 {
			t.Fatalf("%v, and %d operations failed: %s", err, result.Errors, result.FirstError)
		}
		return result
	}

	t.Run("reads of keys that were never loaded are errors", func(t *testing.T) {
		cfg := small("ycsb-c")
		cfg.Loaded = true
		if result, err := Run(t.Context(), c, cfg); err != nil || result.Errors == 0 || result.AllOps > 0 {
			t.Errorf("got %+v, %v", result, err)
		}
	})

	writesPerOp := map[string]uint64{"replicate": 1, "append": 1, "follow": 1, "read": 0, "get": 0, "put": 1, "batch": 4, "ycsb-c": 0}
	for _, name := range Workloads() {
		t.Run(name, func(t *testing.T) {
			result := run(t, small(name))
			if result.AllOps < 8 || result.Executed != result.Acknowledged {
				t.Errorf("the replicas disagree with the count: %+v", result)
			}
			if n, fixed := writesPerOp[name]; fixed && result.Acknowledged != n*result.AllOps {
				t.Errorf("%d operations made %d writes", result.AllOps, result.Acknowledged)
			}
		})
	}

	t.Run("runs of so many records add to the streams that are kept", func(t *testing.T) {
		cfg := small("append")
		cfg.Duration, cfg.Ops, cfg.Streams, cfg.InFlight, cfg.Keep = time.Hour, 50, 5, 1, true
		if one, two := run(t, cfg), run(t, cfg); one.Ops != 50 || two.AllOps != 50 {
			t.Errorf("got %+v and %+v", one, two)
		}
		var lengths []uint64
		for info, err := range c.Streams(t.Context(), Prefix) {
			if err != nil {
				t.Fatal(err)
			}
			lengths = append(lengths, info.Next)
		}
		if !slices.Equal(lengths, []uint64{20, 20, 20, 20, 20}) {
			t.Errorf("the streams hold %v records", lengths)
		}
	})

	t.Run("it keeps to its prefix", func(t *testing.T) {
		keys := strings.Split(strings.TrimSpace(cluster.Must("export")), "\n")
		for _, line := range keys {
			if !strings.HasPrefix(line, `{"key":"`+Prefix) {
				t.Fatalf("it wrote %.40s", line)
			}
		}
	})

	t.Run("the width decides whether a batch is a gang", func(t *testing.T) {
		gangs := func() (sum uint64) {
			var s struct{ Replicas []status.Replica }
			if err := json.Unmarshal([]byte(cluster.Must("status", "--json")), &s); err != nil {
				t.Fatal(err)
			}
			for _, r := range s.Replicas {
				sum += r.Counters.Gangs
			}
			return sum
		}
		for _, width := range []int{1, logs} {
			cfg, before := small("batch"), gangs()
			cfg.Width = width
			run(t, cfg)
			if ganged := gangs() > before; ganged != (width > 1) {
				t.Errorf("width %d made gangs: %t", width, ganged)
			}
		}
	})

	t.Run("an open loop is never ahead of its schedule", func(t *testing.T) {
		cfg := small("replicate")
		cfg.Rate, cfg.Duration = 100, 200*ms
		start := time.Now()
		if result := run(t, cfg); float64(result.AllOps) > 1+cfg.Rate*time.Since(start).Seconds() {
			t.Errorf("%d operations in %v", result.AllOps, time.Since(start))
		}
	})

	t.Run("an open loop that falls behind counts the wait", func(t *testing.T) {
		cfg := small("replicate")
		cfg.Rate, cfg.InFlight = 1e9, 1
		var result Result
		for ; result.Ops < 10; cfg.Duration *= 2 {
			result = run(t, cfg)
		}
		// All were due at once, so the last one's latency is all the time up to the final pause.
		if least := 0.99 * (result.Seconds*1e6 - result.LongestPause); result.Max < least {
			t.Errorf("the longest latency is %.0f us, want at least %.0f", result.Max, least)
		}
	})

	t.Run("an interrupted run reports what it has", func(t *testing.T) {
		ctx, interrupt := context.WithCancel(t.Context())
		defer interrupt()
		cfg := small("put")
		cfg.Duration, cfg.Progress = time.Hour, func(time.Duration, float64) { interrupt() }
		if result, err := Run(ctx, c, cfg); err != nil || result.AllOps == 0 || result.Seconds >= 3600 {
			t.Errorf("got %+v, %v", result, err)
		}
	})
}
