package coordinator_test

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply/applytest"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/shard/coordinator"
	"github.com/eyewall-io/eyewall/internal/core/shard/directory"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

func init() { invariant.BeThorough() }

var encode = applytest.Encode

// world is the real state machines of some shards, each with one log and no replication.
type world struct {
	t      applytest.T
	shards map[uint16]*shard
	nextID uint16
	table  directory.Table
	now    time.Duration
	time   uint64
	marks  wire.Marks
}

type shard struct {
	*state.State
	store *memstore.Store
}

func newWorld(t applytest.T, boundaries ...string) *world {
	w := &world{t: t, shards: map[uint16]*shard{0: {store: memstore.New()}}, nextID: 1, marks: wire.FromHost}
	w.restart(0)
	w.entry(0, func(s *shard) error { return s.Raise(wire.Level2) })
	for _, key := range boundaries {
		w.split([]byte(key))
	}
	return w
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatalf("%v", err)
	}
}

func (w *world) restart(id uint16) {
	var err error
	w.shards[id].State, err = state.Open(state.Config{Store: w.shards[id].store, Logs: 1})
	w.must(err)
}

func (w *world) entry(id uint16, run func(*shard) error) {
	s := w.shards[id]
	s.Advance(0, wire.Position{Index: s.Progress().Applied[0] + 1, Term: 1}, &wire.Preamble{Time: 1000 + w.now.Milliseconds()})
	s.Begin(1)
	w.must(errors.Join(run(s), s.Finish(true), s.store.Write(s.Seal(new(store.Batch)).Batch)))
}

// request runs ops in a session of their own.
func (w *world) request(id uint16, ops []byte) (answer wire.Answer) {
	w.entry(id, func(s *shard) error {
		r := wire.Request{Marks: w.marks, Session: wire.Random(), Seq: 1, Routed: true, Route: wire.Route{After: w.time}, Body: ops}
		_, err := s.Request(&r, &answer, true)
		answer.Data = append([]byte(nil), answer.Data...)
		return err
	})
	w.time = max(w.time, answer.Aux)
	return answer
}

func (w *world) write(id uint16, op wire.Op) wire.Result {
	w.t.Helper()
	answer := w.request(id, encode(op))
	if answer.Status != wire.StatusDone {
		w.t.Fatalf("%v in shard %d: status %d, %s", op.Code, id, answer.Status, answer.Data)
	}
	results := wire.NewResults(answer.Data)
	return results.Next()
}

func (w *world) expect(want wire.Outcome, id uint16, op wire.Op) {
	w.t.Helper()
	if got := w.write(id, op); got.Outcome != want {
		w.t.Fatalf("%v in shard %d: %v %s, want %v", op.Code, id, got.Outcome, got.Data, want)
	}
}

func (w *world) view(id uint16) *state.View {
	s := w.shards[id]
	return &state.View{Store: s.store, Progress: s.Progress(), Locks: s.Locks()}
}

func (w *world) query(id uint16, op wire.Op) wire.Result {
	data, _, err := w.view(id).Query(encode(op))
	w.must(err)
	results := wire.NewResults(data)
	return results.Next()
}

func (w *world) shape(id uint16) wire.Shard { return w.shards[id].Progress().Shard() }

func (w *world) owner(key []byte) uint16 {
	for id := range w.shards {
		if shape := w.shape(id); shape.Owns(key) {
			return id
		}
	}
	w.t.Fatalf("no shard owns %q", key)
	return 0
}

// refresh tells the clients' table how things stand.
func (w *world) refresh() {
	for id := range w.shards {
		w.table.Learn(w.shape(id), wire.Members{})
	}
}

func (w *world) splitAt(key []byte) (parent uint16, h wire.Handoff) {
	parent = w.owner(key)
	shape := w.shape(parent)
	return parent, wire.Handoff{
		Heir: w.nextID, Generation: shape.Generation + 1, Range: wire.Range{From: key, To: shape.Range.To},
		Members: wire.Members{Version: 1, List: []wire.Member{{ID: 1}}},
	}
}

func (w *world) split(key []byte) {
	parent, h := w.splitAt(key)
	w.expect(wire.OK, parent, wire.Op{Code: wire.OpYield, Value: h.Append(nil)})
	w.nextID++
	w.shards[h.Heir] = &shard{store: w.shards[parent].store.Clone()}
	w.must(state.Inherit(w.shards[h.Heir].store, h.Heir))
	w.restart(h.Heir)
	w.expect(wire.OK, parent, wire.Op{Code: wire.OpShed, Epoch: uint64(h.Generation)})
}

// mergeSlice hands about so many bytes from the start of a shard to its left neighbour.
func (w *world) mergeSlice(right uint16, bytes uint64) {
	shape, left := w.shape(right), uint16(0)
	for id := range w.shards {
		if other := w.shape(id); string(other.Range.To) == string(shape.Range.From) {
			left = id
		}
	}
	end := w.query(right, wire.Op{Code: wire.OpMeasure, Bytes: bytes}).Data
	h := wire.Handoff{Heir: left, Generation: shape.Generation + 1, HeirGeneration: w.shape(left).Generation, Range: shape.Range.Clip(wire.Range{To: end})}
	w.expect(wire.OK, right, wire.Op{Code: wire.OpYield, Value: h.Append(nil)})
	handoff := w.shape(right).Handoff.Append(nil)
	for page, more := (wire.Page{}), true; more; more = len(page.Resume) > 0 {
		var err error
		page, err = wire.ParsePage(w.query(right, wire.Op{Code: wire.OpExport, Epoch: uint64(h.Generation), Key: page.Resume, Bytes: 40}).Data)
		w.must(err)
		w.expect(wire.OK, left, wire.Op{Code: wire.OpAbsorb, Key: handoff, Value: page.Pairs})
	}
	w.expect(wire.OK, left, wire.Op{Code: wire.OpExtend, Value: handoff})
	w.expect(wire.ConditionFailed, left, wire.Op{Code: wire.OpAbsorb, Key: handoff})
	w.expect(wire.OK, right, wire.Op{Code: wire.OpShed, Epoch: uint64(h.Generation)})
	if w.shape(right).Retired {
		w.refresh()
		delete(w.shards, right)
	}
}

// client holds a transaction's steps until a test delivers them.
type client struct {
	*world
	*coordinator.Transaction
	steps []*coordinator.Step
}

func (c *client) Table() *directory.Table  { return &c.table }
func (c *client) Seek([]byte)              { c.refresh() }
func (c *client) Learn([]byte)             { c.refresh() }
func (c *client) Send(s *coordinator.Step) { c.steps = append(c.steps, s) }
func (c *client) Pause(int) time.Duration  { return c.now + time.Millisecond }

func (w *world) begin(ops ...wire.Op) *client {
	c := &client{world: w}
	w.refresh()
	c.Transaction = coordinator.New(c, encode(ops...), wire.Range{})
	c.Advance(w.now)
	return c
}

// deliver runs the oldest step, or lets a millisecond pass if there is none.
func (c *client) deliver() {
	if len(c.steps) == 0 {
		c.now += time.Millisecond
	} else {
		step := c.steps[0]
		c.steps = c.steps[1:]
		step.Succeed(c.write(step.Shard, step.Op))
	}
	c.Advance(c.now)
}

func (c *client) done() bool { return c.Ended() && len(c.steps) == 0 }

// until delivers the steps before the first with a code.
func (c *client) until(code wire.Code) {
	c.t.Helper()
	for n := 0; len(c.steps) == 0 || c.steps[0].Op.Code != code; n++ {
		if c.deliver(); c.done() || n > 10_000 {
			c.t.Fatalf("it never came to %v", code)
		}
	}
}

func (c *client) finish() *coordinator.Outcome {
	c.t.Helper()
	for n := 0; !c.done(); n++ {
		if c.deliver(); n > 10_000 {
			c.t.Fatalf("the transaction does not end")
		}
	}
	return c.Outcome()
}

// settle does what a settler would for all that is prepared in a shard.
func (w *world) settle(id uint16) {
	table := w.shards[id].Locks()
	for _, x := range table.All() {
		op := wire.Op{Code: wire.OpFinish, ID: x.ID, Offset: x.Time}
		op.Flag = x.Writes && w.write(x.Home, wire.Op{Code: wire.OpInquire, ID: x.ID, Offset: x.Time}).Outcome == wire.Found
		w.expect(wire.Found, id, op)
	}
}

// contents lists all keys and streams, as clients see them, and checks that no shard stores what it does not own.
func (w *world) contents() (keys, streams []string) {
	for from, more := []byte(nil), true; more; more = len(from) > 0 {
		id := w.owner(from)
		stored, listed := 0, len(keys)
		w.must(w.shards[id].store.Scan(store.Keys, nil, nil, func(_, _ []byte) bool { stored++; return true }))
		page, err := wire.ParsePage(w.query(id, wire.Op{Code: wire.OpScan, Key: from}).Data)
		w.must(err)
		for key, value, ok := page.Next(); ok; key, value, ok = page.Next() {
			keys = append(keys, fmt.Sprintf("%q=%q", key, value))
		}
		if stored != len(keys)-listed {
			w.t.Fatalf("shard %d stores %d keys, and serves %d", id, stored, len(keys)-listed)
		}
		streams = append(streams, w.streamsOf(id, from)...)
		from = page.Resume
	}
	return keys, streams
}

func (w *world) streamsOf(id uint16, from []byte) (streams []string) {
	page, err := wire.ParsePage(w.query(id, wire.Op{Code: wire.OpListStreams, Key: from}).Data)
	w.must(err)
	for name, _, ok := page.Next(); ok; name, _, ok = page.Next() {
		info, records, err := wire.ParseStream(w.query(id, wire.Op{Code: wire.OpReadStream, Key: name, Flag: true, Count: math.MaxUint32}).Data)
		w.must(err)
		streams = append(streams, fmt.Sprintf("%q from %d to %d: %q", name, info.First, info.Next, records))
	}
	shape := w.shape(id)
	w.must(w.shards[id].store.Scan(store.Streams, nil, nil, func(key, _ []byte) bool {
		if name := key[1:]; key[0] == 'i' && !shape.Owns(name) || key[0] == 'r' && !shape.Owns(name[2:len(name)-8]) {
			w.t.Fatalf("shard %d of %v stores %q", id, shape.Range, key)
		}
		return true
	}))
	return streams
}
