package dpdk_test

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

func clusterOn(t *testing.T, driver, durability string) cluster {
	if driver == testnet.Memif {
		return newMemifCluster(t, durability)
	}
	return newCluster(t, durability, driver, driver, driver)
}

func TestImportSurvivesKills(t *testing.T) {
	t.Parallel()
	const largest = 4 << 20
	cases := [][2]string{{testnet.AFPacket, "disk"}, {testnet.AFPacket, "memory"}, {testnet.AFXDP, "disk"}, {testnet.AFXDP, "memory"}, {testnet.Memif, "memory"}}
	for _, test := range rig.Scale(cases, append(cases, [2]string{testnet.Memif, "disk"})) {
		t.Run(test[0]+"/"+test[1], func(t *testing.T) {
			t.Parallel()
			c := clusterOn(t, test[0], test[1])
			c.StartAll()
			for _, id := range c.IDs() {
				if r := c.StatusOf(id); r.Dataplane != "dpdk" || r.Durability != test[1] {
					t.Fatalf("replica %d is on %s in %s mode", r.ID, r.Dataplane, r.Durability)
				}
			}
			stanzas := packages(t)
			half := len(stanzas) / 2
			before := slices.Concat(stanzas[:half], []line{blob("blob/1", largest)})
			after := slices.Concat([]line{blob("blob/2", largest)}, stanzas[half:])

			// The import cannot finish before the kill, because its input does not.
			reader, writer := io.Pipe()
			cmd := c.Command("import", "--timeout", "60s", "-")
			cmd.Stdin = reader
			importer := rig.Spawn(t, cmd)
			killed, first, second := make(chan struct{}), jsonLines(t, before), jsonLines(t, after)
			defer reader.Close()
			go func() {
				_, _ = io.Copy(writer, io.MultiReader(first, io.LimitReader(second, int64(second.Len()/2))))
				select {
				case <-killed:
					_, _ = io.Copy(writer, second)
				case <-t.Context().Done():
				}
				_ = writer.Close()
			}()
			leader := c.WaitLeader()
			rig.Eventually(t, "the import to begin", func() bool { return c.Run("get", before[0].Key).Code == 0 })
			c.Kill(leader)
			close(killed)
			importer.Wait().Want(t, 0)
			c.StartAll()
			c.holds(slices.Concat(before, after))

			c.Kill(1, 2, 3)
			c.StartAll()
			c.holds(slices.Concat(before, after))
			c.Stop(1, 2, 3)
		})
	}
}

// With offload on, a veth hands the kernel's datagrams over with unfinished
// checksums. With it off, the kernel verifies ours.
func TestKernelAndDPDKReplicasMix(t *testing.T) {
	t.Parallel()
	for _, offload := range []bool{true, false} {
		t.Run(fmt.Sprint("offload ", offload), func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, "memory", kernel, testnet.AFPacket, testnet.AFXDP)
			if !offload {
				c.lan.NoOffload(0)
				c.lan.NoOffload(1)
			}
			c.StartAll()
			var all []line
			for id := 1; id <= 3; id++ {
				c.Must("leader", "transfer", "--timeout", "60s", strconv.Itoa(id))
				all = append(all, blob(fmt.Sprint("long/", id), 300_001), blob(fmt.Sprint("short/", id), id))
				c.load(all[len(all)-2:]...)
				c.holds(all)
			}
		})
	}
}

func TestReplicaRestartsAtOnce(t *testing.T) {
	t.Parallel()
	for _, driver := range []string{testnet.AFXDP, testnet.Memif} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			c := clusterOn(t, driver, "memory")
			c.StartAll()
			// With replica 3 down, no write succeeds until the restarted one is back on the network.
			c.Stop(3)
			var all []line
			for round := range rig.Scale(4, 20) {
				id := 1 + round%2
				c.Kill(id)
				c.Start(id)
				all = append(all, blob(fmt.Sprint("round/", round), 5000))
				c.load(all[round])
			}
			c.StartAll()
			c.holds(all)
		})
	}
}

func TestServeNamesAMistake(t *testing.T) {
	t.Parallel()
	loopback := rig.Init(t, rig.Options{})
	loopback.Run("serve", "--dir", loopback.ReplicaDir(1), "--dataplane", "dpdk", "--eal", "--no-pci --no-huge").Want(t, 2, "replicas 1 and 2 share 127.0.0.1")

	c := rig.Init(t, rig.Options{Replicas: 1})
	serve := []string{"serve", "--dir", c.ReplicaDir(1), "--dataplane", "dpdk"}
	c.Run(serve...).Want(t, 2, "no EAL arguments")
	c.Run(append(serve, "--eal", "--no-pci --no-huge")...).Want(t, 4, "no network device")
}
