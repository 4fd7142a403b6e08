package feed_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// The accounts, and the counts of each writer's transfers, lie on both sides of every boundary.
var (
	accounts = []string{"a/account", "j/account", "p/account", "z/account"}
	counters = []string{"b/count", "y/count"}
)

// ledger is a copy of the keys that requires each transfer to come whole, once and in order.
type ledger struct {
	values map[string]int64
	token  client.FeedToken
	time   time.Time
	err    error
}

func (l *ledger) take(c client.Change) {
	key := string(c.Key)
	n, err := strconv.ParseInt(string(c.Value), 10, 64)
	if counts := bytes.HasSuffix(c.Key, []byte("/count")); err != nil || c.Time.Before(l.time) || counts && !c.Snapshot && n != l.values[key]+1 {
		l.err = errors.Join(l.err, fmt.Errorf("%+v follows %d at %v", c, l.values[key], l.time))
	}
	l.values[key], l.token, l.time = n, c.Token, c.Time
	var total int64
	for _, account := range accounts {
		total += l.values[account]
	}
	if total != 0 && !c.More {
		l.err = errors.Join(l.err, fmt.Errorf("the accounts total %d at %v", total, c.Time))
	}
}

// follow starts a new watch from its token now and then, often in the middle of a batch.
func (l *ledger) follow(ctx context.Context, db *client.Client, seen *atomic.Int64) {
	for options := (client.WatchOptions{Snapshot: true}); l.err == nil; options = (client.WatchOptions{From: l.token}) {
		w, err := db.Watch(ctx, options)
		for left := 10 + rand.IntN(200); err == nil && left > 0; left-- {
			var change client.Change
			if change, err = w.Next(ctx); err == nil {
				l.take(change)
				seen.Add(1)
			}
		}
		if w != nil {
			w.Close()
		}
		if ctx.Err() != nil {
			return
		}
		l.err = errors.Join(l.err, err)
	}
}

func transfer(ctx context.Context, db *client.Client, counter string) error {
	var b client.Batch
	amount := rand.Int64N(100)
	b.Increment([]byte(accounts[rand.IntN(len(accounts))]), -amount)
	b.Increment([]byte(counter), 1)
	b.Increment([]byte(accounts[rand.IntN(len(accounts))]), amount)
	_, err := db.Apply(ctx, &b)
	return err
}

func TestACopyFromTheFeedOutlivesFailoversRestartsSplitsAndMerges(t *testing.T) {
	c := start(t, rig.Options{Durability: "disk"})
	db := connect(t, c.File)
	must(t, transfer(t.Context(), db, counters[0]))
	c.Must("set", "feed", "1h")
	late := &ledger{values: map[string]int64{}}
	must(t, drain(t.Context(), watch(t, db, client.WatchOptions{Snapshot: true, UntilNow: true}), late.take))

	var (
		writers, follower sync.WaitGroup
		stopped           atomic.Bool
		seen              atomic.Int64
	)
	following, stopFollowing := context.WithCancel(t.Context())
	stop := func() {
		stopped.Store(true)
		writers.Wait()
		stopFollowing()
		follower.Wait()
	}
	defer stop()
	for _, counter := range counters {
		own := connect(t, c.File)
		writers.Go(func() {
			pace := time.NewTicker(rig.Pace)
			defer pace.Stop()
			for ; !stopped.Load(); <-pace.C {
				if err := transfer(t.Context(), own, counter); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	live := &ledger{values: map[string]int64{}}
	follower.Go(func() {
		if live.follow(following, db, &seen); live.err != nil {
			t.Error(live.err)
		}
	})
	advance := func() {
		t.Helper()
		enough := seen.Load() + 60
		rig.Eventually(t, "the watcher to go on", func() bool { return seen.Load() >= enough || t.Failed() })
	}
	advance()
	failover := func() {
		leader := c.WaitLeader()
		c.Kill(leader)
		advance()
		c.Start(leader)
	}
	restart := func() {
		c.Kill(c.IDs()...)
		c.StartAll()
	}
	shard := func(args ...string) func() { return func() { c.Must(append([]string{"shard"}, args...)...) } }
	for range rig.Scale(1, 10) {
		for _, step := range []func(){failover, restart, shard("split", "m"), shard("split", "f"), failover, shard("merge", "m"), restart, shard("merge", "f")} {
			step()
			advance()
		}
	}
	stop()

	for _, l := range []*ledger{live, late} {
		must(t, drain(t.Context(), watch(t, connect(t, c.File), client.WatchOptions{From: l.token, UntilNow: true}), l.take))
		must(t, l.err)
		keys := 0
		for pair, err := range db.Scan(t.Context(), client.Range{}) {
			must(t, err)
			if keys++; strconv.FormatInt(l.values[string(pair.Key)], 10) != string(pair.Value) {
				t.Errorf("%s is %s, and %d in a copy", pair.Key, pair.Value, l.values[string(pair.Key)])
			}
		}
		if keys != len(l.values) {
			t.Errorf("there are %d keys, and %d in a copy", keys, len(l.values))
		}
	}
	c.Must("verify")
}

// More is written than the watcher, the arena and the flashlog hold together.
func TestASlowReaderHoldsUpNobody(t *testing.T) {
	c := start(t, rig.Options{Durability: "memory"})
	c.Must("set", "feed", "1h")
	db := connect(t, c.File)
	slow, stalled := watch(t, db, client.WatchOptions{}), watch(t, db, client.WatchOptions{})
	quick := watch(t, db, client.WatchOptions{Prefix: []byte("last")})
	const writes = 7
	valueOf := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, client.MaxValue-i) }
	for i := range writes {
		must(t, db.Put(t.Context(), []byte("large"), valueOf(i)))
	}
	must(t, db.Put(t.Context(), []byte("last"), nil))
	if change, err := quick.Next(t.Context()); err != nil || string(change.Key) != "last" {
		t.Fatalf("got %q, %v", change.Key, err)
	}
	for i := range writes {
		if change, err := slow.Next(t.Context()); err != nil || !bytes.Equal(change.Value, valueOf(i)) {
			t.Fatalf("change %d has %d bytes (%v)", i, len(change.Value), err)
		}
	}

	// The feed does not wait for a reader either.
	c.Must("set", "feed", "1s")
	c.Watch("status").Want(t, 0, "there are none")
	given := 0
	err := drain(t.Context(), stalled, func(change client.Change) {
		if !bytes.Equal(change.Value, valueOf(given)) {
			t.Fatalf("there is a gap after %d changes", given)
		}
		given++
	})
	if !errors.Is(err, client.ErrTooOld) {
		t.Errorf("after %d changes it ended with %v", given, err)
	}
}

func TestASnapshotOfManyPagesIsOneBatch(t *testing.T) {
	c := start(t, rig.Options{Replicas: 1, Durability: "memory"})
	c.Must("shard", "split", "k/0500")
	c.Must("set", "feed", "1h")
	db := connect(t, c.File)
	const keys = 1000
	var b client.Batch
	for i := range keys {
		b.Put(fmt.Appendf(nil, "k/%04d", i), make([]byte, 1000))
	}
	_, err := db.Apply(t.Context(), &b)
	must(t, err)
	w := watch(t, db, client.WatchOptions{Prefix: []byte("k/"), Snapshot: true})
	must(t, db.Delete(t.Context(), []byte("k/0999")))
	for i := range keys {
		change, err := w.Next(t.Context())
		if err != nil || string(change.Key) != fmt.Sprintf("k/%04d", i) || !change.Snapshot || change.More != (i < keys-1) {
			t.Fatalf("key %d is %q, with more %v (%v)", i, change.Key, change.More, err)
		}
	}
	if change, err := w.Next(t.Context()); err != nil || change.Kind != client.ChangeDelete {
		t.Fatalf("after the snapshot comes %+v, %v", change, err)
	}

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := w.Next(ended); !errors.Is(err, context.Canceled) {
		t.Errorf("Next gave %v", err)
	}
	must(t, db.Close())
	if _, err := w.Next(t.Context()); !errors.Is(err, client.ErrClosed) {
		t.Errorf("after the client's Close, Next gave %v", err)
	}
}
