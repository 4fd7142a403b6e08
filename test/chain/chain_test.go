// Package chain_test runs chains of real processes on both dataplanes, in private network namespaces.
package chain_test

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

// cluster has replica N on host N, and runs commands on host 0. Replica 1 leads, so a chain is in the order of the ids.
type cluster struct {
	*rig.Cluster
	t   *testing.T
	lan *testnet.LAN
	// writes counts those of write.
	writes int
}

// newCluster makes a replica for each element of dpdk, which says what it runs on. It starts none.
func newCluster(t *testing.T, logs int, dpdk ...bool) *cluster {
	lan := testnet.New(t, 1+len(dpdk))
	lan.UseKernel(0)
	o := rig.Options{Logs: logs, Durability: "memory", Prefix: lan.Prefix}
	for i := range dpdk {
		o.Members = append(o.Members, fmt.Sprintf("%d=%v:7400,control=%v:7400", i+1, testnet.DataIP(i+1), testnet.ControlIP(i+1)))
		if !dpdk[i] {
			lan.UseKernel(i + 1)
		}
	}
	o.ServeArgs = func(id int) []string {
		if dpdk[id-1] {
			return []string{"--http", "7480", "--dataplane", "dpdk", "--eal", testnet.EAL(testnet.AFPacket)}
		}
		return []string{"--http", "7480"}
	}
	return &cluster{Cluster: rig.Init(t, o), t: t, lan: lan}
}

// report is declared apart from the product's types, so that a renamed field is noticed.
type report struct {
	Chain *struct {
		Order, Direct []int
		Bypassed      []struct{ From, To int }
	}
	Replicas []struct {
		Counters struct {
			Forwarded int `json:"forwarded_datagrams"`
		}
	}
}

func (c *cluster) report() (r report) {
	if err := json.Unmarshal([]byte(c.Must("status", "--json")), &r); err != nil {
		c.t.Fatal(err)
	}
	return r
}

// write puts a new value of several datagrams.
func (c *cluster) write() {
	c.writes++
	c.Must("put", fmt.Sprint("key", c.writes), strings.Repeat("v", 5000))
}

// await keeps writing, since an idle chain tries no link, until read returns all the texts.
func (c *cluster) await(read func() string, texts ...string) {
	c.t.Helper()
	var got string
	defer func() {
		if c.t.Failed() {
			c.t.Logf("the last text: %s", got)
		}
	}()
	rig.Eventually(c.t, fmt.Sprintf("%q", texts), func() bool {
		c.write()
		got = read()
		for _, text := range texts {
			if !strings.Contains(got, text) {
				return false
			}
		}
		return true
	})
}

func (c *cluster) text() string  { return c.Must("status") }
func (c *cluster) chain() string { return fmt.Sprintf("%+v", c.report().Chain) }

func (c *cluster) metrics(id int) func() string {
	return func() string {
		return rig.Spawn(c.t, c.lan.Command(id, "curl", "--silent", "--noproxy", "*", "http://127.0.0.1:7480/metrics")).Wait().Stdout
	}
}

// awaitForwarding waits until every follower but the last has passed on some more datagrams.
func (c *cluster) awaitForwarding() {
	c.t.Helper()
	for i := 1; i < len(c.IDs())-1; i++ {
		before := 0
		rig.Eventually(c.t, fmt.Sprint("replica ", i+1, " to forward"), func() bool {
			now := c.report().Replicas[i].Counters.Forwarded // 0 if it was slow to answer
			if before == 0 {
				before = now
			}
			c.write()
			return now > before
		})
	}
}

func link(from, to int) string {
	return fmt.Sprintf("ip saddr %v ip daddr %v", testnet.DataIP(from), testnet.DataIP(to))
}

func TestAChainOfKernelAndDPDKReplicas(t *testing.T) {
	t.Parallel()
	const whole = "Chain: 1 -> 2 -> 3 -> 4 -> 5\n"
	c := newCluster(t, 1, false, true, false, true, false)
	c.StartAll()
	c.Run("set").Want(t, 0, "fan-out           star\n")
	c.Run("set", "fan-out", "ring").Want(t, 2, `fan-out cannot be "ring": give star or chain`)
	if said := c.text() + c.Must("status", "--json") + c.metrics(1)(); strings.Contains(strings.ToLower(said), "chain") {
		t.Errorf("a star's status speaks of chains:\n%s", said)
	}
	c.Must("set", "preferred-leader", "1")
	c.Must("set", "fan-out", "chain")
	c.await(c.text, whole)
	c.awaitForwarding()

	heal := c.lan.Drop(link(2, 3))
	c.await(c.text, "Chain: 1 -> 2 -> 3 -> 4 -> 5; 2 -> 3 is bypassed")
	c.await(c.chain, "Order:[1 2 3 4 5] Direct:[] Bypassed:[{From:2 To:3}")
	c.await(c.metrics(1), `eyewall_chain_position{host="4"} 3`, `eyewall_chain_link_bypassed{from="2",to="3"} 1`, "eyewall_chain_direct_followers 0")
	c.await(c.metrics(3), "eyewall_forwarded_datagrams_total")
	heal()
	c.await(c.text, whole)

	// Each forwarder must now decrypt, encrypt again, and split what it sends.
	c.Must("set", "encryption", "on")
	c.lan.Drop(link(2, 3)+" ip length > 1400", link(3, 4)+" ip length > 1400")
	c.await(c.text, whole, "only 1400 of 1500 bytes")
	c.awaitForwarding()

	c.Kill(3)
	c.await(c.text, "Chain: 1 -> 2 -> 4 -> 5", "sent directly to 3")
	c.Start(3)
	c.await(c.text, whole)

	c.Must("set", "fan-out", "star")
	c.await(c.chain, "<nil>")
	if keys := strings.Count(c.Must("scan"), "\n"); keys != c.writes {
		t.Errorf("%d of %d writes are there", keys, c.writes)
	}
	c.Run("verify").Want(t, 0, "equal")
}

func TestEachShardHasAChain(t *testing.T) {
	t.Parallel()
	c := &cluster{Cluster: rig.Start(t, rig.Options{Logs: 2, Durability: "memory"}), t: t}
	c.Must("shard", "split", "a")
	c.Must("set", "fan-out", "chain")
	c.await(c.text, "Chain of shard 0: ", "Chain of shard 1: ")
	rig.Eventually(t, "the chain of shard 1 to be whole", func() bool {
		c.write()
		var s struct {
			Shards []struct{ Chain struct{ Order []int } }
		}
		return json.Unmarshal([]byte(c.Must("status", "--json")), &s) == nil && len(s.Shards) == 2 && len(s.Shards[1].Chain.Order) == 3
	})
}

func TestMain(m *testing.M) {
	if dir := os.Getenv(watchedDir); dir != "" {
		serveWatched(dir, os.Getenv(watchedEAL))
	}
	os.Exit(rig.AsRoot(m))
}
