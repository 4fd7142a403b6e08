package engine_test

import (
	"fmt"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/dataplane/udp"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/nvm"
)

// BenchmarkIdleShards measures what the engines of idle shards cost each of three hosts on loopback,
// without RocksDB. An op is a second.
func BenchmarkIdleShards(b *testing.B) {
	for _, shards := range []uint16{1, 64} {
		b.Run(fmt.Sprint(shards), func(b *testing.B) {
			const hosts = 3
			engines := startHosts(b, hosts, shards)
			for serving := 0; serving < int(shards); time.Sleep(10 * time.Millisecond) {
				serving = 0
				for _, e := range engines {
					if e.Serving() {
						serving++
					}
				}
			}
			var heap runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&heap)
			before := cpuTime(b)
			for b.Loop() {
				time.Sleep(time.Second)
			}
			b.ReportMetric(100*float64(cpuTime(b)-before)/float64(b.Elapsed())/hosts, "%core/host")
			b.ReportMetric(float64(heap.HeapInuse)/(1<<20)/hosts, "MiB/host")
		})
	}
}

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func startHosts(b *testing.B, hosts int, shards uint16) (engines []*engine.Engine) {
	const queues = 4
	members, err := config.Loopback(hosts, rig.Ports(b))
	check(b, err)
	for _, m := range members {
		dir := b.TempDir()
		hw := &engine.Hardware{
			Persister: nvm.CPU(), MapNVM: anonymousNVM, Driver: udp.Open, Addr: m.Addr, Buffers: 8192, Lanes: 1, ShardRings: engine.DefaultShardRings,
		}
		var stopped atomic.Bool
		var thread sync.WaitGroup
		b.Cleanup(func() {
			stopped.Store(true)
			hw.AllLanes()[0].Port().Wake()
			thread.Wait()
			check(b, hw.Close())
		})
		for shard := range shards {
			jobs := new(oshost.Jobs)
			cfg := engine.Config{
				Identity: engine.Identity{
					Cluster: 1, Shard: shard, Self: m.ID, Logs: 1, Queues: queues, MTU: mtu,
					Members: wire.Members{Version: 1, Highest: uint16(hosts), List: members},
				},
				Hardware: hw, FS: oshost.FS, Dir: engine.ShardDir(dir, shard), HostDir: dir, Runner: jobs, Logger: slog.New(slog.DiscardHandler),
				Apply: apply.Config{Store: memstore.New()}, ElectionTimeout: 500 * time.Millisecond,
				FlashlogBytes: 1 << 30, FileBytes: 1 << 20, StallTimeout: time.Hour,
			}
			if shard == 0 {
				cfg.Logs = queues
			}
			check(b, engine.Format(cfg))
			e, err := engine.Open(cfg, time.Now())
			check(b, err)
			e.Start()
			b.Cleanup(func() {
				e.Stop()
				jobs.Wait()
				check(b, e.Close())
			})
			engines = append(engines, e)
		}
		thread.Go(func() {
			for lane := hw.AllLanes()[0]; !stopped.Load(); {
				_, next := lane.Poll(time.Now())
				lane.Port().Wait(time.Until(next))
			}
		})
	}
	return engines
}
