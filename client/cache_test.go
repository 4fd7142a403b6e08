//go:build cgo

package client_test

import (
	"bytes"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func connectCached(t *testing.T, cfg client.Config) *client.Client {
	t.Helper()
	cfg.Timeout = rig.Patience
	c := must(client.Open(t.Context(), cfg))(t)
	t.Cleanup(func() { check(t, c.Close()) })
	return c
}

func cacheStatus(c *client.Client) status.Cached { return inhouse.Extras(c).Cache().Status() }

// untilHit repeats a read until all its keys come from the cache.
func untilHit(t *testing.T, c *client.Client, read func()) {
	t.Helper()
	rig.Eventually(t, "a read that hits", func() bool {
		before := cacheStatus(c)
		read()
		after := cacheStatus(c)
		return after.Misses == before.Misses && after.Hits > before.Hits
	})
}

func TestCache(t *testing.T) {
	dir := startCluster(t, nil)
	cfg, writer := client.Config{ClusterFile: dir, CacheBytes: 8 << 20}, connect(t, dir)
	t.Run("every read sees every write", func(t *testing.T) { testCachedReads(t, connectCached(t, cfg), writer) })
	t.Run("no read goes back", func(t *testing.T) { testCachedRace(t, connectCached(t, cfg), writer) })
	t.Run("with room for one call", func(t *testing.T) {
		testCachedReads(t, connectCached(t, client.Config{ClusterFile: dir, CacheBytes: 8 << 20, MaxPending: 1}), writer)
	})
	t.Run("bounded", func(t *testing.T) {
		testCacheBound(t, connectCached(t, client.Config{ClusterFile: dir, CacheBytes: 256 << 10}), writer)
	})
	t.Run("closed", func(t *testing.T) {
		c := connectCached(t, cfg)
		untilHit(t, c, func() { wantError(t, errOf(c.Get(t.Context(), []byte("none"))), client.ErrNotFound) })
		wantError(t, errOf(c.Get(t.Context(), make([]byte, client.MaxKey+1))), client.ErrTooLarge)
		check(t, c.Close())
		wantError(t, errOf(c.Get(t.Context(), []byte("none"))), client.ErrClosed)
	})
	for _, size := range []int64{-1, 64} {
		if _, err := client.Open(t.Context(), client.Config{ClusterFile: dir, CacheBytes: size}); err == nil {
			t.Errorf("a cache of %d bytes was accepted", size)
		}
	}
}

func testCachedReads(t *testing.T, c, writer *client.Client) {
	ctx, key, other := t.Context(), keyOn(1, "cached/"), keyOn(2, "cached/")
	show := func(value []byte, err error) string {
		shown := fmt.Sprintf("%s %v", value, err)
		clear(value) // the caller's to change
		return shown
	}
	reads := []func() string{
		func() string { return show(c.Get(ctx, key)) },
		func() string {
			got := make(chan string)
			check(t, c.GetAsync(ctx, key, func(value []byte, err error) { got <- show(value, err) }))
			return <-got
		},
		func() string {
			if r := must(c.GetMany(ctx, other, key))(t)[1]; r.Found {
				return show(r.Value, nil)
			}
			return show(nil, client.ErrNotFound)
		},
	}
	missing := show(nil, client.ErrNotFound)
	for _, read := range reads {
		for _, step := range []struct {
			write func() error
			want  string
		}{
			{func() error { return writer.Put(ctx, key, []byte("1")) }, "1 <nil>"},
			{func() error { return errOf(c.Increment(ctx, key, 1)) }, "2 <nil>"},
			{func() error { return writer.DeleteRange(ctx, []byte("cached/"), []byte("cached0")) }, missing},
			{func() error { return writer.Put(ctx, key, nil) }, " <nil>"},
			{func() error { return writer.Delete(ctx, key) }, missing},
		} {
			check(t, step.write())
			untilHit(t, c, func() { want(t, read(), step.want) })
			want(t, read(), step.want)
		}
	}
}

func testCachedRace(t *testing.T, c, writer *client.Client) {
	ctx, a, b := t.Context(), keyOn(0, "race/"), keyOn(3, "race/")
	var (
		acknowledged atomic.Int64
		stopped      atomic.Bool
		readers      sync.WaitGroup
	)
	for range 2 {
		readers.Go(func() {
			for !stopped.Load() {
				least := acknowledged.Load()
				got, err := c.GetMany(ctx, a, b)
				if err != nil {
					t.Error(err)
					return
				}
				if n, _ := strconv.ParseInt(string(got[0].Value), 10, 64); n < least || !bytes.Equal(got[0].Value, got[1].Value) {
					t.Errorf("read %q and %q after %d was acknowledged", got[0].Value, got[1].Value, least)
					return
				}
			}
		})
	}
	defer readers.Wait()
	defer stopped.Store(true)
	for range rig.Scale(8, 2000) {
		hits := cacheStatus(c).Hits
		rig.Eventually(t, "a hit", func() bool { return cacheStatus(c).Hits > hits })
		var batch client.Batch
		batch.Increment(a, 1)
		batch.Increment(b, 1)
		acknowledged.Store(must(writer.Apply(ctx, &batch))(t)[0].Sum)
	}
}

func testCacheBound(t *testing.T, c, writer *client.Client) {
	ctx, value := t.Context(), bytes.Repeat([]byte("v"), 4000)
	var (
		keys  [][]byte
		batch client.Batch
	)
	for i := range 200 {
		keys = append(keys, fmt.Append(nil, "bounded/", i))
		batch.Put(keys[i], value)
	}
	large := []byte("bounded/large")
	batch.Put(large, bytes.Repeat(value, 50))
	must(writer.Apply(ctx, &batch))(t)
	rig.Eventually(t, "evictions", func() bool {
		for _, r := range must(c.GetMany(ctx, keys...))(t) {
			want(t, len(r.Value), len(value))
		}
		return cacheStatus(c).Evictions > 0
	})
	hits := cacheStatus(c).Hits
	for range 3 {
		want(t, len(must(c.Get(ctx, large))(t)), 50*len(value))
	}
	want(t, cacheStatus(c).Hits, hits)
	rig.Eventually(t, "the cache to be within its bound", func() bool { s := cacheStatus(c); return s.Bytes <= s.MaxBytes })
}
