package upgrade_test

import (
	"context"
	"fmt"
	"io"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

const (
	writers = 3
	stream  = "numbers"
)

// load writes through this client and the release's, each in sessions that outlive
// every restart. No call times out, so each must take effect exactly once.
type load struct {
	c       *cluster
	stop    context.CancelFunc
	running sync.WaitGroup

	// batches counts each writer's acknowledged batches.
	batches [writers]atomic.Int64
	// appender is the release's `log append`, which has been given so many records.
	appender *rig.Process
	records  int
}

func counterKey(writer int) []byte { return fmt.Appendf(nil, "count/%d", writer) }

func rowKey(writer int, n int64) []byte { return fmt.Appendf(nil, "row/%d/%08d", writer, n) }

func startLoad(c *cluster) *load {
	l := &load{c: c}
	ctx, stop := context.WithCancel(c.t.Context())
	l.stop = stop
	db := c.connect()
	for writer := range writers {
		l.running.Go(func() { l.write(ctx, db, writer) })
	}
	cmd := c.oldCommand("log", "append", stream, "--timeout", rig.Patience.String())
	input, err := cmd.StdinPipe()
	check(c.t, err)
	l.appender = rig.Spawn(c.t, cmd)
	l.running.Go(func() { l.feed(ctx, input) })
	c.t.Cleanup(func() { l.appender.Kill(); l.running.Wait() })
	return l
}

// paced calls step until it fails or ctx ends.
func paced(ctx context.Context, step func() bool) {
	ticker := time.NewTicker(rig.Pace)
	defer ticker.Stop()
	for ctx.Err() == nil && step() {
		<-ticker.C
	}
}

func (l *load) write(ctx context.Context, db *client.Client, writer int) {
	paced(ctx, func() bool {
		n := l.batches[writer].Load()
		// The condition fails if an acknowledged batch was lost, or this one runs twice.
		var b client.Batch
		if n > 0 {
			b.IfEqual(counterKey(writer), strconv.AppendInt(nil, n, 10))
		}
		b.Increment(counterKey(writer), 1)
		b.Put(rowKey(writer, n), rowKey(writer, n))
		_, err := db.Apply(l.c.t.Context(), &b)
		if err == nil {
			l.batches[writer].Add(1)
		} else if l.c.t.Context().Err() == nil {
			l.c.t.Errorf("batch %d of writer %d: %v", n, writer, err)
		}
		return err == nil
	})
}

func (l *load) feed(ctx context.Context, input io.WriteCloser) {
	paced(ctx, func() bool {
		if _, err := fmt.Fprintln(input, l.records); err != nil {
			return false // finish reports how the appender ended
		}
		l.records++
		return true
	})
	_ = input.Close()
}

// advance waits until both clients have got further.
func (l *load) advance() {
	l.c.t.Helper()
	db := l.c.connect()
	appended := func() uint64 {
		info, _ := db.Stream(stream).Info(l.c.t.Context()) // it may not exist yet
		return info.Next
	}
	batches, records := l.batches[0].Load()+20, appended()+20
	rig.Eventually(l.c.t, "the load to go on", func() bool {
		if l.appender.Exited() || l.c.t.Failed() {
			_, stderr := l.appender.Output()
			l.c.t.Fatalf("the load has stopped; the release's client says %q", stderr)
		}
		return l.batches[0].Load() >= batches && appended() >= records
	})
	check(l.c.t, db.Close())
}

func (l *load) finish() {
	l.c.t.Helper()
	l.stop()
	l.running.Wait()
	l.appender.Wait().Want(l.c.t, 0)
}

// wantAll requires a cluster to hold exactly what the finished load wrote.
func (l *load) wantAll(c *cluster) {
	t, db := c.t, c.connect()
	t.Helper()
	for writer := range writers {
		var n int64
		for pair, err := range db.Scan(t.Context(), client.Range{Prefix: fmt.Appendf(nil, "row/%d/", writer)}) {
			if want := string(rowKey(writer, n)); err != nil || string(pair.Key) != want || string(pair.Value) != want {
				t.Fatalf("found %q = %q (%v), want %s", pair.Key, pair.Value, err, want)
			}
			n++
		}
		count, err := db.Get(t.Context(), counterKey(writer))
		if want := l.batches[writer].Load(); err != nil || n != want || string(count) != fmt.Sprint(want) {
			t.Fatalf("writer %d had %d batches acknowledged, but has %d rows and a count of %s (%v)", writer, want, n, count, err)
		}
	}
	n := 0
	for record, err := range db.Stream(stream).Read(t.Context(), client.Oldest) {
		if err != nil || string(record.Data) != strconv.Itoa(n) {
			t.Fatalf("record %d is %q (%v)", n, record.Data, err)
		}
		n++
	}
	if n != l.records {
		t.Fatalf("%d records were acknowledged, but there are %d", l.records, n)
	}
}
