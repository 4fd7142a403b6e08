//go:build cgo

package client_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestTransfersKeepTheirTotalWhileLeadersAreKilled(t *testing.T) {
	cluster := rig.Start(t, rig.Options{Logs: logs})
	ctx, counter := t.Context(), []byte("transfers")
	var accounts [][]byte
	for log := range logs {
		accounts = append(accounts, keyOn(log, "account/a"), keyOn(log, "account/b"))
	}
	balanced := func(r client.Reader) error {
		results, err := r.GetMany(ctx, accounts...)
		total := 0
		for _, result := range results {
			n, _ := strconv.Atoi(string(result.Value)) // an absent account holds 0
			total += n
		}
		if total != 0 {
			return fmt.Errorf("the accounts add up to %d", total)
		}
		return err
	}
	transfer := func(c *client.Client) error {
		var b client.Batch
		amount := rand.Int64N(100)
		b.Increment(accounts[rand.IntN(len(accounts))], -amount)
		b.Increment(accounts[rand.IntN(len(accounts))], amount)
		b.Increment(counter, 1)
		return errOf(c.Apply(ctx, &b))
	}
	const writers = 2
	steps := []func(*client.Client) error{
		transfer, transfer,
		func(c *client.Client) error { return balanced(c.Reading(client.Linearizable)) },
		func(c *client.Client) error { return balanced(c.Reading(client.Weak)) },
		func(c *client.Client) error { return balanced(c.Reading(client.Causal)) },
		func(c *client.Client) error {
			s, err := c.Snapshot(ctx)
			if err != nil {
				return err
			}
			defer s.Close()
			return balanced(s.Reader)
		},
	}

	var wg sync.WaitGroup
	running, stop := context.WithCancel(ctx)
	defer wg.Wait()
	defer stop()
	counts := make([]atomic.Int64, len(steps))
	for i, step := range steps {
		c := connect(t, cluster.File)
		wg.Go(func() {
			for ; running.Err() == nil; counts[i].Add(1) {
				if err := step(c); err != nil {
					t.Errorf("worker %d: %v", i, err)
					return
				}
			}
		})
	}
	progress := func() {
		for i := range counts {
			goal := counts[i].Load() + 20
			rig.Eventually(t, "every worker to go on", func() bool { return counts[i].Load() >= goal || t.Failed() })
		}
	}
	for range rig.Scale(3, 50) {
		progress()
		leader := cluster.WaitLeader()
		cluster.Kill(leader)
		progress()
		cluster.StartAll()
	}
	stop()
	wg.Wait()

	var acknowledged int64
	for i := range writers {
		acknowledged += counts[i].Load()
	}
	want(t, must(connect(t, cluster.File).Increment(ctx, counter, 0))(t), acknowledged)
	cluster.Must("verify", "--timeout", "60s")
}
