package caller

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sort"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

const (
	testCluster = 7
	testLogs    = 4
	testMTU     = 1500
	hop         = 50 * time.Microsecond
)

// world is a clock, a network and a model of a cluster that follows the protocol.
type world struct {
	t      *testing.T
	rng    *rand.Rand
	now    time.Time
	events []event
	ports  []*testPort

	loss, duplication float64
	latency, reorder  time.Duration
	// drop, if set, loses the chosen datagrams.
	drop func(h wire.Header) bool
	// intercept, if set, may answer a query in the model's place.
	intercept func(replica uint16, q *wire.Query) (wire.Status, bool)
	// Each write datagram takes service; beyond backlog of them it is refused or, if silent, lost.
	service time.Duration
	backlog int
	silent  bool
	freeAt  time.Time
	// turns, unless nil, lets the leader see gaps on arrival.
	turns map[uint64]uint64

	members wire.Members
	leader  uint16
	down    map[uint16]bool
	boot    uint64 // goes into cookies
	sealer  *wire.Sealer
	encrypt bool

	index, floor uint64
	sessions     map[uint64]*modelSession
	values       map[string][]byte
	executed     []string // the values put, in order
	fragments    map[uint64]map[int][]byte
	large        map[uint64][]byte
	received     map[wire.Kind]int
	served       map[uint16]int
	masks        []wire.Mask
}

type modelSession struct {
	seq, first uint64
	joined     []byte
	answers    map[uint64][]byte
}

type event struct {
	at  time.Time
	run func()
}

func member(id uint16) wire.Member {
	return wire.Member{ID: id, Addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), 100*id)}
}

func newWorld(t *testing.T, seed uint64) *world {
	return &world{
		t: t, rng: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(1e9, 0),
		members: wire.Members{Version: 1, List: []wire.Member{member(1), member(2), member(3)}},
		leader:  1, down: map[uint16]bool{}, sealer: wire.NewSealer(testCluster, wire.Key{}, wire.ToClient),
		index: 1, sessions: map[uint64]*modelSession{}, values: map[string][]byte{},
		fragments: map[uint64]map[int][]byte{}, large: map[uint64][]byte{},
		received: map[wire.Kind]int{}, served: map[uint16]int{},
	}
}

type testPort struct {
	dataplane.Port
	w       *world
	caller  *Caller
	inbox   []dataplane.Packet
	next    time.Time
	openers map[uint16]*wire.Opener
}

func (w *world) connect(cfg Config) *Caller {
	p := &testPort{w: w, openers: map[uint16]*wire.Opener{}}
	cfg.Cluster, cfg.Logs, cfg.MTU, cfg.Members, cfg.Port = testCluster, testLogs, testMTU, w.members.List, p
	p.caller = New(cfg)
	w.ports = append(w.ports, p)
	return p.caller
}

func (p *testPort) Flush() {}

func (p *testPort) Receive(into []dataplane.Packet) int {
	n := copy(into, p.inbox)
	p.inbox = p.inbox[n:]
	return n
}

func (p *testPort) Send(_ int, to netip.AddrPort, head []byte, _ []nvm.Span) {
	if wire.Kind(head[2]) == wire.KindLocate {
		return // as the first release does
	}
	id := to.Port() / 100
	if p.openers[id] == nil {
		p.openers[id] = wire.NewReplicaOpener(testCluster, id, wire.Key{}, wire.Key{})
	}
	h, body, err := p.openers[id].Open(bytes.Clone(head))
	if err != nil || len(head) > wire.MaxDatagram(testMTU) || int(to.Port()%100) != h.Log {
		p.w.t.Fatalf("bad datagram of %d bytes to %v: %v", len(head), to, err)
	}
	p.w.carry(h, func() { p.w.serve(p, h, body) })
}

func (w *world) after(d time.Duration, run func()) {
	at := w.now.Add(d)
	i := sort.Search(len(w.events), func(i int) bool { return w.events[i].at.After(at) })
	w.events = slices.Insert(w.events, i, event{at, run})
}

func (w *world) carry(h wire.Header, deliver func()) {
	if w.rng.Float64() < w.loss || w.drop != nil && w.drop(h) {
		return
	}
	for again := true; again; again = w.rng.Float64() < w.duplication {
		w.after(hop+w.latency+time.Duration(w.rng.Int64N(int64(w.reorder)+1)), deliver)
	}
}

// runUntil fails the test if done is not true within limit.
func (w *world) runUntil(limit time.Duration, done func() bool) {
	w.t.Helper()
	if !w.run(limit, done) {
		w.t.Fatalf("not done after %v", limit)
	}
}

func (w *world) runFor(d time.Duration) { w.run(d, func() bool { return false }) }

func (w *world) run(limit time.Duration, done func() bool) bool {
	end := w.now.Add(limit)
	for spins := 0; spins < 100_000; spins++ {
		next := end
		for _, p := range w.ports {
			if len(p.inbox) > 0 || p.caller.Queued() || p.caller.sweepWanted.Load() || !p.next.After(w.now) {
				p.next = p.caller.Poll(w.now)
			}
			if p.next.Before(next) {
				next = p.next
			}
		}
		if done() || !w.now.Before(end) {
			return done()
		}
		if len(w.events) > 0 && w.events[0].at.Before(next) {
			next = w.events[0].at
		}
		if next.After(w.now) {
			w.now, spins = next, 0
		}
		for len(w.events) > 0 && !w.events[0].at.After(w.now) {
			e := w.events[0]
			w.events = w.events[1:]
			e.run()
		}
	}
	w.t.Fatal("the caller spins")
	return false
}

func (w *world) serve(p *testPort, h wire.Header, body []byte) {
	if w.down[h.To] {
		return
	}
	w.received[h.Kind]++
	d := wire.NewDecoder(body)
	first, cookie := d.U64(), w.boot+uint64(h.To)
	notice := wire.Notice{Client: h.Sender, Cookie: cookie, Leader: w.leader, Commit: w.index, Members: w.members}
	switch {
	case h.Kind == wire.KindHello:
		notice.Nonce = first
	case first != cookie:
	case h.Kind == wire.KindPull:
		pull, _ := wire.ParsePull(d.Rest())
		a := wire.Answer{Log: h.Log, ID: pull.ID, Seq: pull.Seq, Handle: pull.Handle}
		if w.large[pull.Handle] == nil {
			a.Status, a.Handle = wire.StatusRetry, 0
		}
		w.answerFrom(p, h, a, pull.Offset)
		return
	case h.Kind == wire.KindRead && w.read(p, h, d.Rest()):
		return
	case h.Kind == wire.KindWrite && h.To == w.leader:
		w.admit(p, h, d.Rest())
		return
	}
	w.reply(p, h, wire.KindNotice, notice.Append(wire.Begin(nil)))
}

func (w *world) reply(p *testPort, to wire.Header, kind wire.Kind, datagram []byte) {
	h := wire.Header{Kind: kind, Log: to.Log, From: to.To}
	w.carry(h, func() {
		sealed := bytes.Clone(datagram) // a duplicate is sealed again, or the Opener would hide it
		if w.encrypt {
			sealed = w.sealer.Encrypt(nil, h, datagram, nil)
		} else {
			w.sealer.Seal(h, sealed, nil)
		}
		p.inbox = append(p.inbox, dataplane.Packet{Span: nvm.Span{Data: sealed}})
	})
}

const testFragment = 1200

func (w *world) answerFrom(p *testPort, h wire.Header, a wire.Answer, offset int) {
	if len(a.Data) > testFragment {
		a.Handle = uint64(len(w.large) + 1)
		w.large[a.Handle] = a.Data
	}
	for range wire.PullWindow {
		if whole := w.large[a.Handle]; whole != nil {
			a.Total, a.Offset, a.Data = len(whole), offset, whole[offset:min(offset+testFragment, len(whole))]
		}
		reply := wire.Reply{Client: h.Sender, Members: w.members.Version}
		reply.Token[h.Log] = w.index
		w.reply(p, h, wire.KindReply, a.Append(reply.Append(wire.Begin(nil))))
		if offset += testFragment; offset >= a.Total {
			return
		}
	}
}

func (w *world) admit(p *testPort, h wire.Header, item []byte) {
	_, fields, _, _ := wire.CutItem(item)
	r, err := wire.ParseRequest(fields)
	if err != nil {
		w.t.Fatal(err)
	}
	a := wire.Answer{Log: h.Log, ID: r.Session, Seq: r.Seq}
	wait := max(w.freeAt.Sub(w.now), 0)
	if w.backlog > 0 && wait >= time.Duration(w.backlog)*w.service {
		if a.Status = wire.StatusBusy; !w.silent {
			w.answerFrom(p, h, a, 0)
		}
		return
	}
	if turn := max(w.turns[r.Session], r.Acked+1); w.turns != nil {
		if r.Seq > turn {
			a.Status, a.Aux = wire.StatusGap, turn
			w.answerFrom(p, h, a, 0)
			return
		}
		w.turns[r.Session] = max(turn, r.Seq+1)
	}
	w.freeAt = w.now.Add(wait + w.service)
	w.after(wait+w.service, func() {
		w.execute(h.Log, &r, &a)
		w.answerFrom(p, h, a, 0)
	})
}

func (w *world) execute(log int, r *wire.Request, a *wire.Answer) {
	w.index++
	s := w.sessions[r.Session]
	if s == nil && r.Birth >= w.floor {
		s = &modelSession{answers: map[uint64][]byte{}}
		w.sessions[r.Session] = s
	}
	switch {
	case s == nil:
		a.Status, a.Aux = wire.StatusExpired, w.floor
	case r.Seq <= s.seq:
		a.Data = s.answers[r.Seq]
	case r.Acked > s.seq:
		a.Status, a.Aux = wire.StatusRewind, s.seq+1
	case r.Seq > s.seq+1:
		a.Status = wire.StatusGap
	default:
		if s.seq++; s.joined == nil {
			s.first = r.Seq
		}
		if s.joined = append(s.joined, r.Body...); r.More {
			return
		}
		sum, err := wire.CheckWrite(s.joined, testLogs, wire.MaxLevel)
		mask := max(r.Mask, 1<<log)
		if err != nil || sum.Logs&^mask != 0 || mask.Home() != log {
			w.t.Fatalf("a request for logs %b came to log %d with mask %b: %v", sum.Logs, log, r.Mask, err)
		}
		w.masks = append(w.masks, mask)
		a.Data = w.runOps(s.joined)
		s.answers[r.Seq], s.joined = a.Data, nil
	}
}

func (w *world) runOps(ops []byte) []byte {
	var (
		results wire.ResultWriter
		op      wire.Op
	)
	for i := 0; len(ops) > 0; i++ {
		ops, _ = op.Cut(ops)
		switch value := w.values[string(op.Key)]; {
		case op.Code == wire.OpPut:
			w.values[string(op.Key)] = op.Value
			w.executed = append(w.executed, string(op.Value))
		case op.Code != wire.OpGet:
		case results.Len()+len(value) > wire.MaxResults:
			results.Add(i, wire.Result{Outcome: wire.TooLarge})
		default:
			results.Add(i, wire.Result{Outcome: wire.Found, Data: value})
		}
	}
	return results.Bytes()
}

// read reports false if the replica cannot serve such a query.
func (w *world) read(p *testPort, h wire.Header, body []byte) bool {
	f, err := wire.ParseFragment(body)
	if err != nil {
		w.t.Fatal(err)
	}
	if w.fragments[f.ID] == nil {
		w.fragments[f.ID] = map[int][]byte{}
	}
	if w.fragments[f.ID][f.Index] = f.Data; len(w.fragments[f.ID]) < f.Count {
		return true
	}
	var whole []byte
	for i := range f.Count {
		whole = append(whole, w.fragments[f.ID][i]...)
	}
	delete(w.fragments, f.ID)
	q, err := wire.ParseQuery(whole)
	if err != nil || q.Mask.Home() != h.Log {
		w.t.Fatalf("bad query on log %d: %v", h.Log, err)
	}
	if !anyReplica(q.Consistency) && h.To != w.leader {
		return false
	}
	a, intercepted := wire.Answer{Log: h.Log, ID: f.ID}, false
	if w.intercept != nil {
		a.Status, intercepted = w.intercept(h.To, &q)
	}
	if !intercepted {
		w.served[h.To]++
		a.Status, a.Data = wire.StatusDone, w.runOps(q.Ops)
	}
	w.answerFrom(p, h, a, 0)
	return true
}

func (w *world) evictSessions() {
	clear(w.sessions)
	w.floor = w.index
}

// outcome is a Handler that keeps its call's last result.
type outcome struct {
	done   int
	result wire.Result
	err    error
}

func (o *outcome) Complete(results *Results, err error) {
	o.done, o.err = o.done+1, err
	for err == nil && results.Len() > 0 {
		o.result = results.Next()
		o.result.Data = bytes.Clone(o.result.Data)
	}
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) put(c *Caller, key, value string, cancel Canceler) *outcome {
	o := new(outcome)
	w.must(c.WriteOp(&wire.Op{Code: wire.OpPut, Key: []byte(key), Value: []byte(value)}, Call{Ordered: true, Cancel: cancel, Done: o}))
	return o
}

func (w *world) get(c *Caller, key string, options ReadOptions) *outcome {
	o := new(outcome)
	w.must(c.ReadOp(&wire.Op{Code: wire.OpGet, Key: []byte(key)}, Call{Done: o}, options))
	return o
}

// await returns the error of a call that must end within limit.
func (w *world) await(o *outcome, limit time.Duration) error {
	w.t.Helper()
	w.runUntil(limit, func() bool { return o.done > 0 })
	return o.err
}
