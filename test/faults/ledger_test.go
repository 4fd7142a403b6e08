package faults_test

import (
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// ledger is a load whose every write is accounted for. Each of its writers counts
// up in a key and in a stream, so a write that is lost or repeated shows in the next answer.
type ledger struct {
	c       *cluster
	writers [config.DefaultLogs]writer
}

type writer struct {
	keys   [][]byte
	stream *client.Stream
	count  atomic.Int64
	stop   func()
}

func (c *cluster) startLedger() *ledger {
	l := &ledger{c: c}
	for i := range l.writers {
		w := &l.writers[i]
		w.keys = [][]byte{keyOn(i, fmt.Sprint("count", i))}
		if i%2 == 1 { // half write to one log, and half in gangs
			w.keys = append(w.keys, keyOn(i-1, fmt.Sprint("twin", i)))
		}
		w.stream = c.db.Stream(string(keyOn(i, "stream")))
		ticks := time.Tick(rig.Pace)
		w.stop = background(c.t, func(ctx context.Context) error {
			<-ticks
			return w.write(ctx, c.db)
		})
	}
	l.advance()
	return l
}

func (w *writer) write(ctx context.Context, db *client.Client) error {
	var b client.Batch
	n := w.count.Load()
	b.Append(w.stream, strconv.AppendInt(nil, n, 10))
	for _, key := range w.keys {
		b.Increment(key, 1)
	}
	results, err := db.Apply(ctx, &b)
	if err != nil {
		return err
	}
	if results[0].Offset != uint64(n) || results[1].Sum != n+1 || results[len(w.keys)].Sum != n+1 {
		return fmt.Errorf("after %d writes to %s, the next gave %+v", n, w.keys, results)
	}
	w.count.Add(1)
	return nil
}

// advance waits for some more writes from every writer.
func (l *ledger) advance() {
	l.c.t.Helper()
	var before [len(l.writers)]int64
	for i := range before {
		before[i] = l.writers[i].count.Load()
	}
	for i := range before {
		rig.Eventually(l.c.t, "more writes", func() bool {
			if l.c.t.Failed() {
				l.c.t.FailNow()
			}
			return l.writers[i].count.Load() >= before[i]+5
		})
	}
}

// finish checks that the totals are exact and the replicas equal.
func (l *ledger) finish() {
	t := l.c.t
	t.Helper()
	l.advance()
	for i := range l.writers {
		w := &l.writers[i]
		w.stop()
		want := strconv.FormatInt(w.count.Load(), 10)
		for _, key := range w.keys {
			if got, err := l.c.db.Get(t.Context(), key); err != nil || string(got) != want {
				t.Fatalf("%s is %q (%v) after %s increments", key, got, err, want)
			}
		}
		var n int64
		for record, err := range w.stream.Read(t.Context(), 0) {
			if err != nil || string(record.Data) != strconv.FormatInt(n, 10) {
				t.Fatalf("writer %d's record %d is %q (%v)", i, n, record.Data, err)
			}
			n++
		}
		if n != w.count.Load() {
			t.Fatalf("writer %d has %d records after %s appends", i, n, want)
		}
	}
	l.c.StartAll()
	l.c.Must("verify", patience)
}
