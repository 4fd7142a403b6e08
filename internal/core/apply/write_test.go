package apply_test

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/apply/applytest"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
	"github.com/eyewall-io/eyewall/nvm"
)

func TestFailedCommandKeepsItsReadsAndItsNeighbours(t *testing.T) {
	c := newCluster(t, apply.Config{Logs: 4})
	c.write(put("a", "1"))
	equal(t, "the answer to a plain write", len(c.last().Data), 0)
	want(t, c.write(
		put("b", "2"),
		op(wire.OpGet, "a"), chained(put("c", "3")), chained(appendTo("s", 0, "r")), chained(op(wire.OpAbsent, "a")), chained(op(wire.OpGet, "a")),
		incr("b", 5),
	), "ok, found 1, ok, ok, condition failed, ok, ok 7")
	want(t, c.query(op(wire.OpGet, "b"), op(wire.OpGet, "c"), op(wire.OpStreamInfo, "s")), "found 7, missing, no such stream")
}

func part(op wire.Op) wire.Op {
	op.Chained, op.Flag = true, true
	return op
}

func TestAPartFailsAloneUnlessTheResultsOverflow(t *testing.T) {
	c := newCluster(t, apply.Config{})
	want(t, c.write(
		op(wire.OpPresent, "a"), chained(put("b", "lost")),
		part(put("a", "text")),
		part(put("b", "lost")), chained(incr("a", 1)), chained(put("b", "skipped")),
		part(incr("n", 2)),
	), "condition failed, ok, ok, ok, value is not an integer, ok, ok 2")
	state := []wire.Op{op(wire.OpGet, "a"), op(wire.OpGet, "b"), op(wire.OpGet, "n")}
	want(t, c.query(state...), "found text, missing, found 2")

	get := part(op(wire.OpGet, "big"))
	results := c.write(put("big", strings.Repeat("v", wire.MaxValue)), incr("n", 1), get, part(op(wire.OpDelete, "a")), get, get, part(put("b", "late")))
	want(t, results[5:], "results too large, ok")
	want(t, c.query(append(state, op(wire.OpExists, "big"))...), "found text, missing, found 2, found")
}

func TestOneHighKeyDoesNotSwellEveryRangeDeletion(t *testing.T) {
	c := newCluster(t, apply.Config{})
	high := strings.Repeat("\xff", wire.MaxKey)
	all := op(wire.OpDeleteRange, "")
	c.write(put(high, ""))
	// A deletion that is undone must leave the next one able to reach the key.
	want(t, c.write(all, chained(op(wire.OpPresent, "k"))), "ok, condition failed")
	c.write(slices.Repeat([]wire.Op{all}, 1000)...)
	equalLists(t, "keys", c.Dump(store.Keys), nil)
	if written := c.Stats().BatchBytes; written > 8*wire.MaxKey {
		t.Errorf("the store was given %d bytes", written)
	}
}

func TestInvalidRequestAppliesNothing(t *testing.T) {
	elsewhere := string(applytest.KeyOn(1, 2, "k"))
	big := put(string(applytest.KeyOn(0, 2, "big")), strings.Repeat("v", 3<<20))
	for cause, bad := range map[string][]byte{
		"malformed or unknown":       {0x3F},
		"(put) is malformed":         encode(put("k", "value"))[:5],
		"not allowed in a write":     encode(op(wire.OpScan, "")),
		"limit of 16 KiB":            encode(put(strings.Repeat("k", wire.MaxKey+1), "")),
		"value of 4194305 bytes":     encode(wire.Op{Code: wire.OpReplicate, Value: make([]byte, wire.MaxValue+1)}),
		"record of 4194305 bytes":    encode(appendTo("s", 0, strings.Repeat("r", wire.MaxValue+1))),
		"records are malformed":      encode(wire.Op{Code: wire.OpAppend, Key: []byte("s"), Value: []byte{9}}),
		"name cannot be empty":       encode(op(wire.OpFence, "")),
		"limit of 8 MiB":             encode(big, big, big),
		"limit of 1048576 operation": slices.Repeat(encode(wire.Op{Code: wire.OpReplicate}), wire.MaxOps),
		"limit of 4096 range":        slices.Repeat(encode(op(wire.OpDeleteRange, "")), wire.MaxRanges+1),
		"outside the request's mask": encode(put(elsewhere, "")),
		"cannot name a stream":       encode(op(wire.OpFence, "s"), part(put("k", ""))),
		"cannot be chained":          encode(chained(op(wire.OpCommand, "k"))),
	} {
		t.Run(cause, func(t *testing.T) {
			c := newCluster(t, apply.Config{Logs: 2})
			good := put(string(applytest.KeyOn(0, 2, "k")), "v")
			c.submit(1, append(encode(good), bad...), 60_000)
			c.Settle()
			if c.wantStatus(wire.StatusInvalid); !strings.Contains(string(c.last().Data), cause) {
				t.Fatalf("the cause is %q", c.last().Data)
			}
			equalLists(t, "the store", c.Dump(store.Keys, store.Streams), nil)
			want(t, c.write(good), "ok")
		})
	}
}

func TestResultsAreBounded(t *testing.T) {
	c := newCluster(t, apply.Config{})
	c.write(put("big", strings.Repeat("v", wire.MaxValue)))
	get := op(wire.OpGet, "big")
	for _, results := range [][]wire.Result{c.query(get, get, get), c.write(get, get, put("k", "v"), chained(get))} {
		equal(t, "the second value's size", len(results[1].Data), wire.MaxValue)
		equal(t, "the third value", results[len(results)-1].Outcome, wire.TooLarge)
	}
	want(t, c.query(op(wire.OpGet, "k")), "missing")
}

func TestLaneAnswersBlindWritesAndCachedAppendsItself(t *testing.T) {
	c := newCluster(t, apply.Config{})
	c.write(appendTo("s", 0, "first"))
	c.Sleep(time.Second)
	c.submit(1, encode(append(slices.Repeat([]wire.Op{appendTo("s", 0, "r")}, 100), put("k", "v"))...), 60_000)
	c.Poll(c.Now)
	want(t, c.results(101)[98:], "ok 99, ok 100, ok")
	if size := len(c.last().Data); size > 4 {
		t.Errorf("100 offsets take %d bytes", size)
	}
	equal(t, "a job was needed", c.RunJob(), false)
	equal(t, "a description and a chunk per request", len(c.Dump(store.Streams)), 3)
}

func TestBatchesAreWrittenLazily(t *testing.T) {
	c := newCluster(t, apply.Config{})
	c.write(wire.Op{Code: wire.OpReplicate})
	c.Sleep(50 * time.Millisecond)
	equal(t, "batches of bookkeeping so far", c.Stats().Batches, 0)
	c.write(put("a", "1"))
	c.write(put("b", "1"))
	c.Sleep(15 * time.Millisecond)
	equal(t, "batches", c.Stats().Batches, 1)
	c.write(wire.Op{Code: wire.OpReplicate})
	c.Sleep(time.Second)
	equal(t, "batches in the end", c.Stats().Batches, 2)
	equal(t, "the next poll of an idle applier", c.Poll(c.Now), time.Time{})
}

func TestEntriesWaitWhileTheBatchIsFull(t *testing.T) {
	c := newCluster(t, apply.Config{Limits: apply.Limits{BatchBytes: 1000}})
	for i := range 200 {
		c.submit(1, encode(put(fmt.Sprint(i), strings.Repeat("v", 1000))), 60_000)
		c.Poll(c.Now)
	}
	equal(t, "entries executed with no job run", c.Executed(0), 4)
	c.Settle()
	equal(t, "entries executed", c.Executed(0), 200)
}

// discard is a store that costs nothing.
type discard struct{ store.Store }

func (discard) Write(*store.Batch) error { return nil }

// hotPath returns a function that commits and executes one entry of eight requests.
func hotPath(t applytest.T, op wire.Op, perRequest int) func() {
	r := applytest.Open(t, apply.Config{Logs: 1, Store: discard{memstore.New()}})
	request := wire.Request{Session: 1, Body: slices.Repeat(encode(op), perRequest)}
	e := applytest.Entry(wire.Position{Term: 1}, wire.Preamble{}, nil, slices.Repeat([]wire.Request{{Seq: 1}}, 8)...)
	return func() {
		e.Index++
		for i := range e.Spans[1:] {
			request.Acked, request.Seq = request.Seq, request.Seq+1
			e.Spans[1+i].Data = request.Append(e.Spans[1+i].Data[:0])
		}
		r.Answers = r.Answers[:0]
		r.Commit(0, e)
		if r.Settle(); len(r.Answers) != 8 || r.Answers[7].Status != wire.StatusDone {
			t.Fatalf("answers: %+v", r.Answers)
		}
	}
}

var hotOps = []wire.Op{
	{Code: wire.OpReplicate, Value: make([]byte, 16)},
	put("0123456789abcdef", "0123456789abcdef"),
	appendTo("bench", 0, "0123456789abcdef"),
}

func TestHotPathDoesNotAllocate(t *testing.T) {
	// An append's answer has Data, which is the one allocation of its request.
	for i, perEntry := range []float64{0, 0, 8} {
		step := hotPath(t, hotOps[i], 50)
		for range 300 {
			step()
		}
		equal(t, fmt.Sprint("allocations per entry of ", hotOps[i].Code), testing.AllocsPerRun(300, step), perEntry)
	}
}

func BenchmarkExecute(b *testing.B) {
	for _, op := range hotOps {
		b.Run(op.Code.String(), func(b *testing.B) {
			step := hotPath(b, op, 50)
			for done := 0; done < b.N; done += 8 * 50 {
				step()
			}
		})
	}
}

// tally is a Machine that keeps every command.
type tally struct{ seen []byte }

func (m *tally) Apply(_ int, command []byte) []byte {
	m.seen = append(m.seen, command...)
	return m.seen
}
func (m *tally) Query([]byte) []byte { return m.seen }
func (m *tally) Save(w io.Writer) error {
	_, err := w.Write(m.seen)
	return err
}
func (m *tally) Restore(r io.Reader) (err error) {
	m.seen, err = io.ReadAll(r)
	return err
}

func TestACommandRunsThoughTheResultsAreFull(t *testing.T) {
	c := newCluster(t, apply.Config{Machine: &tally{}})
	get := op(wire.OpGet, "big")
	results := c.write(put("big", strings.Repeat("v", wire.MaxValue)), get, get, get, wire.Op{Code: wire.OpCommand, Value: []byte("a")})
	equal(t, "the third read", results[3].Outcome, wire.TooLarge)
	want(t, c.query(op(wire.OpQuery, "")), "ok a")
}

func TestMachineSurvivesCrashes(t *testing.T) {
	command := func(text string) wire.Op { return wire.Op{Code: wire.OpCommand, Value: []byte(text)} }
	c := newCluster(t, apply.Config{Machine: &tally{}})
	crash := func() {
		c.Sleep(time.Second)
		c.Restart(c.Config.Store.(*memstore.Store).Crash(0))
		for _, e := range c.logs[0] {
			c.Commit(0, e)
		}
	}
	want(t, c.write(command("a")), "ok a")
	crash() // with nothing saved
	want(t, c.write(command("b")), "ok ab")
	c.Dump()
	want(t, c.write(command("c")), "ok abc")
	crash()
	want(t, c.query(op(wire.OpQuery, "")), "ok abc")

	c.Config.Machine = nil
	if _, err := apply.Open(c.Config); err == nil || !strings.Contains(err.Error(), "state machine") {
		t.Errorf("opening without the machine: %v", err)
	}
	plain := newCluster(t, apply.Config{})
	equal(t, "a command with no machine", plain.write(command("a"))[0].Outcome, wire.Refused)
	equal(t, "a query with no machine", plain.query(op(wire.OpQuery, ""))[0].Outcome, wire.Refused)
}

func TestRebaseKeepsDataAndEpochs(t *testing.T) {
	c := newCluster(t, apply.Config{Logs: 2})
	epoch := c.write(put("k", "v"), op(wire.OpFence, "s"), op(wire.OpFence, "s"))[2].Number
	members := wire.Members{Version: 3, Highest: 1, List: []wire.Member{{ID: 1}}}
	c.Commit(0, apply.Entry{Index: c.commits()[0] + 1, Term: 2, Spans: []nvm.Span{{Data: members.AppendItem(nil)}}})
	c.restart()
	if got, ok := c.Members(0); !ok || got.Version != 3 {
		t.Fatalf("members after a restart: %+v", got)
	}
	if _, err := apply.ReadApplied(c.Config.Store, 3); !errors.Is(err, host.ErrForeign) {
		t.Fatalf("a store with another number of logs: %v", err)
	}

	if err := apply.Rebase(c.Config.Store); err != nil {
		t.Fatal(err)
	}
	restored := newCluster(t, apply.Config{Logs: 3, Store: c.Config.Store})
	for log, applied := range restored.Applied() {
		equal(t, "position", applied, wire.Position{Index: 1, Term: 1})
		restored.logs[log] = make([]apply.Entry, 1)
	}
	_, known := restored.Members(0)
	equal(t, "membership is known", known, false)
	equal(t, "sessions", restored.Stats().Sessions, 0)
	results := restored.write(op(wire.OpGet, "k"), op(wire.OpFence, "s"))
	want(t, results[:1], "found v")
	equal(t, "the next epoch", results[1].Number, epoch+1)
}

func TestWhatCannotBeUnderstoodStopsTheApplier(t *testing.T) {
	newer := memstore.New()
	var b store.Batch
	b.Put(store.Meta, []byte("p"), []byte{byte(wire.MaxLevel) + 1, 1})
	if err := newer.Write(&b); err != nil {
		t.Fatal(err)
	}
	if _, err := apply.Open(apply.Config{Logs: 1, Store: newer}); !errors.Is(err, host.ErrNewerFormat) {
		t.Errorf("a newer store: %v", err)
	}
	for cause, e := range map[string]apply.Entry{
		"newer version":        {Index: 1, Spans: []nvm.Span{{Data: []byte{3, 0, 99}}}},
		"malformed":            {Index: 1, Spans: []nvm.Span{{Data: []byte{9, 0, 1}}}},
		"supports up to level": {Index: 1, Spans: []nvm.Span{{Data: (wire.MaxLevel + 1).AppendItem(nil)}}},
		"needs level 2":        {Index: 1, Spans: []nvm.Span{{Data: wire.Setting{Name: "preferred-leader", Value: "1"}.AppendItem(nil)}}},
		"no setting":           {Index: 1, Spans: []nvm.Span{{Data: wire.Setting{Name: "later", Value: "on"}.AppendItem(nil)}}},
		"right after entry 0":  {Index: 2},
	} {
		c := newCluster(t, apply.Config{})
		c.Commit(0, e)
		c.Settle()
		if _, err := c.Flush(); err == nil || !strings.Contains(err.Error(), cause) || c.Executed(0) != 0 {
			t.Errorf("want %q, got %v", cause, err)
		}
	}
}

func TestCheckpointHoldsAllThatWasExecuted(t *testing.T) {
	c := newCluster(t, apply.Config{Machine: &tally{}})
	c.write(put("k", "v"), wire.Op{Code: wire.OpCommand, Value: []byte("a")})
	dir := t.TempDir() + "/copy"
	if err := c.Checkpoint(dir); err != nil {
		t.Fatal(err)
	}
	copied, err := memstore.Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	joiner := newCluster(t, apply.Config{Store: copied, Machine: &tally{}})
	equal(t, "position", joiner.Applied()[0], wire.Position{Index: 1, Term: 1})
	want(t, joiner.query(op(wire.OpGet, "k"), op(wire.OpQuery, "")), "found v, ok a")
}
