// Package chaos_test checks that clusters of real processes stay linearizable
// through kills, pauses, partitions and loss, on both dataplanes.
package chaos_test

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/rig"
	"github.com/eyewall-io/eyewall/internal/testnet"
)

func TestMain(m *testing.M) { os.Exit(rig.AsRoot(m)) }

const (
	logs            = 4
	port            = 7400
	clientHost      = 0
	electionTimeout = 200 * time.Millisecond
)

// cluster has replica i on host i.
type cluster struct {
	*rig.Cluster
	t     *testing.T
	lan   *testnet.LAN
	diary []string
	// tables counts the network faults, and bitten those that dropped a packet.
	tables, bitten int
}

func start(t *testing.T, dataplane, durability string) *cluster {
	const replicas = 3
	lan := testnet.New(t, 1+replicas)
	lan.UseKernel(clientHost)
	o := rig.Options{
		Logs: logs, Durability: durability, Prefix: lan.Prefix,
		// The small flashlog makes a replica that was away fetch a checkpoint now and then.
		Tuning: []string{fmt.Sprintf("election_timeout = %q", electionTimeout), `flashlog = "1MiB"`, `arena = "16MiB"`},
	}
	for id := 1; id <= replicas; id++ {
		o.Members = append(o.Members, fmt.Sprintf("%d=%v:%d,control=%v:%[3]d", id, testnet.DataIP(id), port, testnet.ControlIP(id)))
		if dataplane == "udp" {
			lan.UseKernel(id)
		}
	}
	if dataplane == "dpdk" {
		o.Tuning = o.Tuning[:2] // its queues keep more buffers than a small arena has
		o.ServeArgs = func(int) []string { return []string{"--dataplane", "dpdk", "--eal", testnet.EAL(testnet.AFPacket)} }
	}
	c := &cluster{Cluster: rig.Start(t, o), t: t, lan: lan}
	for _, id := range c.IDs() {
		if r := c.StatusOf(id); r.Dataplane != dataplane || r.Durability != durability {
			t.Fatalf("replica %d is on %s in %s mode", r.ID, r.Dataplane, r.Durability)
		}
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the faults were:\n%s", strings.Join(c.diary, "\n"))
		}
	})
	return c
}

func (c *cluster) connect() (db *client.Client) {
	c.lan.Within(clientHost, func() (err error) {
		db, err = client.Open(c.t.Context(), client.Config{ClusterFile: c.File})
		return err
	})
	c.t.Cleanup(func() { _ = db.Close() })
	return db
}

// Each cluster meets every fault once. Then they share $EYEWALL_CHAOS, which is 20m
// in a soak, for random faults that may overlap.
func TestHistoriesAreLinearizable(t *testing.T) {
	total, err := time.ParseDuration(cmp.Or(os.Getenv("EYEWALL_CHAOS"), rig.Scale("0", "20m")))
	if err != nil {
		t.Fatalf("EYEWALL_CHAOS: %v", err)
	}
	cases := [][2]string{{"udp", "disk"}, {"dpdk", "memory"}, {"udp", "memory"}, {"dpdk", "disk"}}
	for _, test := range cases {
		t.Run(test[0]+"/"+test[1], func(t *testing.T) {
			if total == 0 {
				t.Parallel() // most of the time goes in waiting for elections
			}
			c := start(t, test[0], test[1])
			w := startWorkload(c)
			w.advance()
			for _, i := range rand.Perm(len(faults)) {
				c.strike(w, faults[i])
			}
			for time.Since(w.began) < total/time.Duration(len(cases)) {
				c.strike(w, []fault{faults[rand.N(len(faults))], faults[rand.N(len(faults))]}[rand.N(2):]...)
			}
			w.stop()
			t.Logf("%d faults in %v; %d of the %d on the switch dropped packets", len(c.diary), time.Since(w.began).Round(time.Second), c.bitten, c.tables)
			// A rule may match nothing, as when its replica is dead or no longer leads.
			if 2*c.bitten < c.tables {
				t.Error("the traffic bypasses the switch's rules")
			}
			c.StartAll()
			w.check()
			c.Run("verify", "--timeout", rig.Patience.String()).Want(t, 0, "equal")
		})
	}
}
