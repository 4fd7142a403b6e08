package apply_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/apply/applytest"
	"github.com/eyewall-io/eyewall/internal/core/expiry"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// ownCut commits a cut with an item of the leader's.
func (c *cluster) ownCut(item func([]byte) []byte) {
	c.gangs++
	stamp := &wire.Stamp{ID: c.gangs, Mask: wire.AllLogs(len(c.logs))}
	for log := range c.logs {
		stamp.Terms[log] = 1
	}
	preamble := wire.Preamble{Time: c.Now.UnixMilli(), Commit: c.commits()}
	for log := range c.logs {
		e := applytest.Entry(wire.Position{Index: uint64(len(c.logs[log]) + 1), Term: 1}, preamble, stamp)
		if log == 0 {
			e.Spans[0].Data = item(e.Spans[0].Data)
		}
		c.logs[log] = append(c.logs[log], e)
		c.Commit(log, e)
	}
	c.Settle()
}

func newExpiringCluster(t applytest.T, logs, sweepKeys int) *cluster {
	c := newCluster(t, apply.Config{Logs: logs, Limits: apply.Limits{State: state.Limits{SweepKeys: sweepKeys}}})
	c.ownCut(wire.Level2.AppendItem)
	return c
}

// sweepAll logs the sweeps that a leader would, and counts them.
func (c *cluster) sweepAll() (sweeps int) {
	c.t.Helper()
	for need := c.SweepNeed(); need.Time != 0 && need.After < max(need.Time, uint64(c.Now.UnixMilli())); need = c.SweepNeed() {
		if c.ownCut(wire.AppendSweep); sweeps > 10_000 {
			c.t.Fatalf("the sweeps get nowhere: %+v", need)
		}
		sweeps++
	}
	return sweeps
}

func putFor(key, value string, millis uint64) wire.Op {
	return wire.Op{Code: wire.OpPutExpiring, Key: []byte(key), Value: []byte(value), Millis: millis}
}

func expire(key string, millis uint64) wire.Op {
	return wire.Op{Code: wire.OpExpire, Key: []byte(key), Millis: millis}
}

func TestWhatEachWriteDoesToADeadline(t *testing.T) {
	wipe := wire.Op{Code: wire.OpDeleteRange}
	for name, c := range map[string]struct {
		ops  []wire.Op
		want string
	}{
		"a put clears it":             {[]wire.Op{put("k", "2")}, "found"},
		"a delete clears it":          {[]wire.Op{op(wire.OpDelete, "k"), incr("k", 1)}, "found"},
		"a range deletion clears it":  {[]wire.Op{wipe, incr("k", 1)}, "found"},
		"an increment keeps it":       {[]wire.Op{incr("k", 1)}, "found 100"},
		"it can be replaced":          {[]wire.Op{expire("k", 7)}, "found 7"},
		"it can be removed":           {[]wire.Op{expire("k", 0)}, "found"},
		"a failed command leaves it":  {[]wire.Op{put("k", "2"), chained(wipe), chained(op(wire.OpPresent, "k"))}, "found 100"},
		"one in the past is a delete": {[]wire.Op{{Code: wire.OpExpire, Key: []byte("k"), Offset: 5}}, "missing"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newExpiringCluster(t, 2, 0)
			r.write(putFor("k", "1", 100))
			results := r.write(append(c.ops, op(wire.OpTTL, "k"))...)
			want(t, results[len(c.ops):], c.want)
			want(t, r.query(op(wire.OpTTL, "k")), c.want)
		})
	}
}

func TestAKeyLivesThroughItsLastMillisecond(t *testing.T) {
	c := newExpiringCluster(t, 1, 0)
	c.write(putFor("k", "41", 100))
	c.Sleep(100 * time.Millisecond)
	want(t, c.write(op(wire.OpGet, "k"), op(wire.OpTTL, "k")), "found 41, found 1")
	c.Sleep(time.Millisecond)
	c.ask(wire.Query{}, op(wire.OpGet, "k"))
	equal(t, "answers before an entry has passed the deadline", len(c.Answers), 0)
	c.ownCut(wire.AppendSweep)
	want(t, c.results(1), "missing")
}

func TestLevelOneKnowsNoDeadlines(t *testing.T) {
	c := newCluster(t, apply.Config{})
	c.submit(1, encode(putFor("k", "1", 100)), 1000)
	c.Settle()
	c.wantStatus(wire.StatusInvalid)
}

func TestNoClientCanSetADeadlineBlindly(t *testing.T) {
	c := newExpiringCluster(t, 1, 0)
	c.submit(1, encode(op(wire.OpSetDeadline, "k")), 1000)
	c.Settle()
	c.wantStatus(wire.StatusInvalid)
}

func TestDeadlinesThatAreRenewedLeaveFewRowsBehind(t *testing.T) {
	const keys, renewals, month = 20, 200, 30 * 24 * 3600_000
	c := newExpiringCluster(t, 2, 8)
	for range renewals {
		var ops []wire.Op
		for key := range keys {
			ops = append(ops, putFor(fmt.Sprint(key), "v", month))
		}
		c.write(ops...)
		c.Sleep(time.Second)
		c.sweepAll()
	}
	if rows := len(c.Dump(expiry.Family)); rows < 2*keys || rows > 5*keys {
		t.Errorf("%d keys have %d rows", keys, rows)
	}
}

func TestARebasedStoreKeepsItsDeadlinesWithAnyNumberOfLogs(t *testing.T) {
	c := newExpiringCluster(t, 3, 0)
	c.write(putFor("gone", "1", 10), putFor("soon", "1", 5000), put("stays", "1"))
	c.Sleep(time.Second)
	c.write(wire.Op{Code: wire.OpDeleteRange, Value: []byte("a")}) // it moves every log's time, and sweeps nothing
	c.Dump()
	if err := apply.Rebase(c.Config.Store); err != nil {
		t.Fatal(err)
	}
	restored := newCluster(t, apply.Config{Logs: 2, Store: c.Config.Store}) // its clock is from before the expiry
	for log := range restored.logs {
		restored.logs[log] = make([]apply.Entry, 1)
	}
	want(t, restored.query(op(wire.OpGet, "gone"), op(wire.OpTTL, "soon")), "missing, found 4000")
	restored.Sleep(6 * time.Second)
	restored.sweepAll()
	equalLists(t, "the store", restored.Dump(store.Keys, expiry.Family), []string{`0 "stays"="1"`})
}

// Clocks go both ways, and sweeps lag. A second replica cuts its batches elsewhere, and takes the logs in another order.
func TestExpiryAgainstAModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		logs := rapid.IntRange(1, 3).Draw(t, "logs")
		c := newExpiringCluster(t, logs, 1)
		type held struct {
			value    int
			deadline int64
		}
		model, latest := map[string]held{}, c.Now.UnixMilli()
		live := func(key string) bool {
			h, ok := model[key]
			return ok && (h.deadline == 0 || h.deadline >= latest)
		}
		// A cut brings every log to the same time. The far deadline keeps expiry turned on in all of them.
		pass := func(d time.Duration) {
			c.Now = c.Now.Add(d)
			latest = max(latest, c.Now.UnixMilli())
			c.ownCut(func(head []byte) []byte { return head })
		}
		c.write(putFor("~", "", 1<<40))
		c.ownCut(wire.AppendSweep)
		key := rapid.SampledFrom([]string{"", "a", "b", "c", "d", "e"})
		ttl := rapid.SampledFrom([]uint64{0, 1, 5, 20, 3600_000})
		deadline := func(millis uint64) int64 { return min(int64(millis), 1) * (latest + int64(millis)) }
		t.Repeat(map[string]func(*rapid.T){
			"put": func(t *rapid.T) {
				k, millis := key.Draw(t, "key"), ttl.Draw(t, "ttl")
				c.write(putFor(k, "1", millis))
				model[k] = held{1, deadline(millis)}
			},
			"expire": func(t *rapid.T) {
				k, millis := key.Draw(t, "key"), ttl.Draw(t, "ttl")
				if equal(t, "found", c.write(expire(k, millis))[0].Outcome == wire.Found, live(k)); live(k) {
					model[k] = held{model[k].value, deadline(millis)}
				}
			},
			"increment": func(t *rapid.T) {
				k := key.Draw(t, "key")
				if !live(k) {
					delete(model, k)
				}
				model[k] = held{model[k].value + 1, model[k].deadline}
				equal(t, "the sum", int(c.write(incr(k, 1))[0].Number), model[k].value)
			},
			"delete range": func(t *rapid.T) {
				from := key.Draw(t, "from")
				c.write(wire.Op{Code: wire.OpDeleteRange, Key: []byte(from), Value: []byte("d")})
				for k := range model {
					if k >= from && k < "d" {
						delete(model, k)
					}
				}
			},
			"time":    func(t *rapid.T) { pass(time.Duration(rapid.IntRange(-10, 20).Draw(t, "ms")) * time.Millisecond) },
			"sweep":   func(*rapid.T) { c.ownCut(wire.AppendSweep) },
			"restart": func(*rapid.T) { c.restart() },
			"scan": func(t *rapid.T) {
				var got, want []string
				for scan, more := (wire.Op{Code: wire.OpScan, Value: []byte("~"), Count: 2}), true; more; more = len(scan.Key) > 0 {
					page, _ := wire.ParsePage(c.query(scan)[0].Data)
					for k, v, ok := page.Next(); ok; k, v, ok = page.Next() {
						got = append(got, fmt.Sprintf("%s=%s", k, v))
					}
					scan.Key = page.Resume
				}
				for k, h := range model {
					if live(k) {
						want = append(want, fmt.Sprintf("%s=%d", k, h.value))
					}
				}
				slices.Sort(want)
				equalLists(t, "the scan", got, want)
			},
		})
		c.sweepAll()
		for _, line := range c.Dump(store.Keys) {
			if k := strings.Split(line, `"`)[1]; k != "~" && !live(k) {
				t.Fatalf("%s is still stored", line)
			}
		}

		other := applytest.Open(t, apply.Config{Logs: logs, Limits: c.Config.Limits})
		for log := range slices.Backward(c.logs) {
			for _, e := range c.logs[log] {
				other.Commit(log, e)
			}
			other.Settle()
		}
		equalLists(t, "the other replica", other.Dump(store.Keys, store.Streams, store.Meta), c.Dump(store.Keys, store.Streams, store.Meta))
	})
}
