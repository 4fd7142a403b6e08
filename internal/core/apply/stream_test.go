package apply_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func retain(name string, bytes, millis uint64) wire.Op {
	return wire.Op{Code: wire.OpRetain, Key: []byte(name), Bytes: bytes, Millis: millis}
}

func TestOldWriterStaysFencedAfterRecreation(t *testing.T) {
	c := newCluster(t, apply.Config{})
	old := c.write(op(wire.OpFence, "s"))[0].Number
	want(t, c.write(appendTo("s", old, "a"), op(wire.OpDrop, "s"), appendTo("s", old, "b")), "ok, ok, fenced")
	c.restart()
	epoch := c.write(op(wire.OpFence, "s"))[0].Number
	want(t, c.write(appendTo("s", old, "c"), appendTo("s", 0, "d"), appendTo("s", epoch, "e")), "fenced 2, fenced 2, ok")
	_, records := c.records("s")
	equalLists(t, "records", records, []string{"e"})
}

func TestLargeAppendIsChunkedAndTrimmed(t *testing.T) {
	c := newCluster(t, apply.Config{})
	var all []string
	for i := range 1000 {
		all = append(all, fmt.Sprint(i, strings.Repeat(".", 1000)))
	}
	c.write(appendTo("s", 0, all...))
	before := len(c.Dump(store.Streams))
	c.write(wire.Op{Code: wire.OpTrim, Key: []byte("s"), Offset: 501})
	if after := len(c.Dump(store.Streams)); before < 10 || after > before/2+2 {
		t.Errorf("%d values before the trim and %d after", before, after)
	}
	info, records := c.records("s")
	equalLists(t, "records", records, all[501:])
	equal(t, "bytes", info.Bytes, 499*1003)
	want(t, c.query(wire.Op{Code: wire.OpReadStream, Key: []byte("s"), Offset: 500}), "trimmed 501")

	_, two, _ := wire.ParseStream(c.query(wire.Op{Code: wire.OpReadStream, Key: []byte("s"), Offset: 700, Count: 2})[0].Data)
	equal(t, "two records", string(two), string(appendTo("s", 0, all[700:702]...).Value))
}

func TestRetentionBySize(t *testing.T) {
	c := newCluster(t, apply.Config{})
	c.write(retain("s", 5, 0), appendTo("s", 0, "aa", "bb", "cc"))
	_, records := c.records("s")
	equalLists(t, "records", records, []string{"bb", "cc"})

	c.write(appendTo("s", 0, "ddd")) // too soon for another retention pass
	c.Sleep(time.Second)
	equal(t, "wants a tick", c.WantsTick(0), true)
	c.send()
	_, records = c.records("s")
	equalLists(t, "records", records, []string{"cc", "ddd"})
	c.Sleep(time.Hour)
	equal(t, "wants a tick", c.WantsTick(0), false)
}

func TestRetentionByAgeFollowsTheLogsClock(t *testing.T) {
	c := newCluster(t, apply.Config{})
	c.write(retain("s", 0, 10_000), appendTo("s", 0, "old"))
	c.Sleep(6 * time.Second)
	c.write(appendTo("s", 0, "new"))
	c.restart()
	c.send()
	equal(t, "wants a tick early", c.WantsTick(0), false)
	c.Sleep(5 * time.Second)
	equal(t, "wants a tick", c.WantsTick(0), true)
	_, records := c.records("s")
	equalLists(t, "records before the tick", records, []string{"old", "new"})
	c.send()
	_, records = c.records("s")
	equalLists(t, "records", records, []string{"new"})

	c.write(op(wire.OpDrop, "s"))
	c.Sleep(time.Hour)
	equal(t, "wants a tick for a dropped stream", c.WantsTick(0), false)
}

func TestRetentionGoesOnAfterAClockThatWasFarAhead(t *testing.T) {
	const year = 365 * 24 * time.Hour
	c := newCluster(t, apply.Config{})
	c.write(retain("s", 1, 0))
	for _, step := range []time.Duration{year, -year, time.Second} {
		c.Now = c.Now.Add(step)
		c.write(appendTo("s", 0, "a", "b"))
	}
	_, records := c.records("s")
	equalLists(t, "records", records, []string{"b"})
}

func TestRetentionsAreLimited(t *testing.T) {
	c := withLimits(t, state.Limits{RetainedStreams: 1})
	want(t, c.write(retain("a", 1, 0), retain("b", 1, 0)), "ok, refused over the limit of 1 streams with a retention per log")
	c.write(retain("a", 0, 0))
	want(t, c.write(retain("b", 1, 0)), "ok")
}

func TestParkedRead(t *testing.T) {
	c := newCluster(t, apply.Config{Limits: apply.Limits{ParkedReads: 1}})
	follow := op(wire.OpReadStream, "s")
	c.ask(wire.Query{Wait: 5000}, follow)
	c.wantStatus(wire.StatusParked)
	c.reads--
	c.ask(wire.Query{Wait: 5000}, follow) // a retransmission
	c.wantStatus(wire.StatusParked)
	c.ask(wire.Query{Wait: 5000}, follow)
	c.wantStatus(wire.StatusBusy)

	c.write(appendTo("other", 0, "x"))
	c.Sleep(time.Second)
	equal(t, "answers", len(c.Answers), 1)
	c.write(appendTo("s", 0, "r"))
	c.Sleep(10 * time.Millisecond)
	equal(t, "whose answer", c.last().ID, 1)
	_, records, _ := wire.ParseStream(c.results(1)[0].Data)
	equal(t, "records", string(records), "\x01r")

	follow.Offset = 1
	c.ask(wire.Query{Wait: 5000}, follow)
	c.Sleep(4 * time.Second)
	c.wantStatus(wire.StatusParked)
	c.Sleep(2 * time.Second)
	info, records, _ := wire.ParseStream(c.results(1)[0].Data)
	if stats := c.Stats(); info.Next != 1 || len(records) != 0 || stats.ParkedReads+stats.WaitingReads != 0 {
		t.Fatalf("after the wait: %+v, %q, %+v", info, records, stats)
	}
}

// No time passes here, so only a parked read can have had the batch written.
func TestAParkedReadDoesNotWaitForTheBatchsDelay(t *testing.T) {
	for _, parkFirst := range []bool{true, false} {
		c := newCluster(t, apply.Config{})
		steps := []func(){
			func() { c.ask(wire.Query{Consistency: wire.Causal, Wait: 5000}, op(wire.OpReadStream, "s")) },
			func() { c.write(appendTo("s", 0, "r")) },
		}
		if !parkFirst {
			slices.Reverse(steps)
		}
		for _, step := range steps {
			step()
			c.Settle()
		}
		_, records, _ := wire.ParseStream(c.results(1)[0].Data)
		equal(t, "records", string(records), "\x01r")

		c.ask(wire.Query{Consistency: wire.Causal, Wait: 5000}, op(wire.OpReadStream, "other"))
		c.write(appendTo("s", 0, "r"))
		c.Settle()
		equal(t, "batches, when nobody waits for the stream", c.Stats().Batches, 1)
	}
}
