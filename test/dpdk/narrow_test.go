package dpdk_test

import (
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

func TestNarrowPaths(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "memory", testnet.AFPacket, testnet.AFPacket, kernel)
	c.lan.Drop("ip protocol udp ip length > 1400")
	c.StartAll()
	lines := []line{blob("small", 5000), blob("large", 300_000)}
	c.load(lines...)
	c.holds(lines)
	rig.Eventually(t, "status to name all six paths", func() bool { return strings.Count(c.Must("status"), "only 1400 of 1500 bytes") == 6 })
}
