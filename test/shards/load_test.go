// Package shards_test splits, merges and moves the shards of real processes, under load.
package shards_test

import (
	"bytes"
	"context"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, durability string) *rig.Cluster {
	t.Parallel()
	return rig.Start(t, rig.Options{Durability: durability, Tuning: []string{`election_timeout = "300ms"`, `arena = "16MiB"`, `flashlog = "8MiB"`}})
}

func connect(t testing.TB, c *rig.Cluster) *client.Client {
	t.Helper()
	db, err := client.Open(t.Context(), client.Config{ClusterFile: c.File, Timeout: rig.Patience})
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// prefixes spread the load over the key space. Tests split between them.
var prefixes = [...]string{"b", "h", "n", "t"}

// load has a writer for each prefix. In its nth round, it raises a counter to n, puts a new key and
// appends a record. Every call waits for its answer, so a write that is lost or repeated shows.
type load struct {
	t      *testing.T
	c      *rig.Cluster
	rounds [len(prefixes)]atomic.Int64
	stop   func()
}

func startLoad(t *testing.T, c *rig.Cluster) *load {
	l := &load{t: t, c: c}
	var (
		stopped atomic.Bool
		running sync.WaitGroup
	)
	for i, prefix := range prefixes {
		db := connect(t, c)
		running.Go(func() {
			pace := time.NewTicker(rig.Pace)
			defer pace.Stop()
			for n := int64(1); !stopped.Load(); n++ {
				if err := round(t.Context(), db, prefix, n); err != nil {
					if t.Context().Err() == nil {
						t.Errorf("%s, round %d: %v", prefix, n, err)
					}
					return
				}
				l.rounds[i].Store(n)
				<-pace.C
			}
		})
	}
	l.stop = func() { stopped.Store(true); running.Wait() }
	t.Cleanup(l.stop)
	l.advance()
	return l
}

func keyOf(prefix string, n int64) []byte { return fmt.Appendf(nil, "%s/key/%08d", prefix, n) }

// valueOf is large enough for a chunk file.
func valueOf(prefix string, n int64) []byte { return bytes.Repeat(keyOf(prefix, n), 50) }

func round(ctx context.Context, db *client.Client, prefix string, n int64) error {
	if sum, err := db.Increment(ctx, []byte(prefix+"/count"), 1); err != nil || sum != n {
		return fmt.Errorf("the counter is %d: %w", sum, err)
	}
	if err := db.Put(ctx, keyOf(prefix, n), valueOf(prefix, n)); err != nil {
		return err
	}
	if offset, err := db.Stream(prefix+"/stream").Append(ctx, valueOf(prefix, n)); err != nil || int64(offset) != n-1 {
		return fmt.Errorf("the record is at %d: %w", offset, err)
	}
	return nil
}

// advance waits until every writer has finished a round that began after the call.
func (l *load) advance() {
	l.t.Helper()
	for i := range l.rounds {
		before := l.rounds[i].Load()
		rig.Eventually(l.t, "writes to "+prefixes[i], func() bool {
			if l.t.Failed() {
				l.t.FailNow()
			}
			return l.rounds[i].Load() > before+1
		})
	}
}

// check stops the load, and has a new client read back exactly what was acknowledged.
func (l *load) check() {
	t := l.t
	t.Helper()
	l.advance()
	l.stop()
	db := connect(t, l.c)
	var want []client.Pair
	for i, prefix := range prefixes {
		rounds, read := l.rounds[i].Load(), int64(0)
		want = append(want, client.Pair{Key: []byte(prefix + "/count"), Value: strconv.AppendInt(nil, rounds, 10)})
		for n := range rounds {
			want = append(want, client.Pair{Key: keyOf(prefix, n+1), Value: valueOf(prefix, n+1)})
		}
		for record, err := range db.Stream(prefix+"/stream").Read(t.Context(), 0) {
			must(t, err)
			if read++; !bytes.Equal(record.Data, valueOf(prefix, read)) {
				t.Fatalf("record %d of %s is %.40q", read, prefix, record.Data)
			}
		}
		if read != rounds {
			t.Fatalf("%s has %d records, not %d", prefix, read, rounds)
		}
	}
	for pair, err := range db.Scan(t.Context(), client.Range{}) {
		must(t, err)
		if len(want) == 0 || !bytes.Equal(pair.Key, want[0].Key) || !bytes.Equal(pair.Value, want[0].Value) {
			t.Fatalf("the scan has %q = %.40q, with %d pairs to come", pair.Key, pair.Value, len(want))
		}
		want = want[1:]
	}
	if len(want) > 0 {
		t.Fatalf("the scan ends before %q", want[0].Key)
	}
}
