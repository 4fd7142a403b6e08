package dpdk_test

import (
	"slices"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

func TestShardsSplitAndMerge(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "memory", testnet.AFPacket, testnet.AFPacket, testnet.AFXDP)
	c.StartAll()
	before := []line{blob("a", 300_001), blob("n", 1), blob("u", 300_002)}
	after := []line{blob("b", 2), blob("o", 300_003), blob("v", 3)}
	c.load(before...)
	c.Must("shard", "split", "m", "--timeout", "60s")
	c.Must("shard", "split", "t", "--timeout", "60s")
	c.load(after...)

	c.Kill(1, 2, 3)
	c.StartAll()
	c.Must("shard", "merge", "m", "--timeout", "60s")
	c.holds(slices.Concat(before, after))
}
