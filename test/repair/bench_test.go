package repair_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

var storeMiB = flag.Int("store-mib", 32, "size of the benchmarks' store")

const (
	valueSize = 1 << 10
	inFlight  = 2048
)

func benchKeys() int { return *storeMiB << 20 / valueSize }

// value does not compress.
func value(n int) []byte {
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], uint64(n))
	p := make([]byte, valueSize)
	_, _ = rand.NewChaCha8(seed).Read(p) // never fails
	return p
}

// forEachKey pipelines one call for each key.
func forEachKey(b *testing.B, submit func(n int, done func()) error) {
	b.Helper()
	var calls sync.WaitGroup
	slots := make(chan struct{}, inFlight)
	for n := range benchKeys() {
		slots <- struct{}{}
		calls.Add(1)
		must(b, submit(n, func() {
			<-slots
			calls.Done()
		}))
	}
	calls.Wait()
}

func loaded(b *testing.B) *cluster {
	b.Helper()
	c := start(b, rig.Options{Durability: "disk"})
	forEachKey(b, func(n int, done func()) error {
		return c.client.PutAsync(b.Context(), key(n), value(n), func(err error) {
			if done(); err != nil {
				b.Error(err)
			}
		})
	})
	c.Must("flush", "--timeout", "60s")
	return c
}

// await polls a replica's status far more often than the command could.
func (c *cluster) await(id int, done func(status.Replica) bool) status.Replica {
	c.t.Helper()
	cluster, err := config.LoadCluster(c.File)
	must(c.t, err)
	member, _ := cluster.Members.Find(uint16(id))
	ports := control.NewClient(cluster.TLS)
	defer ports.Close()
	for deadline := time.Now().Add(rig.Patience); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if s, err := replica.FetchStatus(c.t.Context(), ports, member); err == nil && done(s) {
			return s
		}
	}
	c.t.Fatalf("replica %d never got there", id)
	return status.Replica{}
}

// timeRepair wrecks a block of a replica, has a read meet it, and waits until it is repaired.
// It fetches nothing if a compaction or the block cache got there first.
func (c *cluster) timeRepair(id int, rng *rand.Rand) (took time.Duration, fetched uint64) {
	tables := slices.DeleteFunc(bitrot.Tables(c.t, c.storeDir(id), store.Keys), func(t bitrot.Table) bool { return len(t.Blocks) < 100 })
	table := tables[rng.IntN(len(tables))]
	block := 1 + rng.IntN(len(table.Blocks)-1)
	table.Wreck(c.t, block)

	var began time.Time
	var before status.Repairs
	var read sync.WaitGroup
	after := c.await(id, func(s status.Replica) bool {
		if began.IsZero() {
			began, before = time.Now(), s.Repairs
			read.Go(func() {
				at := client.Range{From: table.Range(block, nil).From, Limit: 1}
				if _, _, err := c.client.Reading(client.Causal).Prefer(uint16(id)).ScanPage(c.t.Context(), at); err != nil {
					c.t.Error(err)
				}
			})
		}
		took = time.Since(began)
		return s.Repairs.Blocks > before.Blocks || took > 5*time.Second
	})
	read.Wait()
	return took, after.Repairs.BytesFetched - before.BytesFetched
}

// BenchmarkRepair compares patching one data block with rebuilding the replica.
func BenchmarkRepair(b *testing.B) {
	const trials = 11
	c, rng := loaded(b), rand.New(rand.NewPCG(1, 1))
	c.Must("scrub", "--timeout", "60s")
	var mostFetched uint64
	median := func(pick func() int) time.Duration {
		times := make([]time.Duration, trials)
		for i := range times {
			var fetched uint64
			for try := 0; fetched == 0; try++ {
				if try == trials {
					b.Fatal("no block was patched")
				}
				times[i], fetched = c.timeRepair(pick(), rng)
			}
			mostFetched = max(mostFetched, fetched)
		}
		slices.Sort(times)
		return times[trials/2]
	}
	follower := func() int { return c.Followers(c.WaitLeader())[0] }
	onFollower, onLeader := median(follower), median(func() int { return c.WaitLeader() })

	id := follower()
	c.Stop(id)
	must(b, os.RemoveAll(c.storeDir(id)))
	began := time.Now()
	c.Start(id)
	rebuilt := c.await(id, func(s status.Replica) bool { return s.Repairs.Rebuilds > 0 && s.Role == status.Follower })
	rebuild := time.Since(began)
	c.Must("verify", "--timeout", "60s")

	b.ReportMetric(0, "ns/op")
	b.ReportMetric(onFollower.Seconds()*1000, "follower-ms")
	b.ReportMetric(onLeader.Seconds()*1000, "leader-ms")
	b.ReportMetric(float64(mostFetched), "max-patch-bytes")
	b.ReportMetric(rebuild.Seconds()*1000, "rebuild-ms")
	b.ReportMetric(float64(rebuilt.Repairs.BytesFetched), "rebuild-bytes")
	b.ReportMetric(rebuild.Seconds()/onFollower.Seconds(), "times-faster")
}

var stored = []string{"rocksdb", "flashlog", "meta"}

// BenchmarkErrorRates flips every stored bit of three running replicas with some
// probability, and then reads each key once.
func BenchmarkErrorRates(b *testing.B) {
	c, saved := loaded(b), b.TempDir()
	c.Stop(c.IDs()...)
	c.copyStored(c.Dir, saved)
	for _, rate := range []float64{1e-10, 1e-9, 1e-8, 1e-7, 1e-6} {
		for _, repair := range []bool{true, false} {
			b.Run(fmt.Sprintf("rate=%.0e/repair=%t", rate, repair), func(b *testing.B) {
				c.copyStored(saved, c.Dir)
				c.switchRepair(repair)
				c.StartAll()
				defer c.Kill(c.IDs()...)
				c.Must("scrub", "--timeout", "60s") // the restart's new files get their spares
				c.readAllAtRate(b, rate)
			})
		}
	}
}

func (c *cluster) copyStored(from, to string) {
	for _, id := range c.IDs() {
		for _, folder := range stored {
			path := filepath.Join(fmt.Sprint(id), folder)
			must(c.t, os.RemoveAll(filepath.Join(to, path)))
			must(c.t, os.CopyFS(filepath.Join(to, path), os.DirFS(filepath.Join(from, path))))
		}
	}
}

func (c *cluster) switchRepair(on bool) {
	for _, id := range c.IDs() {
		path := filepath.Join(c.ReplicaDir(id), "replica.toml")
		text, err := os.ReadFile(path)
		must(c.t, err)
		text = regexp.MustCompile(`(?m)^(# )?repair = .*`).ReplaceAll(text, fmt.Appendf(nil, "repair = %t", on))
		must(c.t, os.WriteFile(path, text, 0o600))
	}
}

func (c *cluster) readAllAtRate(b *testing.B, rate float64) {
	flips := 0
	for _, id := range c.IDs() {
		for _, path := range c.files(id, append(stored, "rocksdb/spare")...) {
			// The same file gets the same flips, with repair on and off.
			rng := rand.New(rand.NewPCG(uint64(id), xxhash.Sum64String(filepath.Base(path))))
			n, err := bitrot.AtRate(path, rate, rng)
			if flips += n; !os.IsNotExist(err) {
				must(b, err)
			}
		}
	}
	reader, err := client.Open(b.Context(), client.Config{ClusterFile: c.File})
	must(b, err)
	defer reader.Close()
	var failed atomic.Int64
	forEachKey(b, func(n int, done func()) error {
		return reader.GetAsync(b.Context(), key(n), func(got []byte, err error) {
			defer done()
			if errors.Is(err, client.ErrNotFound) || err == nil && !bytes.Equal(got, value(n)) {
				b.Errorf("key %d read wrong: %v", n, err)
			} else if err != nil {
				failed.Add(1)
			}
		})
	})
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(flips), "flips")
	b.ReportMetric(float64(failed.Load()), "failed-reads")
	b.ReportMetric(100*float64(failed.Load())/float64(benchKeys()), "%-failed")
}
