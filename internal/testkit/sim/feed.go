package sim

import (
	"errors"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/feed"
	"github.com/eyewall-io/eyewall/internal/core/feed/record"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// watcher runs a real feed.Reader on a thread of its own.
type watcher struct {
	client *client
	reader *feed.Reader
	thread thread
	// take gets each batch, and may close the watcher. ended is told when the reader ends.
	take  func(feed.Batch)
	ended func(error)

	done bool
	err  error
	// batches has copies of those with rows, unless take is set.
	batches []feed.Batch
}

func (c *client) watch(options feed.Options) *watcher {
	v := &watcher{client: c}
	v.reader = feed.NewReader(c.caller, v.thread.wake, options)
	v.thread.begin(c.world, v.poll)
	return v
}

func (v *watcher) poll() time.Time {
	w := v.client.world
	// The second round asks for the pages that the first has made room for.
	var next time.Time
	for range 2 {
		var err error
		if next, err = v.reader.Poll(w.clock()); errors.Is(err, feed.ErrOff) || errors.Is(err, feed.ErrTooOld) || errors.Is(err, caller.ErrClosed) {
			v.end(err)
		} else {
			(&call{world: w, err: err}).outcome() // an outage is waited out
		}
		v.drain()
	}
	if v.client.caller.Queued() {
		v.client.port.wake()
	}
	if next.IsZero() {
		return w.clock().Add(time.Hour)
	}
	return next
}

func (v *watcher) drain() {
	for !v.done {
		switch b, ok := v.reader.Next(); {
		case !ok && v.reader.Ended():
			v.end(nil)
		case !ok:
			return
		case v.take != nil:
			v.take(b)
		case len(b.Rows) > 0:
			b.Rows = append([]feed.Row(nil), b.Rows...)
			v.batches = append(v.batches, b)
		}
	}
}

func (v *watcher) end(err error) {
	if !v.done {
		v.close()
		if v.err = err; v.ended != nil {
			v.ended(err)
		}
	}
}

func (v *watcher) close() {
	v.done, v.thread.poll = true, nil
	v.reader.Close()
}

// started runs the world until the watcher has its position, and returns that.
func (v *watcher) started() feed.Position {
	w := v.client.world
	w.t.Helper()
	w.await("a watcher to start", func() bool { return v.done || v.reader.Started() })
	w.must(v.err)
	return v.reader.Position()
}

// wait runs the world until the watcher has ended.
func (v *watcher) wait() error {
	v.client.world.t.Helper()
	v.client.world.await("a watcher to end", func() bool { return v.done })
	return v.err
}

// snapshotForFeed reads some keys at one moment, as Watch does. If that fails, pairs is nil.
func (c *client) snapshotForFeed(keys wire.Range, done func(pairs map[string]string, at uint64)) {
	pairs := map[string]string{}
	var scan func(options caller.ReadOptions, from []byte, at uint64)
	scan = func(options caller.ReadOptions, from []byte, at uint64) {
		c.read(options, wire.Op{Code: wire.OpScan, Key: from, Value: keys.To}).then = func(k *call) {
			if k.outcome() != applied {
				done(nil, 0)
				return
			}
			page, err := wire.ParsePage(k.results[0].Data)
			c.world.must(err)
			for key, value, ok := page.Next(); ok; key, value, ok = page.Next() {
				pairs[string(key)] = string(value)
			}
			if len(page.Resume) > 0 {
				scan(options, page.Resume, at)
			} else {
				done(pairs, at)
			}
		}
	}
	encoded, described, snapshot := c.prepare([]wire.Op{{Code: wire.OpSnapshot, Millis: 300}}, false)
	described.Within = &keys
	c.world.must(c.caller.Write(encoded, described))
	snapshot.then = func(k *call) {
		switch {
		case k.outcome() != applied:
			done(nil, 0)
		case k.cut != nil && k.cut.Time == 0:
			c.world.failf("a writer's snapshot has no moment")
		case k.cut != nil:
			scan(k.snapshot(), keys.From, k.cut.Time)
		default:
			c.read(k.snapshot(), wire.Op{Code: wire.OpFeedHead}).then = func(k *call) {
				if k.outcome() != applied {
					done(nil, 0)
					return
				}
				head, err := record.ParseHead(k.results[0].Data)
				c.world.must(err)
				scan(snapshot.snapshot(), keys.From, head.Latest)
			}
		}
	}
}

// setFeed waits until shard 0 has the setting.
func (w *world) setFeed(value string) {
	w.t.Helper()
	done := false
	w.eventually("the feed to be set", func() bool {
		w.askSetting("feed", value, func(err error) { done = done || err == nil })
		return w.within(w.timeout, func() bool { return done })
	})
}
