package doctor_test

import (
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestSelfTestOnKernelUDP(t *testing.T) {
	c := rig.Start(t, rig.Options{Replicas: 1, Durability: "disk"})
	peer := c.SpareAddr(1, 0)
	selfTest := []string{"doctor", "self-test", "--dir", c.ReplicaDir(1), "--peer"}
	c.Run(append(selfTest, peer)...).Want(t, 2, "stop that one first")
	c.Stop(1)
	c.Run(append(selfTest, "127.0.0.1")...).Want(t, 2, "address and a port")
	rig.Spawn(t, c.Command("doctor", "echo", "--listen", peer))
	c.Run(append(selfTest, peer, "--json")...).Want(t, 0, "kernel UDP", "came back whole", "none in disk mode")
	c.Run("nvm", "format", "--dir", c.ReplicaDir(1), "--erase").Want(t, 2, "is not a DAX device")
}
