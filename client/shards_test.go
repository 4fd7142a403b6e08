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
)

func startShards(t *testing.T, boundaries ...string) *rig.Cluster {
	c := rig.Start(t, rig.Options{Logs: logs})
	for _, key := range boundaries {
		c.Must("shard", "split", key)
	}
	return c
}

// between returns a boundary that parts two keys.
func between(a, b []byte) string { return max(string(a), string(b)) }

func TestEveryCallOverShards(t *testing.T) {
	t.Parallel()
	c := startShards(t, "B", "batch/", between(keyOn(1, "batch/"), keyOn(3, "batch/")), between(keyOn(0, "each/"), keyOn(2, "each/")),
		"joined/b", "keys/b", between(keyOn(0, "order/"), keyOn(1, "order/")), "scan\xff0002", "scan\xff0500")

	// A page does not end where a shard does.
	ctx, db := t.Context(), connect(t, c.Dir)
	for _, key := range []string{"A", "c", "t"} {
		check(t, db.Put(ctx, []byte(key), nil))
	}
	pairs, next, err := db.ScanPage(ctx, client.Range{Limit: 2})
	if check(t, err); len(pairs) != 2 || string(next) <= "c" || string(next) > "t" {
		t.Fatalf("got %q, and next %q", pairs, next)
	}
	check(t, db.DeleteRange(ctx, nil, nil))

	testEveryCall(t, c.Dir)
}

// reshape splits and merges at some keys, in turn, so many times. It closes the channel at the end.
func reshape(t *testing.T, c *rig.Cluster, rounds int, keys ...string) (ended chan struct{}) {
	ended = make(chan struct{})
	t.Cleanup(func() { <-ended })
	go func() {
		defer close(ended)
		for range rounds {
			for _, verb := range []string{"split", "merge"} {
				for _, key := range keys {
					if out, err := c.Command("shard", verb, key).CombinedOutput(); err != nil {
						t.Errorf("%s at %q: %v: %s", verb, key, err, out)
						return
					}
				}
			}
		}
	}()
	return ended
}

func isOpen(c chan struct{}) bool {
	select {
	case <-c:
		return false
	default:
		return true
	}
}

func TestPipelinesKeepTheirOrderWhileShardsChange(t *testing.T) {
	t.Parallel()
	const inFlight = 512
	c := startShards(t)
	ctx, db := t.Context(), connect(t, c.Dir)
	keys, stream := [][]byte{[]byte("a"), []byte("k"), []byte("t")}, db.Stream("p")
	followed := follow(t, connect(t, c.Dir).Stream("p"))

	var (
		room  = make(chan struct{}, inFlight)
		added [4]int64
		b     client.Batch
	)
	expect := func(which int) func(int64, error) {
		added[which]++
		room <- struct{}{}
		wanted := added[which]
		return func(got int64, err error) {
			if <-room; (err != nil || got != wanted) && !t.Failed() {
				t.Errorf("write %d of %d gave %d, %v", wanted, which, got, err)
			}
		}
	}
	for i, changing := 0, reshape(t, c, rig.Scale(1, 20), "h", "n"); isOpen(changing); i++ {
		switch which := i % 4; {
		case which == 3:
			record, done := strconv.AppendInt(nil, added[which], 10), expect(which)
			check(t, stream.AppendAsync(ctx, record, func(offset uint64, err error) { done(int64(offset)+1, err) }))
		case i%101 == 0:
			b.Reset()
			b.Increment(keys[which], 1)
			b.Increment(keys[(which+1)%3], 0)
			done := expect(which)
			check(t, db.ApplyAsync(ctx, &b, func(results []client.Result, err error) { done(append(results, client.Result{})[0].Sum, err) }))
		default:
			check(t, db.IncrementAsync(ctx, keys[which], 1, expect(which)))
		}
	}
	rig.Eventually(t, "the follower to get every record", func() bool { return len(room) == 0 && followed.Load() == added[3] || t.Failed() })
}

// follow counts a stream's records, each of which must hold its offset.
func follow(t *testing.T, s *client.Stream) (count *atomic.Int64) {
	count = new(atomic.Int64)
	var wg sync.WaitGroup
	t.Cleanup(wg.Wait)
	wg.Go(func() {
		for r, err := range s.Follow(t.Context(), 0) {
			if t.Context().Err() != nil {
				return
			}
			if n := count.Add(1) - 1; err != nil || string(r.Data) != strconv.FormatInt(n, 10) {
				t.Errorf("record %d is %q, %v", n, r.Data, err)
				return
			}
		}
	})
	return count
}

func TestReadsSeeOneStateWhileShardsChange(t *testing.T) {
	t.Parallel()
	c := startShards(t, "2")
	keys := [][]byte{[]byte("1"), []byte("2"), []byte("3"), []byte("4")}
	total := func(values ...[]byte) (sum int) {
		for _, v := range values {
			n, _ := strconv.Atoi(string(v))
			sum += n
		}
		return sum
	}
	getMany := func(ctx context.Context, r client.Reader) (sum int, err error) {
		results, err := r.GetMany(ctx, keys...)
		for _, r := range results {
			sum += total(r.Value)
		}
		return sum, err
	}
	var transfers atomic.Int64
	transfer := func(ctx context.Context, db *client.Client) (int, error) {
		var b client.Batch
		n := transfers.Add(1)
		b.Increment(keys[n%4], n)
		b.Increment(keys[n/4%4], -n)
		_, err := db.Apply(ctx, &b)
		return 0, err
	}
	changing := reshape(t, c, rig.Scale(1, 20), "3", "4")
	var wg sync.WaitGroup
	for name, call := range map[string]func(context.Context, *client.Client) (int, error){
		"a transfer": transfer, "another transfer": transfer,
		"GetMany": func(ctx context.Context, db *client.Client) (int, error) {
			return getMany(ctx, db.Reading(client.Causal))
		},
		"a snapshot": func(ctx context.Context, db *client.Client) (int, error) {
			s, err := db.Snapshot(ctx)
			if err != nil {
				return 0, err
			}
			defer s.Close()
			return getMany(ctx, s.Reader)
		},
		"a scan": func(ctx context.Context, db *client.Client) (sum int, err error) {
			pairs, err := collect(db.Scan(ctx, client.Range{}))
			for _, p := range pairs {
				sum += total(p.Value)
			}
			return sum, err
		},
	} {
		db := connect(t, c.Dir)
		wg.Go(func() {
			for more := true; more; more = isOpen(changing) {
				if sum, err := call(t.Context(), db); sum != 0 || err != nil {
					t.Errorf("%s gave %d, %v", name, sum, err)
					return
				}
			}
		})
	}
	wg.Wait()
}

func TestATokenCoversEveryShard(t *testing.T) {
	t.Parallel()
	c := startShards(t, "m", "t")
	ctx, writer, key := t.Context(), connect(t, c.Dir), []byte("x")
	for i, host := range c.IDs() {
		// The host misses the write, and gets the read as soon as it runs again.
		value := fmt.Append(nil, i)
		c.Pause(host)
		check(t, writer.Put(ctx, key, value))
		check(t, writer.Put(ctx, []byte("n"), value))

		other, reader := connect(t, c.Dir), connect(t, c.Dir)
		must(other.Get(ctx, []byte("n")))(t) // all that it learns of "x" is through this shard
		var token client.Token
		check(t, token.UnmarshalText(must(other.Token().MarshalText())(t)))
		check(t, reader.Observe(token))
		c.Resume(host)
		want(t, string(must(reader.Reading(client.Causal).Prefer(uint16(host)).Get(ctx, key))(t)), string(value))
	}
}
