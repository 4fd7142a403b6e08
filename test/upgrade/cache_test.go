package upgrade_test

import (
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestACacheWaitsForTheUpgradeAndFollowsAReleasedClient(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1)
	c.runOld(append([]string{"init"}, c.InitFlags()...)...).Want(t, 0)
	var db *client.Client
	connect := func() {
		opened, err := client.Open(t.Context(), client.Config{ClusterFile: c.File, Timeout: rig.Patience, CacheBytes: 1 << 20})
		check(t, err)
		t.Cleanup(func() { check(t, opened.Close()) })
		db = opened
	}
	hit := func(want string) bool {
		before := inhouse.Extras(db).Cache().Status().Hits
		got, err := db.Get(t.Context(), []byte("k"))
		if check(t, err); string(got) != want {
			t.Fatalf("k is %.20q, want %.20q", got, want)
		}
		return inhouse.Extras(db).Cache().Status().Hits > before
	}

	c.start(1, old)
	c.askOld("put", "k", "first").Want(t, 0)
	for _, next := range []version{old, current} {
		c.swap(1, next)
		c.Run("cache", "--resp", c.SpareAddr(1, 0)).Want(t, 2, "a cache needs level 2", "`eyewall upgrade`")
		connect()
		for range 5 {
			if hit("first") {
				t.Fatal("a key was cached at level 1")
			}
		}
	}

	c.Must("upgrade")
	rig.Eventually(t, "a hit", func() bool { return hit("first") })
	for _, value := range []string{"small", strings.Repeat("in pieces", 2000)} {
		c.askOld("put", "k", value).Want(t, 0)
		rig.Eventually(t, "a hit", func() bool { return hit(value) })
	}
}
