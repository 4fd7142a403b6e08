package cache_test

import (
	"errors"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestACacheShowsNoKeyThatHasExpired(t *testing.T) {
	t.Parallel()
	c, ctx := startCluster(t, 1), t.Context()
	db, err := client.Open(ctx, client.Config{ClusterFile: c.File, Timeout: rig.Patience})
	check(t, err)
	defer db.Close()
	h := startCache(t, c, "--dir", t.TempDir())
	key := []byte("k")
	check(t, db.PutWithTTL(ctx, key, []byte("1"), time.Hour))
	h.hold("k", "1")
	check(t, db.Expire(ctx, key, 1500*time.Millisecond))
	rig.Eventually(t, "the key to expire", func() bool {
		_, direct := db.Get(ctx, key)
		gone := errors.Is(direct, client.ErrNotFound)
		if cached := h.Get(ctx, "k").Err(); gone && !errors.Is(cached, redis.Nil) {
			t.Fatalf("the cache still has the key (%v)", cached)
		}
		return gone
	})
	if keys, _, err := h.Scan(ctx, 0, "", 10).Result(); err != nil || len(keys) > 0 || h.Exists(ctx, "k").Val() != 0 {
		t.Errorf("SCAN or EXISTS shows the key: %v, %v", keys, err)
	}
}
