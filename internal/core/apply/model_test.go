package apply_test

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/big"
	"regexp"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/apply/applytest"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

// model is the state machine with no batches, caches or chunks. A failed command restores a copy.
type model struct {
	logs    int
	keys    map[string]string
	streams map[string]modelStream
	epochs  wire.Vector
	counts  wire.Counts
	// at is the index of each log.
	at wire.Vector
}

type modelStream struct {
	first, epoch, birth uint64
	records             []string // from offset 0
}

var canonicalInteger = regexp.MustCompile(`^(0|-?[1-9][0-9]*)$`)

func (m *model) run(ops []wire.Op) []wire.Result {
	results := make([]wire.Result, len(ops))
	var before model
	failed := false
	for i, op := range ops {
		if !op.Chained {
			failed, before = false, model{keys: maps.Clone(m.keys), streams: maps.Clone(m.streams), counts: m.counts}
		}
		if failed {
			continue
		}
		results[i] = m.step(op)
		if failed = results[i].Outcome.Failed(); failed {
			m.keys, m.streams, m.counts = before.keys, before.streams, before.counts
		}
	}
	return results
}

func (m *model) step(op wire.Op) wire.Result {
	key := string(op.Key)
	value, found := m.keys[key]
	switch op.Code {
	case wire.OpReplicate:
		m.counts.Replicates++
	case wire.OpPut:
		m.counts.Puts++
		m.keys[key] = string(op.Value)
	case wire.OpDelete:
		delete(m.keys, key)
	case wire.OpDeleteRange:
		maps.DeleteFunc(m.keys, func(k, _ string) bool { return k >= key && (len(op.Value) == 0 || k < string(op.Value)) })
	case wire.OpIncrement:
		if !found {
			value = "0"
		}
		n, _ := new(big.Int).SetString(value, 10)
		if !canonicalInteger.MatchString(value) || !n.IsInt64() {
			return wire.Result{Outcome: wire.NotInteger}
		}
		if !n.Add(n, big.NewInt(op.Delta)).IsInt64() {
			return wire.Result{Outcome: wire.Overflow}
		}
		m.keys[key] = n.String()
		return wire.Result{Number: uint64(n.Int64())}
	case wire.OpAbsent, wire.OpPresent, wire.OpEqual:
		if found == (op.Code == wire.OpAbsent) || op.Code == wire.OpEqual && value != string(op.Value) {
			return wire.Result{Outcome: wire.ConditionFailed}
		}
	case wire.OpGet, wire.OpExists:
		if !found {
			return wire.Result{Outcome: wire.Missing}
		} else if op.Code == wire.OpExists {
			value = ""
		}
		return wire.Result{Outcome: wire.Found, Data: []byte(value)}
	default:
		return m.stepStream(op)
	}
	return wire.Result{}
}

func (m *model) stepStream(op wire.Op) (result wire.Result) {
	s, exists := m.streams[string(op.Key)]
	if !exists {
		s.birth = m.at[wire.LogOf(op.Key, m.logs)]
	}
	next := uint64(len(s.records))
	switch {
	case op.Code == wire.OpFence:
		m.epochs[wire.LogOf(op.Key, m.logs)]++
		s.epoch = m.epochs[wire.LogOf(op.Key, m.logs)]
		info := s.info()
		result = wire.Result{Number: s.epoch, Data: info.Append(nil)}
	case op.Epoch != s.epoch && (op.Code == wire.OpAppend || op.Epoch != 0):
		return wire.Result{Outcome: wire.Fenced, Number: s.epoch}
	case op.Code == wire.OpAppend && op.Flag && op.Offset != next:
		return wire.Result{Outcome: wire.WrongOffset, Number: next}
	case op.Code == wire.OpAppend:
		for records := wire.Records(op.Value); len(records) > 0; m.counts.Appends++ {
			record, _ := records.Next()
			s.records = append(slices.Clip(s.records), string(record))
		}
		result.Number = next
	case !exists:
		return wire.Result{Outcome: wire.NoStream}
	case op.Code == wire.OpTrim:
		s.first = max(s.first, min(op.Offset, next))
	default:
		delete(m.streams, string(op.Key))
		return result
	}
	m.streams[string(op.Key)] = s
	return result
}

func (s modelStream) info() wire.StreamInfo {
	info := wire.StreamInfo{First: s.first, Next: uint64(len(s.records)), Epoch: s.epoch, Birth: s.birth}
	for _, record := range s.records[s.first:] {
		info.Bytes += uint64(len(record))
	}
	return info
}

var (
	someKeys    = []string{"", "a", "b", "c", "\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xffz"}
	someValues  = []string{"", "1", "-7", "01", "+1", "-0", " 1", "x", "9223372036854775807", "-9223372036854775808", "9223372036854775808"}
	someStreams = []string{"s", "st", "u"}
	keyCodes    = []wire.Code{
		wire.OpReplicate, wire.OpPut, wire.OpPut, wire.OpDelete, wire.OpDeleteRange, wire.OpIncrement,
		wire.OpAbsent, wire.OpPresent, wire.OpEqual, wire.OpGet, wire.OpExists,
	}
	streamCodes = []wire.Code{wire.OpAppend, wire.OpAppend, wire.OpAppend, wire.OpAppend, wire.OpTrim, wire.OpTrim, wire.OpFence, wire.OpDrop}
)

func pick[V any](t *rapid.T, from ...V) V { return rapid.SampledFrom(from).Draw(t, "choice") }

func (m *model) drawOps(t *rapid.T, extra ...wire.Code) (ops []wire.Op) {
	for i := range rapid.IntRange(1, 8).Draw(t, "ops") {
		var next wire.Op
		if rapid.Bool().Draw(t, "on a stream") {
			name := pick(t, someStreams...)
			next = op(pick(t, append(extra, streamCodes...)...), name)
			if next.Code == wire.OpAppend {
				next = appendTo(name, 0, rapid.SliceOfN(rapid.SampledFrom(someValues), 0, 4).Draw(t, "records")...)
			}
			s := m.streams[name]
			next.Epoch, next.Flag = pick(t, s.epoch, s.epoch, s.epoch, 0, 1), pick(t, false, false, true)
			next.Offset = rapid.Uint64Range(s.first, uint64(len(s.records))+4).Draw(t, "offset")
			next.Bytes, next.Millis = pick[uint64](t, 0, 10), pick[uint64](t, 0, 500)
		} else {
			next = op(pick(t, keyCodes...), pick(t, someKeys...))
			next.Value, next.Delta = []byte(pick(t, someValues...)), pick[int64](t, 1, -1, math.MaxInt64, math.MinInt64)
			if next.Code == wire.OpDeleteRange {
				next.Value = []byte(pick(t, someKeys...))
			}
		}
		next.Chained = i > 0 && rapid.Bool().Draw(t, "chained")
		ops = append(ops, next)
	}
	return ops
}

// crash loses some unflushed batches, and replays the logs as far as sent.
func crash(t *rapid.T, r *applytest.Replica, logs [][]apply.Entry, sent wire.Vector) {
	mem := r.Config.Store.(*memstore.Store)
	r.Restart(mem.Crash(rapid.IntRange(0, mem.Unflushed()).Draw(t, "batches kept")))
	for log, applied := range r.Applied() {
		for _, e := range logs[log][applied.Index:sent[log]] {
			r.Commit(log, e)
		}
	}
}

// follow applies the leader's logs on another replica, in any order, with any
// batch boundaries and crashes, and checks that it stores and answers the same.
func follow(t *rapid.T, leader *cluster, answers []applytest.Answer) {
	cfg := apply.Config{Logs: len(leader.logs), Limits: leader.Config.Limits}
	cfg.Limits.BatchBytes, cfg.Limits.State.CachedStreams = pick(t, 0, 64), pick(t, 0, 1)
	r := applytest.Open(t, cfg)
	var sent wire.Vector
	for sent != leader.commits() {
		log := rapid.IntRange(0, cfg.Logs-1).Draw(t, "log")
		for int(sent[log]) == len(leader.logs[log]) {
			log = (log + 1) % cfg.Logs
		}
		r.Commit(log, leader.logs[log][sent[log]])
		sent[log]++
		switch pick(t, "nothing", "poll", "job", "settle", "sleep", "flush", "crash") {
		case "poll":
			r.Poll(r.Now)
		case "job":
			r.RunJob()
		case "settle":
			r.Settle()
		case "sleep":
			r.Sleep(time.Second)
		case "flush":
			r.Dump()
		case "crash":
			crash(t, r, leader.logs, sent)
		}
	}
	r.Settle()
	all := []store.Family{store.Keys, store.Streams, store.Meta}
	equalLists(t, "the follower's store", r.Dump(all...), leader.Dump(all...))
	for _, got := range r.Answers {
		if !slices.ContainsFunc(answers, func(a applytest.Answer) bool { return sameAnswer(a.Answer, got.Answer) }) {
			t.Fatalf("the follower answered %+v, which the leader never did", got.Answer)
		}
	}
}

func TestExecutionMatchesModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := newCluster(t, apply.Config{Logs: pick(t, 1, 3), Limits: apply.Limits{State: state.Limits{CachedStreams: pick(t, 0, 1)}}})
		m := &model{logs: len(c.logs), keys: map[string]string{}, streams: map[string]modelStream{}}
		var answers []applytest.Answer
		write := func(t *rapid.T) {
			ops := m.drawOps(t)
			c.Answers = nil
			c.submit(c.maskOf(ops), encode(ops...), pick(t, 1000, 1000, 9))
			c.Settle()
			m.at = c.commits()
			equal(t, "results", show(c.results(len(ops))), show(m.run(ops)))
			answers = append(answers, c.Answers...)
		}
		compare := func(t *rapid.T) {
			var pairs []string
			for _, key := range slices.Sorted(maps.Keys(m.keys)) {
				pairs = append(pairs, fmt.Sprintf("0 %q=%q", key, m.keys[key]))
			}
			for _, name := range someStreams {
				info, records := c.records(name)
				s := m.streams[name]
				equal(t, "stream "+name, info, s.info())
				equalLists(t, "stream "+name, records, s.records[s.first:])
			}
			equalLists(t, "keys", c.Dump(store.Keys), pairs)
			if len(m.streams) == 0 {
				equalLists(t, "what dropped streams leave", c.Dump(store.Streams), nil)
			}
			counts, _ := wire.ParseCounts(c.query(wire.Op{Code: wire.OpCounts})[0].Data)
			equal(t, "counts", counts, m.counts)
		}
		t.Repeat(map[string]func(*rapid.T){
			"write": write, "write again": write, "write more": write, "compare": compare,
			"sleep": func(*rapid.T) { c.Sleep(time.Second) },
			"crash": func(t *rapid.T) {
				crash(t, c.Replica, c.logs, c.commits())
				c.Settle()
			},
		})
		compare(t)
		follow(t, c, answers)
	})
}

// Requests come in any order from more sessions than fit, with retention at
// work. None may run twice, and every replica must store the same.
func TestTightLimitsKeepReplicasEqual(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limits := state.Limits{Sessions: 3, ResultBytes: 60, SessionResultBytes: 25, PieceBytes: 6, RetainedStreams: 2}
		c := newCluster(t, apply.Config{Limits: apply.Limits{State: limits}})
		type client struct {
			birth, taken uint64
			bodies       map[uint64][]byte
		}
		var (
			clients []*client
			answers []applytest.Answer
			ran     = map[string]bool{}
			m       model
		)
		for range rapid.IntRange(1, 80).Draw(t, "steps") {
			if len(clients) == 0 || pick(t, false, false, false, false, false, true) {
				clients = append(clients, &client{birth: c.commits()[0], bodies: map[uint64][]byte{}})
			}
			id := rapid.IntRange(max(len(clients)-5, 0), len(clients)-1).Draw(t, "session")
			cl := clients[id]
			seq := cmp.Or(cl.taken+pick[uint64](t, 1, 1, 1, 0, 2), 1)
			// Each request has two pieces, and counts its own runs.
			number := (seq + 1) / 2
			counter := fmt.Sprint("9/", id, "/", number)
			if cl.bodies[number] == nil {
				ops := slices.DeleteFunc(m.drawOps(t, wire.OpRetain, wire.OpRetain), func(op wire.Op) bool { return op.Code == wire.OpDeleteRange })
				cl.bodies[number] = encode(append([]wire.Op{{Code: wire.OpReplicate}}, append(ops, incr(counter, 1))...)...)
			}
			request := wire.Request{Session: uint64(id), Birth: cl.birth, Seq: seq, Acked: seq - min(seq, pick[uint64](t, 1, 1, 6)), Body: cl.bodies[number][4:]}
			if seq%2 == 1 {
				request.More, request.Body = true, cl.bodies[number][:4]
			}
			c.Sleep(pick(t, 0, 200*time.Millisecond))
			for _, a := range c.send(request) {
				answers = append(answers, a)
				switch a.Status {
				case wire.StatusDone:
					cl.taken = max(cl.taken, seq)
					if !request.More {
						ran[counter] = true
					}
				case wire.StatusRewind:
					cl.taken = a.Aux - 1
				case wire.StatusInvalid:
					t.Fatalf("pieces were joined wrongly: %s", a.Data)
				}
			}
			if n := c.Stats().Sessions; n > limits.Sessions {
				t.Fatalf("%d sessions", n)
			}
		}
		for _, counter := range slices.Sorted(maps.Keys(ran)) {
			equal(t, "runs of "+counter, show(c.query(op(wire.OpGet, counter))), "found 1")
		}
		follow(t, c, answers)
	})
}
