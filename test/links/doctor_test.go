package links_test

import (
	"fmt"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

func (c *cluster) doctor() func() string { return c.output(1, "doctor", "--dir", c.ReplicaDir(1)) }

func TestDoctorAmongRunningPeers(t *testing.T) {
	c := start(t)
	c.awaitText(c.doctor(), "exit 0", "replica 2 answers on TCP 10.78.0.12:7400", "replica 3 at 10.78.0.13 answers on UDP ports 7400-7403")
	c.lan.Drop(
		udp(1, 2)+" udp dport 7401",
		udp(2, 1)+" udp dport 7403",
		udp(3, 1)+" ip length > 1333",
	)
	c.awaitText(c.doctor(), "exit 1",
		"replica 2 at 10.78.0.12 does not answer on UDP port 7401",
		"replica 1 cannot hear replica 2 on its UDP port 7403",
		"the path to replica 3 at 10.78.0.13 carries 1333 bytes, but the cluster sends 1500")
}

func TestDoctorBeforeTheFirstStart(t *testing.T) {
	c := prepare(t)
	c.lan.Drop(
		udp(1, 2)+" udp dport 7402",
		udp(1, 3)+" ip length > 1400",
		fmt.Sprintf("ip daddr %v tcp dport 7400", testnet.ControlIP(3)),
	)
	c.awaitText(c.doctor(), "exit 1",
		"the host of replica 2, which is not running, is reached on TCP",
		"nothing comes back from replica 2 at 10.78.0.12 on UDP port 7402",
		"cannot reach replica 3 at 10.78.0.13:7400",
		"the path to replica 3 at 10.78.0.13 carries small packets, but not the 1500 bytes")
}
