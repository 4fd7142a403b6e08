package apply_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

// faulty is a store whose keys and streams can become unreadable, and whose writes can fail.
type faulty struct {
	store.Store
	reading, writing error
}

type faultyReader struct {
	store.Reader
	err error
}

func (r faultyReader) Get(f store.Family, key []byte) ([]byte, error) {
	if r.err != nil && f != store.Meta {
		return nil, r.err
	}
	return r.Reader.Get(f, key)
}

func (r faultyReader) Scan(f store.Family, from, to []byte, visit func(key, value []byte) bool) error {
	if r.err != nil && f != store.Meta {
		return r.err
	}
	return r.Reader.Scan(f, from, to, visit)
}

func (faultyReader) Release() {}

func (s *faulty) Snapshot() store.Snapshot { return faultyReader{s.Store.Snapshot(), s.reading} }

func (s *faulty) Get(f store.Family, key []byte) ([]byte, error) { return s.Snapshot().Get(f, key) }

func (s *faulty) Scan(f store.Family, from, to []byte, visit func(key, value []byte) bool) error {
	return s.Snapshot().Scan(f, from, to, visit)
}

func (s *faulty) Write(b *store.Batch) error {
	if s.writing != nil {
		return s.writing
	}
	return s.Store.Write(b)
}

var errBlock = fmt.Errorf("block 7: %w", host.ErrDamaged)

// The healthy replica answers from its caches and its open batch, and the
// damaged one has neither. Their ordinals must agree all the same.
func TestDamagedReadsAreRecalledFromAPeer(t *testing.T) {
	healthy := newCluster(t, apply.Config{})
	healthy.write(put("n", "41"), put("k", "v"), appendTo("s", 0, "a", "bb", "ccc"), retain("t", 3, 0))
	results := healthy.write(
		appendTo("s", 0, "dddd"), put("fresh", "1"), incr("fresh", 1), incr("n", 1), op(wire.OpAbsent, "k"), op(wire.OpGet, "none"),
		wire.Op{Code: wire.OpTrim, Key: []byte("s"), Offset: 2}, op(wire.OpGet, "k"), appendTo("t", 0, "xx", "yy"),
	)
	want(t, results, "ok 3, ok, ok 2, ok 42, condition failed, missing, ok, found v, ok")

	disk := &faulty{Store: memstore.New()}
	c := newCluster(t, apply.Config{Store: disk, Recall: healthy.Recalled})
	c.Commit(0, healthy.logs[0][0])
	c.restart()
	disk.reading = errBlock
	c.Commit(0, healthy.logs[0][1])
	c.Settle()
	want(t, c.results(len(results)), show(results))
	equal(t, "recalls", c.Stats().Recalls, 7)

	disk.reading = nil
	equalLists(t, "the store", c.Dump(store.Keys, store.Streams, store.Meta), healthy.Dump(store.Keys, store.Streams, store.Meta))
	if _, _, err := c.Recalled(0, 3, 0); !errors.Is(err, apply.ErrNotYet) {
		t.Errorf("recalling the future: %v", err)
	}
}

func TestAReadDeclaredDamagedFollowsThePeers(t *testing.T) {
	c := newCluster(t, apply.Config{Recall: func(int, uint64, int) ([]byte, bool, error) { return nil, false, errBlock }})
	c.write(incr("n", 1))
	c.DeclareDamaged(0, 1, 0)
	c.DeclareDamaged(0, 2, 0)
	if _, _, err := c.Recalled(0, 1, 0); err != nil {
		t.Errorf("a read that was made before it was declared damaged: %v", err)
	}
	if _, _, err := c.Recalled(0, 2, 0); !errors.Is(err, host.ErrDamaged) {
		t.Errorf("a read that is declared damaged: %v", err)
	}
	want(t, c.write(incr("n", 1), incr("n", 1)), "damaged, ok 2")
}

func TestALaneNeverAsksThePeers(t *testing.T) {
	asked := 0
	c := newCluster(t, apply.Config{Recall: func(int, uint64, int) ([]byte, bool, error) {
		asked++
		return nil, false, errBlock
	}})
	c.write(appendTo("s", 0, "now it is cached"))
	c.DeclareDamaged(0, 2, 0)
	c.submit(1, encode(appendTo("s", 0, "r")), wire.MaxBatch)
	if c.Poll(c.Now); asked != 0 {
		t.Fatal("the lane waited for the network")
	}
	if c.Settle(); asked != 1 {
		t.Fatalf("the job asked %d times", asked)
	}
}

func TestJournalIsBounded(t *testing.T) {
	cfg := apply.Config{}
	cfg.Limits.State.JournalBytes = 1000
	c := newCluster(t, cfg)
	for range 100 {
		c.write(incr("n", 1))
	}
	if _, _, err := c.Recalled(0, 1, 0); !errors.Is(err, apply.ErrForgotten) {
		t.Errorf("the first read: %v", err)
	}
	if value, found, err := c.Recalled(0, 100, 0); string(value) != "99" || !found || err != nil {
		t.Errorf("the last read: %q, %v, %v", value, found, err)
	}
}

func TestNoGoodCopyFailsOnlyThatCommand(t *testing.T) {
	var c *cluster
	disk := &faulty{Store: memstore.New(), reading: errBlock}
	// A peer that is stuck at the same read says what this replica does.
	c = newCluster(t, apply.Config{Store: disk, Recall: func(log int, index uint64, ordinal int) ([]byte, bool, error) {
		return c.Recalled(log, index, ordinal)
	}})
	want(t, c.write(put("a", "1"), chained(incr("n", 1)), appendTo("s", 0, "r"), put("b", "2")), "ok, damaged, damaged, ok")
	disk.reading = nil
	equalLists(t, "the store", c.Dump(store.Keys, store.Streams), []string{`0 "b"="2"`})
}

func TestUnrecalledDamageStopsExecution(t *testing.T) {
	unreachable := func(int, uint64, int) ([]byte, bool, error) { return nil, false, errors.New("no route") }
	for _, cfg := range []apply.Config{{}, {Recall: unreachable}} {
		disk := &faulty{Store: memstore.New(), reading: errBlock}
		cfg.Store = disk
		c := newCluster(t, cfg)
		c.submit(1, encode(put("a", "1"), incr("n", 1)), 1000)
		c.Settle()
		if _, err := c.Flush(); !errors.Is(err, apply.ErrUnrecalled) || len(c.Answers) > 0 || c.Executed(0) != 0 {
			t.Fatalf("error %v, answers %+v", err, c.Answers)
		}
		equal(t, "batches of half an entry", disk.Store.(*memstore.Store).Unflushed(), 0)
	}
}

func TestDamagedQuerySaysSo(t *testing.T) {
	disk := &faulty{Store: memstore.New()}
	c := newCluster(t, apply.Config{Store: disk})
	for _, record := range []string{"a", "b", "c"} {
		c.write(appendTo("s", 0, record))
	}
	c.Dump()
	var b store.Batch
	b.Delete(store.Streams, []byte("r\x00\x01s\x00\x00\x00\x00\x00\x00\x00\x02"))
	if err := disk.Write(&b); err != nil {
		t.Fatal(err)
	}
	c.ask(wire.Query{}, op(wire.OpReadStream, "s"))
	c.wantStatus(wire.StatusDamaged)

	disk.reading = errBlock
	c.ask(wire.Query{}, op(wire.OpGet, "k"))
	if c.wantStatus(wire.StatusDamaged); !strings.Contains(string(c.last().Data), "block 7") {
		t.Errorf("answered %q", c.last().Data)
	}
	equal(t, "the applier's error", c.Err(), nil)
}

func TestFailedWriteIsSticky(t *testing.T) {
	full := errors.New("disk full")
	disk := &faulty{Store: memstore.New(), writing: full}
	c := newCluster(t, apply.Config{Store: disk})
	c.write(put("k", "v"))
	for range 2 {
		if _, err := c.Flush(); !errors.Is(err, full) {
			t.Fatalf("flushing: %v", err)
		}
		disk.writing = nil
	}
}

func TestHoldPausesAtItsCut(t *testing.T) {
	c := newCluster(t, apply.Config{Logs: 2})
	hold := c.HoldAt(77)
	for _, op := range []wire.Op{put("n", "1"), cut(5, 1000), cut(77, 1000), incr("n", 1)} {
		c.submit(c.maskOf([]wire.Op{op}), encode(op), 1000)
	}
	c.Settle()
	equal(t, "answers while held", len(c.Answers), 3)
	equal(t, "the hold was reached", len(hold.Reached()), 1)
	equal(t, "the cut", <-hold.Reached(), c.results(1)[0].Number)
	equalLists(t, "the store at the cut", c.Dump(store.Keys), []string{`0 "n"="1"`})

	var patch store.Batch
	patch.Put(store.Keys, []byte("n"), []byte("10"))
	if err := c.Config.Store.Write(&patch); err != nil {
		t.Fatal(err)
	}
	hold.Resume()
	hold.Resume()
	c.Settle()
	want(t, c.results(1), "ok 11")
}
