package sim

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/feed"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

// seen spells a watcher's batches, such as "a=1 -b | c..d".
func (v *watcher) seen() string {
	var batches []string
	for _, b := range v.batches {
		var rows []string
		for _, r := range b.Rows {
			switch {
			case r.Kind == store.Put:
				rows = append(rows, fmt.Sprintf("%s=%.8s", r.Key, r.Value))
			case r.Expired:
				rows = append(rows, fmt.Sprintf("~%s", r.Key))
			case r.Kind == store.Delete:
				rows = append(rows, fmt.Sprintf("-%s", r.Key))
			case r.Unbounded:
				rows = append(rows, fmt.Sprintf("%s..", r.Key))
			default:
				rows = append(rows, fmt.Sprintf("%s..%s", r.Key, r.Value))
			}
		}
		batches = append(batches, strings.Join(rows, " "))
	}
	return strings.Join(batches, " | ")
}

// feedNow returns the position of a watch that starts now.
func (c *client) feedNow() feed.Position {
	v := c.watch(feed.Options{})
	defer v.close()
	return v.started()
}

// expectFeed requires the changes to some keys from a position until now.
func (c *client) expectFeed(from feed.Position, keys wire.Range, want string) *watcher {
	c.world.t.Helper()
	v := c.watch(feed.Options{From: from, Keys: keys, UntilNow: true})
	if c.world.must(v.wait()); v.seen() != want {
		c.world.failf("the feed has %q, want %q", v.seen(), want)
	}
	return v
}

func (c *client) expectFeedError(from feed.Position, keys wire.Range, want error) {
	c.world.t.Helper()
	v := c.watch(feed.Options{From: from, Keys: keys, UntilNow: true})
	if err := v.wait(); !errors.Is(err, want) {
		c.world.failf("a watch gave %q and ended with %v, want %v", v.seen(), err, want)
	}
}

func removeRange(from, to string) wire.Op {
	return wire.Op{Code: wire.OpDeleteRange, Key: []byte(from), Value: []byte(to)}
}

func keysFrom(from, to string) wire.Range { return wire.Range{From: []byte(from), To: []byte(to)} }

func (s *scene) entries() (sum uint64) {
	for _, log := range s.leader().engine().Status().Logs {
		sum += log.Last
	}
	return sum
}

func TestTheFeedHasEffectsInWholeBatches(t *testing.T) {
	s := newScene(t, shape{logs: 3})
	s.expectFeedError(feed.Position{}, wire.Range{}, feed.ErrOff)
	s.setFeed("1h")
	from := s.feedNow()
	s.write(put("a", "1"), increment("n", 5), increment("n", 2)).wait()
	s.write(put("a", "refused"), wire.Op{Code: wire.OpAbsent, Key: []byte("n")}).wait()
	s.write(remove("a"), appendTo("stream", "record")).wait()
	s.write(removeRange("b", "m")).wait()
	s.write(removeRange("n", "")).wait()
	s.write(putFor("t", "brief", 100*ms)).wait()
	s.run(2 * time.Second)
	all := s.expectFeed(from, wire.Range{}, "a=1 n=5 n=7 | -a | b..m | n.. | t=brief | ~t")
	s.expectFeed(from, keysFrom("c", "o"), "n=5 n=7 | c..m | n..o")
	s.expectFeed(all.batches[0].Rows[0].Next, keysFrom("", "p"), "n=5 n=7 | -a | b..m | n..p")
	s.expectFeed(all.reader.Position(), wire.Range{}, "")
	if token := s.caller.Token(); token.Time != 0 {
		s.failf("the client of a cluster that was never split has heard of a hybrid time")
	}
	s.finish()
}

// Its record has many pieces, and most have nothing for a watcher of one key.
func TestALargeBatchComesWholeThroughSmallPages(t *testing.T) {
	s := newScene(t, shape{})
	s.setFeed("1h")
	from, ops := s.feedNow(), []wire.Op{put("ends", "first")}
	for i := range 12 {
		ops = append(ops, put(fmt.Sprint("large", i), strings.Repeat("v", 30<<10)))
	}
	s.write(append(ops, put("ends", "last"))...).wait()
	s.write(put("ends", "after")).wait()
	v := s.watch(feed.Options{From: from, UntilNow: true, PageBytes: 1})
	if s.must(v.wait()); len(v.batches) != 2 || len(v.batches[0].Rows) != 14 {
		s.failf("the feed has %q", v.seen())
	}
	s.expectFeed(from, wire.Only([]byte("ends")), "ends=first ends=last | ends=after")
	s.expectFeed(v.batches[0].Rows[11].Next, wire.Range{}, "large11=vvvvvvvv ends=last | ends=after")
	s.finish()
}

func TestIdleLogsHoldUpNoWatcherAndTickOnlyForOne(t *testing.T) {
	s := newScene(t, shape{logs: 4})
	s.setFeed("1h")
	v := s.watch(feed.Options{})
	v.started()
	s.run(s.timeout)
	k := s.write(put("a", "1"))
	s.await("the change", func() bool { return v.seen() == "a=1" })
	if delay := s.now - k.ended; !k.done || delay > s.timeout/10 {
		s.failf("the change came %v after its acknowledgement", delay)
	}
	s.run(s.timeout)
	before := s.entries()
	if s.run(5 * time.Second); s.entries() != before {
		s.failf("%d entries were logged for a watcher that has seen everything", s.entries()-before)
	}
	v.close()

	pulsed := s.watch(feed.Options{Pulse: 200 * ms})
	s.run(3 * time.Second)
	if lag := s.clock().Sub(time.Unix(0, int64(pulsed.reader.Position().Resolved()))); lag > 300*ms {
		s.failf("a reader with a pulse is %v behind an idle cluster", lag)
	}
	pulsed.close()
	s.finish()
}

// The logs' times are then ahead of the clock, and by different amounts.
func TestTheFeedKeepsCausalityAfterTheClocksGoBack(t *testing.T) {
	s := newScene(t, shape{})
	s.setFeed("1h")
	x, y := s.keyOn(0, "x"), s.keyOn(1, "y")
	setAllClocks(s.current(), 20*time.Second)
	from := s.feedNow()
	s.write(put(y, "0")).wait()
	s.run(time.Second)
	s.write(put(x, "0")).wait()
	setAllClocks(s.current(), 0)
	s.write(put(y, "1")).wait()
	s.write(put(x, "2")).wait()
	s.write(put(y, "3")).wait()
	s.expectFeed(from, wire.Range{}, fmt.Sprintf("%[2]s=0 | %[1]s=0 | %[2]s=1 | %[1]s=2 | %[2]s=3", x, y))
	s.finish()
}

func TestATokenIsTooOldOnlyIfItHasMissedSomething(t *testing.T) {
	s := newScene(t, shape{})
	s.setFeed("1s")
	before := s.feedNow()
	s.write(put("a", "1")).wait()
	after := s.expectFeed(before, wire.Range{}, "a=1").reader.Position()
	s.run(5 * time.Second)
	for _, r := range s.current() {
		s.must(r.store.Scan(store.Streams, nil, nil, func(key, _ []byte) bool {
			s.failf("replica %d still stores %q", r.id, key)
			return false
		}))
	}
	s.expectFeedError(before, wire.Range{}, feed.ErrTooOld)
	s.write(put("b", "2")).wait()
	after = s.expectFeed(after, wire.Range{}, "b=2").reader.Position()

	running := s.watch(feed.Options{From: after})
	running.started()
	s.setFeed("off")
	if err := running.wait(); !errors.Is(err, feed.ErrOff) {
		s.failf("a watch ended with %v when the feed was turned off", err)
	}
	s.write(put("c", "unrecorded")).wait()
	s.setFeed("1h")
	s.expectFeedError(after, wire.Range{}, feed.ErrTooOld)
	s.finish()
}

// The home commits, and the other shard goes on writing before it hears so.
func TestAPreparedBatchHoldsTheFeedBack(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	s.setFeed("1h")
	other := s.newClient(0)
	v, left := other.watch(feed.Options{}), other.watch(feed.Options{Keys: keysFrom("", "m")})
	from := v.started()
	left.started()
	s.write(put("a", "0"), put("x", "0")).wait()
	s.run(s.timeout)
	finishes := s.net.cut(afterWrites(s.port.node, 3))
	s.write(put("a", "1"), put("x", "1")).wait()
	other.write(put("y", "later")).wait()
	other.write(put("b", "later")).wait()
	until := other.watch(feed.Options{From: from, Keys: keysFrom("", "b"), UntilNow: true})
	if s.run(2 * s.timeout); s.unsettled(0) == 0 {
		t.Fatal("the batch should still be prepared in shard 0")
	}
	s.must(until.wait()) // a settler finishes it
	finishes.lift()
	s.run(s.timeout)
	for i, got := range []*watcher{v, left, until} {
		want := []string{"a=0 x=0 | a=1 x=1 | y=later | b=later", "a=0 | a=1 | b=later", "a=0 | a=1"}[i]
		if got.close(); got.seen() != want {
			s.failf("a batch over shards is torn or lost: the feed has %q, want %q", got.seen(), want)
		}
	}
	if b := v.batches[1]; b.Transaction == 0 || left.batches[1].Time != b.Time {
		s.failf("a batch over shards has the id %d, and the times %d and %d", b.Transaction, b.Time, left.batches[1].Time)
	}
	s.end()
}

func TestATokenOutlivesSplitsAndMerges(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "g")
	s.setFeed("1m")
	keys := keysFrom("x", "y")
	from := s.feedNow()
	live := s.newClient(0).watch(feed.Options{From: from, Keys: keys})
	var want []string
	var since []feed.Position
	for i, command := range []func(){
		func() { s.command(splitAt("m")) }, func() { s.command(splitAt("t")) }, func() { s.command(mergeAt("t")) },
		func() { s.command(mergeAt("m")) }, func() { s.command(splitAt("w")) }, func() { s.command(mergeAt("g")) },
	} {
		since = append(since, s.feedNow())
		s.write(put("x", fmt.Sprint(i))).wait()
		want = append(want, fmt.Sprint("x=", i))
		command()
		s.rest()
	}
	s.write(put("x", "last")).wait()
	want = append(want, "x=last")
	all := strings.Join(want, " | ")
	s.run(200 * s.timeout) // longer than a merged shard would otherwise stay
	for i, at := range since {
		s.newClient(0).expectFeed(at, keys, strings.Join(want[i:], " | "))
	}
	s.newClient(0).expectFeed(from, wire.Range{}, all)
	if live.seen() != all {
		s.failf("the feed has %q for a watcher that stayed, want %q", live.seen(), all)
	}

	s.setFeed("1s")
	s.eventually("the merged shards to be deleted", func() bool { return len(s.newest().Shards) == len(s.newest().InKeyOrder()) })
	s.newClient(0).expectFeedError(from, keys, feed.ErrTooOld)
	s.write(put("x", "more")).wait()
	s.await("the watcher to go on", func() bool { return strings.HasSuffix(live.seen(), "x=last | x=more") })
	live.close()
	s.end()
}

// No answer will ever come from it, so the reader must learn that from the map.
func TestAWatchThatNeedsADeletedShardIsTooOld(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	s.setFeed("1s")
	from := s.feedNow()
	s.write(put("x", "1")).wait()
	s.command(mergeAt("m"))
	s.rest()
	s.eventually("the merged shard to be deleted", func() bool { return len(s.newest().Shards) == 1 })
	s.expectFeedError(from, keysFrom("x", "y"), feed.ErrTooOld)
	s.end()
}

func TestASnapshotMeetsTheFeedWithNoGapOrOverlap(t *testing.T) {
	s := newShardScene(t, 1, shape{maxSkew: 100 * ms}, "m")
	s.setFeed("1h")
	s.feedNow()
	stop := false
	for _, key := range []string{"a", "x"} {
		var again func(*call)
		c := s.newClient(0)
		again = func(*call) {
			if !stop {
				c.write(increment(key, 1)).then = again
			}
		}
		again(nil)
	}
	for range 5 {
		s.run(3 * ms)
		var v *watcher
		var counts map[string]string
		s.snapshotForFeed(wire.Range{}, func(pairs map[string]string, at uint64) {
			counts, v = pairs, s.watch(feed.Options{From: feed.After(at)})
		})
		s.await("some changes", func() bool { return v != nil && len(v.batches) > 20 })
		v.close()
		for _, b := range v.batches {
			key, value := string(b.Rows[0].Key), b.Rows[0].Value
			before := wire.Result{Outcome: wire.Found, Data: []byte("0" + counts[key])}
			if counts[key] = string(value); s.number(wire.Result{Outcome: wire.Found, Data: value}) != s.number(before)+1 {
				s.failf("the feed takes %s from %s to %s", key, before.Data, value)
			}
		}
	}
	stop = true
	s.run(s.timeout)
	s.end()
}

// The batch's rows get the time of its decision, so a trim since then would follow them in the feed.
func TestRetentionLeavesAPreparedStreamAlone(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	s.setFeed("1h")
	from := s.feedNow()
	s.write(appendTo("fleeting", "old"), wire.Op{Code: wire.OpRetain, Key: []byte("fleeting"), Millis: 200}).wait()
	s.write(put("a", "0"), put("x", "0")).wait()
	s.run(s.timeout)
	finishes := s.net.cut(afterWrites(s.port.node, 3))
	s.write(appendTo("fleeting", "new"), put("x", "1")).wait()
	s.eventually("a settler to finish the batch", func() bool { return s.unsettled(0) == 0 })
	finishes.lift()
	copied := &feedCopy{feedLoad: &feedLoad{world: s.fleet.world, lasting: true}, client: s.newClient(0), rows: memstore.New()}
	copied.begin(map[string]string{}, from.Resolved())
	next := uint64(0)
	s.eventually("a copy from the feed to equal the stores", copied.equalsStores)
	for _, row := range copied.history.rows {
		if d := wire.NewDecoder(row.Value); row.Family == store.Streams && row.Key[0] == descriptionTag {
			info := d.StreamInfo()
			if info.Next < next {
				s.failf("the feed takes the stream's end back from %d to %d", next, info.Next)
			}
			next = info.Next
		}
	}
	copied.watcher.close()
	s.end()
}
