package chaos_test

import (
	"context"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

const witnessID, readerID = 3, 4

// otherStore returns the voter with a store that does not lead.
func otherStore(leader int) int { return 3 - leader }

var roleFaults = []fault{
	{"let only the witness have the newest entries, then kill the leader", func(c *cluster, leader, _ int) func() {
		heal := c.drop(c.link([]int{leader, witnessID}, []int{otherStore(leader), readerID}))
		return func() {
			restart := c.kill(leader)
			heal()
			c.WaitLeader(leader)
			restart()
		}
	}},
	{"kill the witness, and pause the reader", func(c *cluster, _, _ int) func() {
		c.Pause(readerID)
		restart := c.kill(witnessID)
		return func() { c.Resume(readerID); restart() }
	}},
	{"cut the leader and the reader off from the other voters", func(c *cluster, leader, _ int) func() {
		near, far := []int{leader, readerID}, []int{otherStore(leader), witnessID}
		return c.drop(c.link(near, far), c.link(far, near))
	}},
}

// readAt adds linearizable reads that prefer one replica to the workload's histories.
func (w *workload) readAt(ctx context.Context, r client.Reader) {
	ticks := time.NewTicker(pace)
	defer ticks.Stop()
	for ; ctx.Err() == nil; <-ticks.C {
		g, _ := w.pick()
		k := &call{steps: readAll, begin: time.Since(w.began)}
		keys := g.keys[:]
		if i := rand.N(4 * groupKeys); i >= groupKeys {
			k.steps, keys = []step{{get, uint8(i % groupKeys), 0}}, keys[i%groupKeys:][:1]
		}
		results, err := r.GetMany(ctx, keys...)
		if k.end = time.Since(w.began); err != nil {
			continue // it says nothing
		}
		if k.results, err = numbers(k.steps, results); err != nil {
			w.t.Error(err)
		}
		w.mu.Lock()
		g.history = append(g.history, k)
		w.mu.Unlock()
	}
}

func TestAWitnessAndAReaderKeepHistoriesLinearizable(t *testing.T) {
	t.Parallel()
	cases := [][2]string{{"udp", "disk"}, {"dpdk", "memory"}}
	for _, test := range rig.Scale(cases[:1], cases) {
		t.Run(test[0]+"/"+test[1], func(t *testing.T) {
			c := start(t, test[0], test[1], 1)
			c.Must("member", "role", strconv.Itoa(witnessID), "witness")
			c.join("add", "--role", "reader")
			c.waitWhole()
			w := startWorkload(c)
			readers := []client.Reader{}
			for _, id := range []uint16{1, 2, readerID} {
				readers = append(readers, c.connect().Reading(client.Linearizable).Prefer(id))
			}
			stopReads := w.launch(len(readers), func(ctx context.Context, i int) { w.readAt(ctx, readers[i]) })
			w.advance()
			for n, f := range rig.Scale(roleFaults, slices.Repeat(slices.Concat(roleFaults, roleFaults, faults), 3)) {
				c.waitWhole()
				c.Must("set", "fan-out", []string{"star", "chain"}[n%2])
				c.strike(w, f)
			}
			stopReads()
			w.stop()
			c.waitWhole()
			w.checkHistories()
			w.checkStreams()
			c.Run("verify", "--timeout", rig.Patience.String()).Want(t, 0, "replicas 1, 2, 4: equal")
		})
	}
}
