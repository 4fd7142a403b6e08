package upgrade_test

import "testing"

func TestAReleasedClusterBecomesShardZero(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1)
	c.runOld(append([]string{"init"}, c.InitFlags()...)...).Want(t, 0)
	c.start(1, old)
	c.askOld("put", "a", "left").Want(t, 0)
	c.askOld("put", "z", "right").Want(t, 0)
	c.swap(1, current)
	c.Run("shard", "split", "m").Want(t, 2, "level 2", "`eyewall upgrade`")
	c.Must("upgrade")
	c.Must("shard", "split", "m")

	// The released client is refused even for the keys that stayed, since a scan of its would miss the rest.
	const why = "this cluster has several shards, and this client is too old"
	for _, args := range [][]string{{"get", "a"}, {"get", "z"}, {"get", "z", "--read", "causal"}, {"scan"}, {"put", "z", "lost"}, {"log", "list"}} {
		c.askOld(args...).Want(t, 2, why)
	}
	c.Run("scan").Want(t, 0, "left", "right")
}
