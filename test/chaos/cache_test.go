package chaos_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

const (
	cacheAddr = "127.0.0.1:6379" // in the clients' namespace
	// cachingHost is the spare one, after the clients' and the replicas'.
	cachingHost = 4
)

// caches is an `eyewall cache` beside the clients, and a caching client on a host of its own.
type caches struct {
	*cluster
	dir     string
	process *rig.Process
	port    *redis.Client
	client  *client.Client
	// reads counts those that each has answered.
	reads [2]atomic.Int64
}

func startCaches(c *cluster) *caches {
	cs := &caches{cluster: c, dir: c.t.TempDir()}
	cs.spawn()
	cs.port = redis.NewClient(&redis.Options{Addr: cacheAddr, ReadTimeout: rig.Patience, MaxRetries: -1, Dialer: cs.dial})
	c.lan.Within(cachingHost, func() (err error) {
		cs.client, err = client.Open(c.t.Context(), client.Config{ClusterFile: c.File, CacheBytes: 1 << 20})
		return err
	})
	c.t.Cleanup(func() { _, _ = cs.port.Close(), cs.client.Close() })
	return cs
}

func (cs *caches) spawn() {
	cs.process = rig.Spawn(cs.t, cs.Command("cache", "--resp", cacheAddr, "--dir", cs.dir))
	rig.Eventually(cs.t, "the cache to serve", func() bool {
		_, log := cs.process.Output()
		return strings.Contains(log, "serving the Redis protocol")
	})
}

func (cs *caches) dial(_ context.Context, network, addr string) (conn net.Conn, err error) {
	cs.lan.Within(clientHost, func() error {
		conn, err = net.Dial(network, addr)
		return nil // it is down now and then
	})
	return conn, err
}

func (cs *caches) viaPort(ctx context.Context, g *group, steps []step) (results []client.Result, err error) {
	if len(steps) == 1 {
		value, err := cs.port.Get(ctx, string(g.keys[steps[0].key])).Bytes()
		if errors.Is(err, redis.Nil) {
			return make([]client.Result, 1), nil
		}
		return []client.Result{{Found: true, Value: value}}, err
	}
	values, err := cs.port.MGet(ctx, string(g.keys[0]), string(g.keys[1]), string(g.keys[2])).Result()
	for _, value := range values {
		text, found := value.(string)
		results = append(results, client.Result{Found: found, Value: []byte(text)})
	}
	return results, err
}

// read adds one cache's reads to the workload's histories. One that fails says nothing.
func (cs *caches) read(ctx context.Context, w *workload, which int) {
	ticks := time.NewTicker(pace)
	defer ticks.Stop()
	for ; ctx.Err() == nil; <-ticks.C {
		g, _ := w.pick()
		steps := [][]step{readAll, {{get, uint8(rand.N(groupKeys)), 0}}}[rand.N(2)]
		// The second is likely to hit. Most misses are given up soon, so that a cache which is cut off goes on being asked.
		for range 2 {
			patience := electionTimeout / 4
			if rand.N(8) == 0 {
				patience = 10 * electionTimeout // for a starved machine
			}
			ctx, cancel := context.WithTimeout(ctx, patience)
			k := &call{steps: steps, begin: time.Since(w.began)}
			var (
				results []client.Result
				err     error
			)
			if which == 0 {
				results, err = cs.viaPort(ctx, g, steps)
			} else {
				results, err = send(ctx, cs.client, g, steps)
			}
			k.end = time.Since(w.began)
			if cancel(); err != nil {
				break
			}
			if k.results, err = numbers(steps, results); err != nil {
				w.t.Error(err)
			}
			w.mu.Lock()
			g.history = append(g.history, k)
			w.mu.Unlock()
			cs.reads[which].Add(1)
		}
	}
}

// awaitHits waits until both caches have served a key from memory again.
func (cs *caches) awaitHits() {
	hits := func() (port string, own uint64) {
		return cs.port.InfoMap(cs.t.Context(), "stats").Item("Stats", "keyspace_hits"), inhouse.Extras(cs.client).Cache().Status().Hits
	}
	portBefore, ownBefore := hits()
	rig.Eventually(cs.t, "hits in both caches", func() bool {
		port, own := hits()
		return port != "" && port != "0" && port != portBefore && own > ownBefore
	})
}

func (cs *caches) faults() []fault {
	ip := testnet.DataIP(cachingHost)
	return []fault{
		{"pause the cache", func(*cluster, int, int) func() {
			p := cs.process
			p.Signal(syscall.SIGSTOP)
			return func() { p.Signal(syscall.SIGCONT) }
		}},
		{"kill the cache", func(*cluster, int, int) func() {
			cs.process.Kill()
			return cs.spawn
		}},
		{"cut the caching client off, and move the leadership", func(c *cluster, _, follower int) func() {
			heal := c.drop(fmt.Sprint("ip saddr ", ip), fmt.Sprint("ip daddr ", ip))
			c.Run("leader", "transfer", "--timeout", "500ms", fmt.Sprint(follower))
			return heal
		}},
		{"make the caching client deaf", func(c *cluster, _, _ int) func() { return c.drop(fmt.Sprint("ip daddr ", ip)) }},
	}
}

// The caches meet each of their own faults, and the cluster one of its own. A soak goes on with pairs of them.
func TestCachesServeNothingStale(t *testing.T) {
	t.Parallel()
	c := start(t, "udp", "memory", 1)
	w, cs := startWorkload(c), startCaches(c)
	stopReads := w.launch(len(cs.reads), func(ctx context.Context, i int) { cs.read(ctx, w, i) })
	own := cs.faults()
	for _, f := range append(own, faults[rand.N(len(faults))]) {
		cs.awaitHits()
		c.strike(w, f)
	}
	for range rig.Scale(0, 40) {
		cs.awaitHits()
		c.strike(w, own[rand.N(len(own))], faults[rand.N(len(faults))])
	}
	cs.awaitHits()
	stopReads()
	w.stop()
	c.note("the cache answered %d reads, and the caching client %d", cs.reads[0].Load(), cs.reads[1].Load())
	w.checkHistories()
	w.checkStreams()
}
