// Package chaos_test checks that clusters of real processes keep their keys linearizable
// and their streams exact through faults of processes, networks and disks, and
// through changes of membership, on both dataplanes.
package chaos_test

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

func TestMain(m *testing.M) { os.Exit(rig.AsRoot(m)) }

const (
	logs            = 4
	port            = 7400
	clientHost      = 0
	electionTimeout = 200 * time.Millisecond
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// cluster has each replica on a host of its own.
type cluster struct {
	*rig.Cluster
	t          *testing.T
	lan        *testnet.LAN
	durability string
	// hosts says where each member runs, and highest is the last id given out.
	hosts   map[int]int
	highest int

	began time.Time
	// alone says that the fault under way overlaps no other.
	alone bool
	// tables counts the network faults, and bitten those that dropped a packet.
	tables, bitten int
}

func start(t *testing.T, dataplane, durability string, newcomers int) *cluster {
	return startSized(t, dataplane, durability, 3, newcomers)
}

func startSized(t *testing.T, dataplane, durability string, replicas, newcomers int) *cluster {
	hosts := 1 + replicas + newcomers // the first is for the clients
	c := &cluster{t: t, lan: testnet.New(t, hosts), durability: durability, hosts: map[int]int{}, began: time.Now()}
	for host := range hosts {
		if host == clientHost || dataplane == "udp" {
			c.lan.UseKernel(host)
		} else {
			c.lan.ShareWithKernel(host) // for repair's client
		}
	}
	var driver []string
	var starts int
	o := rig.Options{
		Logs: logs, Durability: durability,
		Prefix: func(id int) []string { return c.lan.Prefix(c.hosts[id]) },
		// The small flashlog makes a replica that was away fetch a checkpoint now and then.
		Tuning: []string{fmt.Sprintf("election_timeout = %q", electionTimeout), `flashlog = "1MiB"`, `arena = "16MiB"`},
		// Replicas differ in their lanes, and come back with another number than their peers remember.
		ServeArgs: func(int) []string {
			starts++
			return append([]string{"--lanes", strconv.Itoa(1 + starts%logs)}, driver...)
		},
	}
	for range replicas {
		_, member := c.place()
		o.Members = append(o.Members, member)
	}
	if dataplane == "dpdk" {
		o.Tuning = o.Tuning[:2] // its queues keep more buffers than a small arena has
		driver = []string{"--dataplane", "dpdk", "--eal", testnet.EAL(testnet.AFPacket)}
	}
	c.Cluster = rig.Start(t, o)
	c.waitWhole()
	for _, r := range c.Status().Replicas {
		if r.Up && (r.Dataplane != dataplane || r.Durability != durability || r.Lanes < 2 && r.ID < logs) {
			t.Fatalf("replica %d is on %s in %s mode, with %d lanes", r.ID, r.Dataplane, r.Durability, r.Lanes)
		}
	}
	return c
}

// note logs a step with the time of day, by which to find it in the replicas' logs, and the histories' time.
func (c *cluster) note(format string, args ...any) {
	c.t.Helper()
	c.t.Logf("%s (%v): %s", time.Now().Format("15:04:05.000"), time.Since(c.began), fmt.Sprintf(format, args...))
}

func (c *cluster) connect() (db *client.Client) {
	c.lan.Within(clientHost, func() (err error) {
		db, err = client.Open(c.t.Context(), client.Config{ClusterFile: c.File, Timeout: rig.Patience})
		return err
	})
	c.t.Cleanup(func() { _ = db.Close() })
	return db
}

func chaosTime() string { return cmp.Or(os.Getenv("EYEWALL_CHAOS"), rig.Scale("0", "20m")) }

// Each cluster meets every fault once, and one of the upheavals. Then they share
// $EYEWALL_CHAOS, which is 20m in a soak, for random faults that may overlap.
func TestHistoriesAreLinearizable(t *testing.T) {
	total, err := time.ParseDuration(chaosTime())
	if err != nil {
		t.Fatalf("EYEWALL_CHAOS: %v", err)
	}
	cases := [][2]string{{"udp", "disk"}, {"dpdk", "memory"}, {"udp", "memory"}, {"dpdk", "disk"}}
	dealt := rand.Perm(len(upheavals))
	for n, test := range cases {
		t.Run(test[0]+"/"+test[1], func(t *testing.T) {
			if total == 0 {
				t.Parallel() // most of the time goes in waiting for elections
			}
			c := start(t, test[0], test[1], 1)
			w := startWorkload(c)
			w.advance()
			for turn, i := range rand.Perm(len(faults)) {
				if turn == len(faults)/2 {
					c.shake(w, upheavals[dealt[n]], faults[i])
				} else {
					c.strike(w, faults[i])
				}
			}
			for time.Since(w.began) < total/time.Duration(len(cases)) {
				together := []fault{faults[rand.N(len(faults))], faults[rand.N(len(faults))]}[rand.N(2):]
				if rand.N(3) == 0 {
					c.shake(w, upheavals[rand.N(len(upheavals))], together...)
				} else {
					c.strike(w, together...)
				}
			}
			w.stop()
			c.note("%d of the %d faults on the switch dropped packets", c.bitten, c.tables)
			// A rule may match nothing, as when its replica is dead or no longer leads.
			if 2*c.bitten < c.tables {
				t.Error("the traffic bypasses the switch's rules")
			}
			c.StartAll()
			if w.checkHistories() == 0 {
				t.Error("no fault left a write without an answer")
			}
			w.checkStreams()
			c.Run("verify", "--timeout", rig.Patience.String()).Want(t, 0, "equal")
		})
	}
}
