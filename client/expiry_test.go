//go:build cgo

package client_test

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// settableHost is a replica in this process, whose wall clock a test can set.
type settableHost struct {
	*replica.Host
	ahead atomic.Int64
}

func startSettable(t *testing.T, replicas int, level wire.Level) (dir string, hosts []*settableHost) {
	dir = t.TempDir()
	members := must(config.Loopback(replicas, rig.Ports(t)))(t)
	must(config.Create(dir, config.Spec{Logs: logs, MTU: config.DefaultMTU, Durability: config.Disk, Members: members}, replica.FormatAt(level)))(t)
	for _, m := range members {
		h := new(settableHost)
		h.Host = must(replica.Open(replica.Config{
			Dir: config.ReplicaDir(dir, m.ID), Logger: warnings(t),
			Wall: func(now time.Time) time.Time { return now.Add(time.Duration(h.ahead.Load())) },
		}))(t)
		t.Cleanup(func() { check(t, h.Close()) })
		hosts = append(hosts, h)
	}
	return dir, hosts
}

func awaitExpiry(t *testing.T, c *client.Client, key []byte) {
	t.Helper()
	rig.Eventually(t, "a key to expire", func() bool { return errors.Is(errOf(c.Get(t.Context(), key)), client.ErrNotFound) })
}

func TestExpiry(t *testing.T) {
	t.Parallel()
	dir, hosts := startSettable(t, 3, wire.MaxLevel)
	c, ctx := connect(t, dir), t.Context()
	long, brief, value := []byte("long"), []byte("brief"), []byte("1")

	check(t, c.PutWithTTL(ctx, long, value, time.Hour))
	if left := must(c.TTL(ctx, long))(t); left > time.Hour || left < time.Hour/2 {
		t.Fatalf("%v is left of an hour", left)
	}
	check(t, c.Persist(ctx, long))
	want(t, must(c.TTL(ctx, long))(t), 0)
	check(t, c.Expire(ctx, long, time.Hour))

	wantError(t, c.Expire(ctx, brief, time.Hour), client.ErrNotFound)
	wantError(t, c.Persist(ctx, brief), client.ErrNotFound)
	wantError(t, errOf(c.TTL(ctx, brief)), client.ErrNotFound)
	wantError(t, c.PutWithTTL(ctx, brief, value, 0), client.ErrInvalid)
	wantError(t, c.PutWithTTL(ctx, brief, value, wire.MaxTTL+time.Second), client.ErrTooLarge)

	var b client.Batch
	b.Expire(brief, time.Hour)
	b.Put(brief, value)
	b.Expire(brief, time.Nanosecond)
	results := must(c.Apply(ctx, &b))(t)
	want(t, [2]bool{results[0].Found, results[2].Found}, [2]bool{false, true})
	awaitExpiry(t, c, brief)
	want(t, len(must(collect(c.Scan(ctx, client.Range{})))(t)), 1)
	check(t, c.CompareAndSwap(ctx, brief, nil, value))

	// The leader's clock is set a year ahead.
	wrong := hosts[c.Leader()-1]
	wrong.ahead.Store(int64(365 * 24 * time.Hour))
	check(t, c.PutWithTTL(ctx, brief, value, 50*time.Millisecond))
	awaitExpiry(t, c, brief)
	rig.Eventually(t, "the status to say so", func() bool { return strings.Contains(wrong.Status().Problem, "its clock is 365 days ahead") })
	for _, h := range hosts {
		must(c.Reading(client.Causal).Prefer(h.Status().ID).Get(ctx, long))(t)
		rig.Eventually(t, "every replica to delete the expired key", func() bool { return h.Status().ExpiredKeys > 0 })
	}
	wrong.ahead.Store(0)
	rig.Eventually(t, "the status to be content", func() bool { return !strings.Contains(wrong.Status().Problem, "clock") })
}

func TestLevelOneRefusesATimeToLiveAndNothingBesideIt(t *testing.T) {
	t.Parallel()
	dir, _ := startSettable(t, 1, wire.Level1)
	c, ctx, key := connect(t, dir), t.Context(), []byte("k")
	var b client.Batch
	b.PutWithTTL(key, nil, time.Hour)
	before, refused, after := make(chan error, 1), make(chan error, 1), make(chan error, 1)
	check(t, c.PutAsync(ctx, key, nil, func(err error) { before <- err }))
	check(t, c.ApplyAsync(ctx, &b, func(_ []client.Result, err error) { refused <- err }))
	check(t, c.PutAsync(ctx, key, nil, func(err error) { after <- err }))
	check(t, errors.Join(<-before, <-after))
	for _, err := range []error{<-refused, c.Expire(ctx, key, time.Hour), c.Persist(ctx, key)} {
		if !errors.Is(err, client.ErrInvalid) || !strings.Contains(err.Error(), "eyewall upgrade") {
			t.Errorf("got %v", err)
		}
	}
}
