package apply_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/apply/applytest"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func init() { invariant.BeThorough() }

var encode = applytest.Encode

// cluster plays a leader and its clients to one replica, and keeps the logs for others.
type cluster struct {
	*applytest.Replica
	t     applytest.T
	logs  [][]apply.Entry
	seqs  wire.Vector
	gangs uint64
	reads uint64
}

func newCluster(t applytest.T, cfg apply.Config) *cluster {
	cfg.Logs = max(cfg.Logs, 1)
	return &cluster{Replica: applytest.Open(t, cfg), t: t, logs: make([][]apply.Entry, cfg.Logs)}
}

func (c *cluster) commits() (v wire.Vector) {
	for log, entries := range c.logs {
		v[log] = uint64(len(entries))
	}
	return v
}

// propose commits requests to some logs, as a gang if there are several.
func (c *cluster) propose(mask wire.Mask, requests ...wire.Request) {
	var stamp *wire.Stamp
	if mask.Several() {
		c.gangs++
		stamp = &wire.Stamp{ID: c.gangs, Mask: mask}
		for log := range c.logs {
			stamp.Terms[log] = 1
		}
	}
	preamble := wire.Preamble{Time: c.Now.UnixMilli(), Commit: c.commits()}
	for log := range c.logs {
		if mask.Has(log) {
			e := applytest.Entry(wire.Position{Index: uint64(len(c.logs[log]) + 1), Term: 1}, preamble, stamp, requests...)
			c.logs[log], requests = append(c.logs[log], e), nil
			c.Commit(log, e)
		}
	}
}

// send commits requests to log 0 and returns their answers.
func (c *cluster) send(requests ...wire.Request) []applytest.Answer {
	c.Answers = nil
	c.propose(1, requests...)
	c.Settle()
	return c.Answers
}

// submit commits a body in pieces, in the one session that each log has for this.
func (c *cluster) submit(mask wire.Mask, body []byte, pieceSize int) {
	home := mask.Home()
	for more := true; more; {
		n := min(len(body), pieceSize)
		more = n < len(body)
		c.seqs[home]++
		r := wire.Request{Session: 1 << 60, Seq: c.seqs[home], Acked: c.seqs[home] - 1, More: more, Body: body[:n]}
		if body = body[n:]; more {
			c.propose(1<<home, r)
		} else {
			r.Mask = mask
			c.propose(mask, r)
		}
	}
}

func (c *cluster) maskOf(ops []wire.Op) (mask wire.Mask) {
	for i := range ops {
		mask |= ops[i].Logs(len(c.logs))
	}
	return max(mask, 1)
}

func (c *cluster) last() applytest.Answer {
	c.t.Helper()
	if len(c.Answers) == 0 {
		c.t.Fatalf("no answer; the applier's error is %v", c.Err())
	}
	return c.Answers[len(c.Answers)-1]
}

func (c *cluster) results(n int) []wire.Result {
	c.t.Helper()
	answer := c.last()
	if answer.Status != wire.StatusDone {
		c.t.Fatalf("status %d: %s", answer.Status, answer.Data)
	}
	return decode(answer.Data, n)
}

func decode(data []byte, n int) (list []wire.Result) {
	results := wire.NewResults(data)
	for range n {
		list = append(list, results.Next())
	}
	return list
}

func (c *cluster) write(ops ...wire.Op) []wire.Result {
	c.t.Helper()
	c.Answers = nil
	c.submit(c.maskOf(ops), encode(ops...), 60_000)
	c.Settle()
	return c.results(len(ops))
}

// ask hands over a query, after all that is committed if it is linearizable.
func (c *cluster) ask(q wire.Query, ops ...wire.Op) bool {
	q.Mask, q.Ops = c.maskOf(ops), encode(ops...)
	c.Answers = nil
	c.reads++
	read := apply.Read{ID: c.reads, Query: q.Append(nil)}
	if q.Consistency == wire.Linearizable {
		read.After = c.commits()
	}
	taken := c.Read(read)
	c.Settle()
	return taken
}

func (c *cluster) query(ops ...wire.Op) []wire.Result {
	c.t.Helper()
	c.ask(wire.Query{}, ops...)
	return c.results(len(ops))
}

func (c *cluster) wantStatus(want wire.Status) {
	c.t.Helper()
	if got := c.last(); got.Status != want {
		c.t.Fatalf("status %d (%q), want %d", got.Status, got.Data, want)
	}
}

// restart reopens the replica from a flushed store.
func (c *cluster) restart() {
	c.Dump()
	c.Restart(c.Config.Store)
}

// records reads a whole stream from its first record on.
func (c *cluster) records(name string) (info wire.StreamInfo, all []string) {
	c.t.Helper()
	for offset := uint64(0); ; {
		result := c.query(wire.Op{Code: wire.OpReadStream, Key: []byte(name), Offset: offset, Flag: true})[0]
		if result.Outcome == wire.NoStream {
			return wire.StreamInfo{}, nil
		}
		info, records, err := wire.ParseStream(result.Data)
		if err != nil {
			c.t.Fatalf("reading %s: %v, %v", name, result.Outcome, err)
		}
		for offset = result.Number; len(records) > 0; offset++ {
			record, _ := records.Next()
			all = append(all, string(record))
		}
		if offset == info.Next {
			return info, all
		}
	}
}

func op(code wire.Code, key string) wire.Op { return wire.Op{Code: code, Key: []byte(key)} }

func put(key, value string) wire.Op {
	return wire.Op{Code: wire.OpPut, Key: []byte(key), Value: []byte(value)}
}

func incr(key string, delta int64) wire.Op {
	return wire.Op{Code: wire.OpIncrement, Key: []byte(key), Delta: delta}
}

func appendTo(name string, epoch uint64, records ...string) wire.Op {
	op := wire.Op{Code: wire.OpAppend, Key: []byte(name), Epoch: epoch}
	for _, record := range records {
		op.Value = wire.AppendBytes(op.Value, []byte(record))
	}
	return op
}

func chained(op wire.Op) wire.Op {
	op.Chained = true
	return op
}

// show renders results as "ok 3, found abc, missing".
func show(results []wire.Result) string {
	var parts []string
	for _, r := range results {
		part := r.Outcome.String()
		if r.Number != 0 {
			part += fmt.Sprint(" ", int64(r.Number))
		}
		if len(r.Data) > 0 {
			part += " " + string(r.Data[:min(len(r.Data), 100)])
		}
		parts = append(parts, part)
	}
	return strings.Join(parts, ", ")
}

func want(t *testing.T, results []wire.Result, text string) {
	t.Helper()
	if got := show(results); got != text {
		t.Fatalf("got %q, want %q", got, text)
	}
}

func equal[V comparable](t applytest.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func equalLists(t applytest.T, what string, got, want []string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("%s:\n got %.300q\nwant %.300q", what, got, want)
	}
}

func sameAnswer(a, b wire.Answer) bool {
	return a.Status == b.Status && a.Aux == b.Aux && a.ID == b.ID && a.Seq == b.Seq && bytes.Equal(a.Data, b.Data)
}
