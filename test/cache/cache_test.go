package cache_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestReadsFollowWritesByEveryRoute(t *testing.T) {
	t.Parallel()
	c, ctx := startCluster(t, 3), t.Context()
	h, large := startCache(t, c), strings.Repeat("large", 20000)
	h.hold("k", missing)
	for _, step := range []struct {
		write func()
		want  string
	}{
		{func() { c.Must("put", "k", "1") }, "1"},
		{func() { check(t, h.Incr(ctx, "k").Err()) }, "2"},
		{func() { check(t, h.MSet(ctx, "a", "x", "k", "", "z", "x").Err()) }, ""},
		{func() { c.Must("delete", "k") }, missing},
		{func() { c.Must("put", "k", large) }, large},
		{func() { deleteRange(t, c, "j", "l") }, missing},
		{func() { c.RunInput(strings.NewReader(`{"key":"k","value":"3"}`), "import", "-").Want(t, 0) }, "3"},
		{func() { c.Must("shard", "split", "j"); c.Must("put", "k", "split") }, "split"},
		{func() { check(t, h.MSet(ctx, "a", "y", "k", "over shards").Err()) }, "over shards"},
		{func() { c.Must("shard", "merge", "j"); c.Must("put", "k", "merged") }, "merged"},
	} {
		step.write()
		h.hold("k", step.want)
	}

	// A cached key must not be answered ahead of what the connection sent before it.
	for _, send := range []func(func(redis.Pipeliner) error) ([]redis.Cmder, error){
		func(f func(redis.Pipeliner) error) ([]redis.Cmder, error) { return h.Pipelined(ctx, f) },
		func(f func(redis.Pipeliner) error) ([]redis.Cmder, error) { return h.TxPipelined(ctx, f) },
	} {
		c.Must("put", "k", "before")
		h.hold("k", "before")
		replies, err := send(func(p redis.Pipeliner) error {
			p.Get(ctx, "k")
			p.Get(ctx, "a")
			p.Set(ctx, "k", "after", 0)
			p.Get(ctx, "k")
			return nil
		})
		if check(t, err); fmt.Sprint(replies) != "[get k: before get a: y set k after: OK get k: after]" {
			t.Errorf("a pipeline got %v", replies)
		}
	}
}

// After a hit, a connection is read by another path until it meets something else.
func TestWhateverFollowsAHitIsAnsweredInOrder(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1)
	h, large := startCache(t, c), strings.Repeat("v", 50000)
	check(t, h.MSet(t.Context(), "k", "v", "large", large).Err())
	h.hold("large", large)
	const get, value = "*2\r\n$3\r\nGET\r\n$1\r\nk\r\n", "$1\r\nv\r\n"
	for name, next := range map[string][2]string{
		"nothing":            {},
		"a hit":              {get, value},
		"many hits":          {strings.Repeat(get, 1000), strings.Repeat(value, 1000)},
		"a miss":             {get + strings.Replace(get, "k", "m", 1) + get, value + "$-1\r\n" + value},
		"a write":            {get + "SET k v\r\n" + get, value + "+OK\r\n" + value},
		"half a command":     {get + get[:18], value},
		"a bad length":       {strings.Replace(get, "$1", "$-1", 1), "-ERR Protocol error: invalid bulk length\r\n"},
		"too much to buffer": {strings.Repeat("*2\r\n$3\r\nget\r\n$5\r\nlarge\r\n", 300), strings.Repeat("$50000\r\n"+large+"\r\n", 300)},
	} {
		h.hold("k", "v")
		conn, err := net.Dial("tcp", h.Options().Addr)
		check(t, err)
		check(t, conn.SetDeadline(time.Now().Add(rig.Patience)))
		for range 3 {
			_, err = io.WriteString(conn, get)
			check(t, err)
			_, err = io.ReadFull(conn, make([]byte, len(value)))
			check(t, err)
		}
		// It finds the end of the stream together with the last commands.
		h.Signal(syscall.SIGSTOP)
		_, err = io.WriteString(conn, next[0])
		check(t, errors.Join(err, conn.(*net.TCPConn).CloseWrite()))
		h.Signal(syscall.SIGCONT)
		got, err := io.ReadAll(conn)
		if check(t, errors.Join(err, conn.Close())); string(got) != next[1] {
			t.Errorf("%s: got %d bytes, %.60q; want %d, %.60q", name, len(got), got, len(next[1]), next[1])
		}
	}
	h.hold("k", "v")
	h.expect("k", "v")
	h.Signal(syscall.SIGTERM)
	h.Wait().Want(t, 0)
}

func TestAPausedOrDeadCacheHoldsUpWritesForALeaseOnly(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3)
	h := startCache(t, c)
	value := missing
	// On a starved machine the lease may run out before the write comes.
	rig.Eventually(t, "a write that waits for a lease to run out", func() bool {
		h.hold("k", value)
		h.Signal(syscall.SIGSTOP)
		value += "+"
		c.Must("put", "k", value)
		h.Signal(syscall.SIGCONT)
		h.expect("k", value)
		got := cachesOf(t, c)
		return got.Outwaited > 0 && got.Delayed >= got.Outwaited && got.Holders == 1
	})
	rig.Eventually(t, "status and the leader's metrics to show the cache", func() bool {
		_, metrics := fetch(t, c.SpareAddr(c.WaitLeader(), 0), "/metrics")
		return strings.Contains(c.Must("status"), "Caches: 1 holder; writes delayed:") &&
			strings.Contains(metrics, "eyewall_cache_holders 1\n") && strings.Contains(metrics, "eyewall_cache_delayed_writes_total ")
	})

	h.hold("k", value)
	h.hold("other", missing)
	old := c.WaitLeader()
	c.Kill(old)
	c.Must("put", "k", "after a failover")
	h.hold("k", "after a failover")
	c.Start(old)

	h.Kill()
	c.Must("put", "other", "after the cache")
	if got := c.Must("get", "other"); !strings.Contains(got, "after the cache") {
		t.Errorf("got %q", got)
	}
}

func TestARestartIsWarmAndServesNothingOld(t *testing.T) {
	t.Parallel()
	c, ctx, dir := startCluster(t, 1), t.Context(), filepath.Join(t.TempDir(), "cache")
	var keys []string
	for i := range 200 {
		keys = append(keys, fmt.Sprintf("key%03d", i))
	}
	h := startCache(t, c, "--dir", dir)
	c.Run("cache", "--resp", c.SpareAddr(1, 3), "--dir", dir).Want(t, 2, "in use by another process")
	for _, key := range keys {
		check(t, h.Set(ctx, key, "old", 0).Err())
	}
	for round, stop := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		keys = append(keys, fmt.Sprint("late", round))
		rig.Eventually(t, "every key to be cached", func() bool {
			check(t, h.MGet(ctx, keys...).Err())
			return h.info("eyewall_cached_keys") == len(keys)
		})
		rig.Eventually(t, "the keys to be saved", func() bool {
			saved, err := os.ReadFile(filepath.Join(dir, "hot-keys"))
			check(t, err)
			return stop == syscall.SIGTERM || !slices.ContainsFunc(keys, func(key string) bool { return !strings.Contains(string(saved), key) })
		})
		h.Signal(stop)
		if ended := h.Wait(); stop == syscall.SIGTERM {
			ended.Want(t, 0)
		}
		changed := fmt.Sprint("changed in round ", round)
		c.Must("put", "key000", changed)
		c.Must("put", keys[len(keys)-1], changed)
		deleteRange(t, c, "key1", "key2")

		h = startCache(t, c, "--dir", dir)
		h.awaitLog(fmt.Sprintf(`"the cache is warm" keys=%d`, len(keys)))
		if held, misses := h.info("eyewall_cached_keys"), h.info("keyspace_misses"); held != len(keys) || misses != 0 {
			t.Errorf("before any read it holds %d of %d keys, after %d misses", held, len(keys), misses)
		}
		h.hold("key000", changed)
		h.hold(keys[len(keys)-1], changed)
		h.hold("key001", "old")
		h.hold("key150", missing)
	}

	h.Kill()
	check(t, os.WriteFile(filepath.Join(dir, "hot-keys"), []byte("rubbish"), 0o600))
	h = startCache(t, c, "--dir", dir)
	h.awaitLog("could not be loaded")
	h.hold("key001", "old")
}

func TestMemoryIsBoundedAndReported(t *testing.T) {
	t.Parallel()
	c, ctx := startCluster(t, 1), t.Context()
	h, value := startCache(t, c, "--memory", "256KiB"), strings.Repeat("v", 8000)
	h.hold("first", missing)
	for i := range 100 {
		check(t, h.Set(ctx, fmt.Sprint(i), value, 0).Err())
	}
	rig.Eventually(t, "evictions that keep to the bound", func() bool {
		for i := range 100 {
			h.expect(fmt.Sprint(i), value)
		}
		return h.info("evicted_keys") > 0 && h.info("used_memory") <= 256<<10
	})
	_, metrics := fetch(t, h.http, "/metrics")
	for metric, field := range map[string]string{"hits_total": "keyspace_hits", "misses_total": "keyspace_misses", "max_bytes": "maxmemory"} {
		if got, want := numberAfter(t, metrics, "eyewall_cache_"+metric+" "), h.info(field); got != want || got == 0 {
			t.Errorf("the metric %s is %d, and INFO's %s is %d", metric, got, field, want)
		}
	}
	ready := func() int { code, _ := fetch(t, h.http, "/readyz"); return code }
	rig.Eventually(t, "the cache to be ready", func() bool { return ready() == http.StatusOK })
	c.Kill(1)
	if code, _ := fetch(t, h.http, "/healthz"); code != http.StatusOK || ready() != http.StatusServiceUnavailable {
		t.Errorf("with no cluster the cache should be healthy and not ready")
	}
	rig.Eventually(t, "the lease to run out", func() bool { return h.info("eyewall_leases") == 0 })
}

func TestBadFlagsAreNamed(t *testing.T) {
	t.Parallel()
	c := rig.Init(t, rig.Options{Replicas: 1})
	addr := c.SpareAddr(1, 1)
	for want, flags := range map[string][]string{
		`"resp" not set`:        {},
		"--resp is empty":       {"--resp", ""},
		"PORT or HOST:PORT":     {"--resp", "nowhere"},
		`--memory is "lots"`:    {"--resp", addr, "--memory", "lots"},
		"size of 64KiB or more": {"--resp", addr, "--memory", "1KiB"},
		"--dir:":                {"--resp", addr, "--dir", c.File},
	} {
		c.Run(append([]string{"cache"}, flags...)...).Want(t, 2, want)
	}
}
