//go:build cgo

package client_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func testKeys(t *testing.T, c *client.Client) {
	ctx, key := t.Context(), []byte("keys/a")
	wantError(t, errOf(c.Get(ctx, key)), client.ErrNotFound)
	for i, consistency := range []client.Consistency{client.Linearizable, client.Weak, client.Causal} {
		check(t, c.Put(ctx, key, []byte(strconv.Itoa(i))))
		want(t, string(must(c.Reading(consistency).Get(ctx, key))(t)), strconv.Itoa(i))
	}
	want(t, must(c.Increment(ctx, key, -7))(t), -5)
	wantError(t, errOf(c.Increment(ctx, key, math.MinInt64)), client.ErrOverflow)

	wantError(t, c.CompareAndSwap(ctx, key, nil, key), client.ErrConditionFailed)
	check(t, c.CompareAndSwap(ctx, key, []byte("-5"), nil))
	check(t, c.CompareAndSwap(ctx, key, must(c.Get(ctx, key))(t), []byte("text")))
	wantError(t, errOf(c.Increment(ctx, key, 1)), client.ErrNotInteger)
	check(t, c.Delete(ctx, key))
	check(t, c.CompareAndSwap(ctx, key, nil, key))
	check(t, c.DeleteRange(ctx, []byte("keys/"), []byte("keys0")))
	wantError(t, errOf(c.Get(ctx, key)), client.ErrNotFound)

	extras, latest := inhouse.Extras(c), c.Reading(client.Linearizable)
	before := must(extras.Counts(ctx, latest))(t)
	check(t, extras.Replicate(ctx, key))
	want(t, must(extras.Counts(ctx, latest))(t).Replicates, before.Replicates+1)
	wantError(t, errOf(c.Command(ctx, key, key)), client.ErrRefused)
	wantError(t, errOf(c.Query(ctx, client.Causal, key, key)), client.ErrRefused)
	want(t, len(c.Members()), 3)
}

func testLimits(t *testing.T, c *client.Client) {
	ctx, huge := t.Context(), make([]byte, client.MaxValue+1)
	var b client.Batch
	b.Put([]byte("limits/a"), huge[1:])
	b.Put([]byte("limits/b"), huge[1:])
	for limit, err := range map[string]error{
		"key of 16385 bytes is over the limit of 16 KiB":     c.Put(ctx, huge[:client.MaxKey+1], nil),
		"value of 4194305 bytes is over the limit of 4 MiB":  c.PutAsync(ctx, nil, huge, nil),
		"record of 4194305 bytes is over the limit of 4 MiB": errOf(c.Stream("s").Append(ctx, huge)),
		"over the limit of 8 MiB":                            errOf(c.Apply(ctx, &b)),
	} {
		if !errors.Is(err, client.ErrTooLarge) || !strings.Contains(err.Error(), limit) {
			t.Errorf("got %v, want %q", err, limit)
		}
	}
	wantError(t, errOf(c.Get(ctx, []byte("limits/a"))), client.ErrNotFound)
	wantError(t, errOf(c.Stream("").Append(ctx, huge[1:])), client.ErrInvalid)
}

func testBatch(t *testing.T, c *client.Client) {
	ctx, x, y, s := t.Context(), keyOn(1, "batch/"), keyOn(3, "batch/"), c.Stream("batch")
	var b client.Batch
	want(t, len(must(c.Apply(ctx, &b))(t)), 0)
	b.Get(x)
	b.Increment(x, 5)
	b.Append(s, x, y)
	b.IfAbsent(y)
	b.Put(y, x)
	b.Get(y)
	results := must(c.Apply(ctx, &b))(t)
	want(t, fmt.Sprintf("%t %d %d %s", results[0].Found, results[1].Sum, results[2].Offset, results[5].Value), "false 5 0 "+string(x))

	results, err := c.Apply(ctx, &b)
	if failed, ok := errors.AsType[*client.BatchError](err); !ok || failed.Index != 3 || !errors.Is(err, client.ErrConditionFailed) {
		t.Fatalf("got %v", err)
	}
	want(t, string(results[0].Value), "5")
	want(t, string(must(c.Get(ctx, x))(t)), "5")
	want(t, must(s.Info(ctx))(t).Next, 2)
}

func testApplyEach(t *testing.T, c *client.Client) {
	var add, fail client.Batch
	add.Increment(keyOn(2, "each/"), 1)
	fail.Increment(keyOn(2, "each/"), 100)
	fail.IfPresent(keyOn(0, "each/"))
	batches := []*client.Batch{&add, &fail, {}, &add}
	o := must(inhouse.Extras(c).ApplyEach(t.Context(), batches))(t)
	want(t, fmt.Sprint(o[0].Results[0].Sum, errors.Is(o[1].Err, client.ErrConditionFailed), o[2].Err, o[3].Results[0].Sum), "1 true <nil> 2")
}

func testLargeValues(t *testing.T, c *client.Client) {
	ctx, value := t.Context(), make([]byte, client.MaxValue)
	must(rand.Read(value))(t)
	// Three values overflow one answer, and ten such keys one query.
	var keys [][]byte
	for i := range 10 {
		keys = append(keys, bytes.Repeat([]byte{'A' + byte(i)}, client.MaxKey))
	}
	for _, key := range keys[:3] {
		check(t, c.Put(ctx, key, value))
	}
	for _, n := range []int{3, 10} {
		for i, r := range must(c.GetMany(ctx, keys[:n]...))(t) {
			want(t, r.Found, i < 3)
			want(t, bytes.Equal(r.Value, value), i < 3)
		}
	}
	var b client.Batch
	b.Get(keys[0])
	b.Delete(keys[0])
	want(t, bytes.Equal(must(c.Apply(ctx, &b))(t)[0].Value, value), true)
}

func testScan(t *testing.T, c *client.Client) {
	const count = 1000 // several pages
	ctx, value := t.Context(), bytes.Repeat([]byte("v"), 1000)
	key := func(i int) []byte { return fmt.Appendf(nil, "scan\xff%04d", i) }
	var b client.Batch
	for i := range count {
		b.Put(key(i), value)
	}
	b.Put([]byte("scao"), nil)
	must(c.Apply(ctx, &b))(t)

	prefix := []byte("scan\xff")
	for _, tc := range []struct {
		client.Range
		first, count int
	}{
		{client.Range{Prefix: prefix, KeysOnly: true}, 0, count},
		{client.Range{Prefix: prefix, From: key(10), Limit: 700}, 10, 700},
		{client.Range{Prefix: prefix, From: []byte("a"), To: key(3)}, 0, 3},
		{client.Range{From: key(9), To: key(3)}, 0, 0},
	} {
		pairs := must(collect(c.Scan(ctx, tc.Range)))(t)
		want(t, len(pairs), tc.count)
		for i, p := range pairs {
			want(t, string(p.Key), string(key(tc.first+i)))
			want(t, len(p.Value) == 0, tc.KeysOnly)
		}
	}

	seen := 0
	for _, err := range c.Scan(ctx, client.Range{Prefix: prefix}) {
		check(t, err)
		if seen++; seen == 1 {
			check(t, c.DeleteRange(ctx, key(0), key(count)))
		}
	}
	want(t, seen, count)
}

func testSnapshot(t *testing.T, c *client.Client) {
	ctx, key := t.Context(), []byte("snapshot/a")
	check(t, c.Put(ctx, key, []byte("old")))
	s := must(c.Snapshot(ctx))(t)
	check(t, c.Put(ctx, key, []byte("new")))
	for _, m := range c.Members() {
		want(t, string(must(s.Prefer(m.ID).Get(ctx, key))(t)), "old")
	}
	s.Close()
	rig.Eventually(t, "the snapshot to expire", func() bool { return errors.Is(errOf(s.Get(ctx, key)), client.ErrSnapshotExpired) })
}

// Blocking calls take turns at polling, until a callback ends that halfway through.
func testManyGoroutines(t *testing.T, c *client.Client) {
	const goroutines, each = 16, 50
	ctx, key := t.Context(), []byte("goroutines/n")
	var (
		wg   sync.WaitGroup
		sums sync.Map
	)
	for g := range goroutines {
		wg.Go(func() {
			for i := range each {
				if g == 0 && i == each/2 {
					if err := c.IncrementAsync(ctx, key, 0, nil); err != nil {
						t.Error(err)
					}
				}
				sum, err := c.Increment(ctx, key, 1)
				if _, repeated := sums.LoadOrStore(sum, true); err != nil || repeated {
					t.Errorf("got %d, %v", sum, err)
				}
			}
		})
	}
	wg.Wait()
	want(t, string(must(c.Get(ctx, key))(t)), strconv.Itoa(goroutines*each))
}

func testPipelineOrder(t *testing.T, c *client.Client) {
	const calls = 30_000 // more than may be pending
	var (
		wg    sync.WaitGroup
		b     client.Batch
		keys  [logs][]byte
		added [logs]int64
	)
	for log := range keys {
		keys[log] = keyOn(log, "order/")
	}
	for i := range calls {
		log := i * 7 % logs
		added[log]++
		expected := added[log]
		done := func(sum int64, err error) {
			defer wg.Done()
			if (err != nil || sum != expected) && !t.Failed() {
				t.Errorf("call %d got %d, %v; want %d", i, sum, err, expected)
			}
		}
		wg.Add(1)
		if i%101 != 0 {
			check(t, c.IncrementAsync(t.Context(), keys[log], 1, done))
			continue
		}
		b.Reset()
		b.Increment(keys[log], 1)
		b.Increment(keys[i/101%logs], 0)
		check(t, c.ApplyAsync(t.Context(), &b, func(results []client.Result, err error) {
			done(append(results, client.Result{})[0].Sum, err)
		}))
	}
	wg.Wait()
}
