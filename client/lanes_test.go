//go:build cgo

package client_test

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/node"
)

// tally counts in a key on each of two logs, and in a stream on a third.
type tally struct {
	db     *client.Client
	keys   [][]byte
	stream *client.Stream
	count  atomic.Int64
}

// step makes a write on one log and a gang, and reads both back.
func (w *tally) step(ctx context.Context) error {
	n := w.count.Load()
	if offset, err := w.stream.Append(ctx, make([]byte, n*331%5000)); err != nil || offset != uint64(n) {
		return fmt.Errorf("record %d has the offset %d: %w", n, offset, err)
	}
	var b client.Batch
	for _, key := range w.keys {
		b.Increment(key, 1)
	}
	if _, err := w.db.Apply(ctx, &b); err != nil {
		return err
	}
	consistency := []client.Consistency{client.Linearizable, client.Weak, client.Causal}[n%3]
	results, err := w.db.Reading(consistency).GetMany(ctx, w.keys...)
	for _, r := range results {
		if string(r.Value) != strconv.FormatInt(n+1, 10) {
			return fmt.Errorf("a count is %q after %d increments", r.Value, n+1)
		}
	}
	w.count.Add(1)
	return err
}

// The simulator's rounds are atomic, so this is where the race detector sees lanes meet:
// in gangs, reads, replies, a flush, a handover and a replica's end.
func TestSeveralLanesUnderLoad(t *testing.T) {
	for _, durability := range []string{"disk", "memory"} {
		t.Run(durability, func(t *testing.T) {
			cluster := rig.Init(t, rig.Options{Logs: logs, Durability: durability})
			nodes := map[int]*node.Node{}
			open := func(id int) {
				n := must(node.Open(node.Config{Dir: cluster.ReplicaDir(id), Lanes: id + 1, Logger: warnings(t)}))(t)
				t.Cleanup(func() { check(t, n.Close()) })
				nodes[id] = n
			}
			for _, id := range cluster.IDs() {
				open(id)
			}

			var wg sync.WaitGroup
			running, stop := context.WithCancel(t.Context())
			defer wg.Wait()
			defer stop()
			tallies := make([]tally, 2*logs)
			for i := range tallies {
				w, name := &tallies[i], fmt.Sprint(i, "/")
				w.db, w.keys = connect(t, cluster.File), [][]byte{keyOn(i%logs, name), keyOn((i+1+i/logs)%logs, name)}
				w.stream = w.db.Stream(string(keyOn((i+3)%logs, name)))
				wg.Go(func() {
					for running.Err() == nil {
						if err := w.step(t.Context()); err != nil {
							t.Errorf("worker %d: %v", i, err)
							return
						}
					}
				})
			}
			progress := func() {
				for i := range tallies {
					goal := tallies[i].count.Load() + 3
					rig.Eventually(t, "every worker to go on", func() bool { return tallies[i].count.Load() >= goal || t.Failed() })
				}
			}

			for round := range rig.Scale(1, 30) {
				id := 3 - round%3
				progress()
				cluster.Must("leader", "transfer", strconv.Itoa(id))
				want(t, cluster.StatusOf(id).Lanes, id+1)
				cluster.Must("flush")
				progress()
				check(t, nodes[id].Close())
				progress()
				open(id)
			}
			cluster.Must("verify")
		})
	}
}
