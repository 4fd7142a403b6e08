package apply_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/apply/applytest"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

// pages follows a scan or a list to its end.
func (c *cluster) pages(op wire.Op) (pages []string) {
	for {
		page, err := wire.ParsePage(c.query(op)[0].Data)
		if err != nil {
			c.t.Fatalf("%v", err)
		}
		text := ""
		for key, value, ok := page.Next(); ok; key, value, ok = page.Next() {
			if text += string(key); op.Code == wire.OpScan {
				text += string(value)
			}
		}
		if pages, op.Key = append(pages, text), page.Resume; len(page.Resume) == 0 {
			return pages
		}
	}
}

func TestScansAndListsArePaged(t *testing.T) {
	c := newCluster(t, apply.Config{Logs: 2})
	for i, key := range strings.Split("abcde", "") {
		c.write(put(key, fmt.Sprint(i)), appendTo(key, 0, "r"))
	}
	equalLists(t, "by count", c.pages(wire.Op{Code: wire.OpScan, Count: 2}), []string{"a0b1", "c2d3", "e4"})
	equalLists(t, "by bytes", c.pages(wire.Op{Code: wire.OpScan, Key: []byte("d"), Bytes: 1}), []string{"d3", "e4"})
	equalLists(t, "keys only", c.pages(wire.Op{Code: wire.OpScan, Value: []byte("c"), Flag: true}), []string{"ab"})
	equalLists(t, "backwards", c.pages(wire.Op{Code: wire.OpScan, Key: []byte("d"), Value: []byte("b")}), []string{""})
	equalLists(t, "streams", c.pages(wire.Op{Code: wire.OpListStreams, Key: []byte("b"), Count: 3}), []string{"bcd", "e"})
}

// The writer of y had seen x. A follower that has y but lacks x must not show that.
func TestCausalReadsNeverGoBack(t *testing.T) {
	x, y := string(applytest.KeyOn(0, 2, "x")), string(applytest.KeyOn(1, 2, "y"))
	leader := newCluster(t, apply.Config{Logs: 2})
	leader.write(put(x, "new"))
	leader.write(put(y, "new"))

	f := newCluster(t, apply.Config{Logs: 2})
	f.Commit(1, leader.logs[1][0])
	f.Sleep(time.Second)
	f.ask(wire.Query{Consistency: wire.Causal}, op(wire.OpGet, y))
	want(t, f.results(1), "found new")
	token := f.last().Token

	f.ask(wire.Query{Consistency: wire.Causal}, op(wire.OpGet, y), op(wire.OpGet, x))
	f.Sleep(time.Second)
	f.wantStatus(wire.StatusElsewhere)

	f.ask(wire.Query{Consistency: wire.Causal, Token: token}, op(wire.OpGet, x))
	f.Sleep(50 * time.Millisecond)
	equal(t, "answers while behind", len(f.Answers), 0)
	f.Commit(0, leader.logs[0][0])
	f.Settle()
	want(t, f.results(1), "found new")
}

func TestAWeakReadWaitsOutASlowStore(t *testing.T) {
	c := newCluster(t, apply.Config{})
	c.ask(wire.Query{Consistency: wire.Weak, Token: wire.Vector{1}}, op(wire.OpGet, "k"))
	c.Sleep(500 * time.Millisecond)
	equal(t, "answers while behind", len(c.Answers), 0)
}

func TestReadsThatCannotBeServed(t *testing.T) {
	c := newCluster(t, apply.Config{Logs: 2, Limits: apply.Limits{Reads: 2}})
	c.ask(wire.Query{}, put("k", "v"))
	c.wantStatus(wire.StatusInvalid)
	for _, query := range []wire.Query{{Mask: 4}, {Mask: 1, Ops: encode(op(wire.OpScan, ""))}, {}} {
		c.Answers = nil
		c.Read(apply.Read{Query: query.Append(nil)})
		c.wantStatus(wire.StatusInvalid)
	}

	deposed := wire.Query{Mask: 1}
	c.Read(apply.Read{Query: deposed.Append(nil), Valid: func() bool { return false }})
	c.Settle()
	c.wantStatus(wire.StatusRetry)

	ahead := wire.Query{Consistency: wire.Weak, Token: wire.Vector{9, 9}}
	for _, taken := range []bool{true, true, false} {
		equal(t, "taken", c.ask(ahead, op(wire.OpGet, "k")), taken)
	}
	c.Sleep(time.Second)
	equal(t, "answers", len(c.Answers), 2)
	equal(t, "taken afterwards", c.ask(ahead, op(wire.OpGet, "k")), true)
}

// counted is a store that knows how many of its snapshots are live.
type counted struct {
	store.Store
	live int
}

type countedSnapshot struct {
	store.Snapshot
	of *counted
}

func (c *counted) Snapshot() store.Snapshot {
	c.live++
	return countedSnapshot{c.Store.Snapshot(), c}
}

func (s countedSnapshot) Release() { s.of.live-- }

func cut(nonce, millis uint64) wire.Op {
	return wire.Op{Code: wire.OpSnapshot, ID: nonce, Millis: millis}
}

func (c *cluster) at(id uint64, key string) wire.Status {
	c.Settle()
	c.ask(wire.Query{Consistency: wire.AtSnapshot, Snapshot: id}, op(wire.OpGet, key))
	return c.last().Status
}

func TestSnapshotIsExactlyAtItsCut(t *testing.T) {
	leader := newCluster(t, apply.Config{Logs: 3})
	var sums []wire.Op
	for log := range 3 {
		sums = append(sums, incr(string(applytest.KeyOn(log, 3, "n")), 1))
	}
	for _, sum := range sums {
		leader.write(sum)
	}
	id := leader.write(cut(0, 1000))[0].Number
	equal(t, "the id", id, leader.commits()[0])
	for _, sum := range sums {
		leader.write(sum)
	}

	follower := newCluster(t, apply.Config{Logs: 3})
	if _, err := follower.Snapshot(id); !errors.Is(err, apply.ErrNotYet) {
		t.Fatalf("before the cut: %v", err)
	}
	for log, entries := range leader.logs {
		for _, e := range entries {
			follower.Commit(log, e)
		}
	}
	for _, c := range []*cluster{leader, follower} {
		for _, sum := range sums {
			c.at(id, string(sum.Key))
			want(t, c.results(1), "found 1")
		}
	}
}

func TestLeases(t *testing.T) {
	snapshots := &counted{Store: memstore.New()}
	c := newCluster(t, apply.Config{Store: snapshots, Limits: apply.Limits{Snapshots: 2}})
	renew := func(id, millis uint64) { c.write(wire.Op{Code: wire.OpRenew, ID: id, Millis: millis}) }

	id := c.write(cut(0, 1000))[0].Number
	c.Sleep(900 * time.Millisecond)
	renew(id, 1000)
	c.Sleep(900 * time.Millisecond)
	equal(t, "renewed", c.at(id, "k"), wire.StatusDone)
	c.Sleep(200 * time.Millisecond)
	equal(t, "live snapshots after expiry", snapshots.live, 0)
	renew(id, 1000)
	equal(t, "expired", c.at(id, "k"), wire.StatusNoSnapshot)

	c.Restart(&counted{Store: memstore.New()})
	for _, e := range c.logs[0] {
		c.Commit(0, e)
	}
	equal(t, "replayed", c.at(id, "k"), wire.StatusNoSnapshot)
	snapshots = c.Config.Store.(*counted)

	shared := c.write(cut(0, 1000), cut(0, 1000))[0].Number
	renew(shared, 0)
	equal(t, "released by one of two", c.at(shared, "k"), wire.StatusDone)
	renew(shared, 0)
	equal(t, "released by both", c.at(shared, "k"), wire.StatusNoSnapshot)

	for range 5 {
		id = c.write(cut(0, 1000))[0].Number
	}
	equal(t, "live snapshots at the limit", snapshots.live, 2)
	held, err := c.Snapshot(id)
	if err != nil {
		t.Fatal(err)
	}
	c.Close()
	if _, err := c.Snapshot(id); !errors.Is(err, apply.ErrNoSnapshot) {
		t.Errorf("a snapshot after Close: %v", err)
	}
	equal(t, "live snapshots while one is in use", snapshots.live, 1)
	held.Release()
	held.Release() // harmless
	equal(t, "live snapshots in the end", snapshots.live, 0)
}

func BenchmarkRead(b *testing.B) {
	c := newCluster(b, apply.Config{})
	c.write(put("k", "v"))
	query := (&wire.Query{Mask: 1, Ops: encode(op(wire.OpGet, "k"))}).Append(nil)
	for b.Loop() {
		c.Answers = c.Answers[:0]
		c.Read(apply.Read{Query: query, After: wire.Vector{1}})
		c.Settle()
		c.wantStatus(wire.StatusDone)
	}
}
