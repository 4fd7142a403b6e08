package sim

import (
	"slices"
	"testing"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// rawClient makes datagrams by hand, for log 0. It has the client key and no other.
type rawClient struct {
	*world
	port   *port
	sealer *wire.Sealer
}

func (w *world) newRawClient() *rawClient {
	return &rawClient{world: w, port: w.newPort(), sealer: wire.NewSealer(clusterID, clientKey, wire.FromClient)}
}

func seal(s *wire.Sealer, h wire.Header, body []byte) []byte {
	data := append(wire.Begin(nil), body...)
	s.Seal(h, data, nil)
	return data
}

func (g *rawClient) post(r *replica, data []byte) {
	g.net.deliver(&datagram{endpoint{node: g.port.node}, endpoint{node: r.id}, data})
}

func (g *rawClient) send(r *replica, kind wire.Kind, body []byte) {
	g.post(r, seal(g.sealer, wire.Header{Kind: kind, To: r.id}, body))
}

// heard returns the bytes that come back.
func (g *rawClient) heard() (size int) {
	g.run(5 * ms)
	for _, d := range g.port.inbox {
		size += len(d.data)
	}
	g.port.inbox = nil
	return size
}

func (g *rawClient) hello(r *replica) wire.Notice {
	g.port.inbox = nil
	g.send(r, wire.KindHello, wire.AppendHello(nil, 1))
	at := -1
	g.await("a notice", func() bool {
		at = slices.IndexFunc(g.port.inbox, ofKind(wire.KindNotice))
		return at >= 0
	})
	notice, err := wire.ParseNotice(g.port.inbox[at].data[wire.HeaderSize:])
	g.must(err)
	g.port.inbox = nil
	return notice
}

func (s *scene) drops(r *replica) status.Drops {
	s.run(s.timeout / 5)
	return r.engine().Status().Counters.Drops
}

func TestAClientKeyCannotForgeReplicaTraffic(t *testing.T) {
	s := newScene(t, shape{})
	before, g := s.terms(s.a), s.newRawClient()
	heartbeat := wire.Peer{Type: uint8(pb.MsgHeartbeat), Term: 1000}
	pulse := wire.Pulse{Heard: 1000, Members: s.members.Without(s.a.id)}
	var sent uint64
	for _, role := range []wire.Role{wire.FromClient, wire.ToClient, wire.BetweenReplicas} {
		sealer := wire.NewSealer(clusterID, clientKey, role)
		for _, kind := range []wire.Kind{wire.KindRaft, wire.KindPulse, wire.KindFetch, wire.KindCopy, wire.KindBundle} {
			body := heartbeat.Append(nil)
			if kind == wire.KindPulse {
				body = pulse.Append(nil)
			}
			g.post(s.b, seal(sealer, wire.Header{Kind: kind, From: s.a.id, To: s.b.id}, body))
			sent++
		}
	}
	if got := s.drops(s.b); got != (status.Drops{Forged: sent}) || s.terms(s.b) != before || s.members.Version != 1 || g.heard() != 0 {
		t.Fatalf("of %d forgeries, it dropped %+v; its terms are %v, and the members %v", sent, got, s.terms(s.b), s.members)
	}
	// The same bytes under the right key do take effect.
	g.post(s.b, seal(wire.NewSealer(clusterID, replicaKey, wire.BetweenReplicas), wire.Header{Kind: wire.KindRaft, From: s.a.id, To: s.b.id}, heartbeat.Append(nil)))
	if s.run(s.timeout / 5); s.terms(s.b)[0] < heartbeat.Term {
		t.Fatal("the forgeries would have been harmless anyway")
	}
	s.finish()
}

func TestAClientCannotLogWhatOnlyALeaderMay(t *testing.T) {
	s := newScene(t, shape{})
	g := s.newRawClient()
	notice := g.hello(s.a)
	members := s.members.Without(s.b.id).AppendItem(nil)
	request := wire.Request{Session: 1, Birth: notice.Commit, Seq: 1}
	items := [][]byte{
		members,
		append(request.Append(nil), members...),
		(&wire.Stamp{ID: 1, Mask: 0b11, Terms: wire.Vector{1000, 1000}}).Append(nil),
		(&wire.Preamble{Time: 1 << 60, Commit: wire.Vector{1000, 1000}}).Append(nil),
	}
	for _, item := range items {
		g.send(s.a, wire.KindWrite, append(wire.AppendCookie(nil, notice.Cookie), item...))
	}
	if got := s.drops(s.a); got != (status.Drops{Malformed: uint64(len(items))}) || s.a.logStatus(0).Last != notice.Commit {
		t.Fatalf("it dropped %+v, and its log went from %d to %d", got, notice.Commit, s.a.logStatus(0).Last)
	}
	// Inside a request the item is logged, as bytes that mean nothing.
	request.Body = members
	g.send(s.a, wire.KindWrite, request.Append(wire.AppendCookie(nil, notice.Cookie)))
	if s.settle(); s.a.logStatus(0).Last != notice.Commit+1 {
		t.Fatal("the request was not logged")
	}
	s.everyone((*replica).kill)
	s.heal()
	if s.settle(); s.members.Version != 1 {
		t.Fatalf("the members are %v", s.members)
	}
	s.finish()
}

func TestReplayedDatagramsChangeNothing(t *testing.T) {
	s := newScene(t, shape{})
	tape := s.net.record(everything)
	s.newClient(0).write(put("key", "old"), increment("total", 1)).wait()
	s.leadFrom(s.b)
	s.write(put("key", "old"), increment("total", 1)).wait()
	tape.lift()
	s.write(put("key", "new")).wait()
	replay := func() {
		leader, _ := s.settle()
		before := leader.engine().Status().Logs
		for _, d := range tape.kept {
			s.net.deliver(d)
			s.run(20 * us)
		}
		s.settle()
		for i, log := range leader.engine().Status().Logs {
			if log.Term != before[i].Term || log.Last != before[i].Last {
				s.failf("log %d went from %+v to %+v", i, before[i], log)
			}
		}
		s.expect("key", "new")
		s.expect("total", "2")
	}
	replay()
	for _, r := range s.current() {
		want := len(slices.DeleteFunc(slices.Clone(tape.kept), func(d *datagram) bool { return d.to.node != r.id }))
		if got := s.drops(r); got != (status.Drops{Replayed: uint64(want)}) {
			t.Errorf("of %d replays, replica %d dropped %+v", want, r.id, got)
		}
	}
	// A restart forgets which datagrams have been seen.
	s.everyone((*replica).kill)
	s.heal()
	replay()
	s.finish()
}

// A lane remembers only so many clients. A crowd must not make an old read worth sending again.
func TestARecordedReadIsNotAnsweredAfterACrowd(t *testing.T) {
	s := newScene(t, shape{replicas: 1, logs: 1})
	s.write(put("key", string(make([]byte, 20000)))).wait()
	s.run(s.timeout)
	g, crowd := s.newRawClient(), s.newRawClient()
	op := get("key")
	query := (&wire.Query{Consistency: wire.Causal, Mask: 1, Ops: op.Append(nil)}).Append(nil)
	read := (&wire.Fragment{ID: 1, Total: len(query), Count: 1, Data: query}).Append(nil)
	for _, clients := range []int{5000, 70_000} {
		recorded := seal(g.sealer, wire.Header{Kind: wire.KindRead, To: s.a.id}, append(wire.AppendCookie(nil, g.hello(s.a).Cookie), read...))
		if g.post(s.a, recorded); g.heard() < 20000 {
			t.Fatal("the original got no large answer")
		}
		for i := range clients {
			crowd.sealer = wire.NewSealer(clusterID, clientKey, wire.FromClient)
			if crowd.send(s.a, wire.KindHello, make([]byte, 8)); i%100 == 0 {
				s.run(100 * us)
			}
		}
		crowd.heard()
		if g.post(s.a, recorded); g.heard() > len(recorded) {
			t.Errorf("after %d other clients, the replay was answered", clients)
		}
	}
	// This client was forgotten too.
	s.write(increment("total", 1)).wait()
	s.expect("total", "1")
	s.finish()
}

func TestAFetchFromOutsideTheMembershipGetsNoCopy(t *testing.T) {
	s := newScene(t, shape{logs: 1})
	s.write(put("key", string(make([]byte, 1000)))).wait()
	s.settle()
	tape, g, log := s.net.record(ofKind(wire.KindCopy)), s.newRawClient(), s.a.logStatus(0)
	fetch := wire.Peer{Index: log.Last, Term: log.Term}
	for copies, from := range []uint16{99, s.b.id} {
		g.post(s.a, seal(wire.NewSealer(clusterID, replicaKey, wire.BetweenReplicas), wire.Header{Kind: wire.KindFetch, From: from, To: s.a.id}, fetch.Append(nil)))
		if heard := g.heard(); heard != 0 || len(tape.kept) != copies {
			t.Errorf("a fetch as replica %d drew %d copies, and %d bytes to the sender's address", from, len(tape.kept), heard)
		}
	}
	s.finish()
}

func TestAnUnprovenSenderNeverGetsMoreThanItSent(t *testing.T) {
	s := newScene(t, shape{replicas: 5, logs: 1})
	s.write(put("key", string(make([]byte, 20000)))).wait()
	s.run(s.timeout)
	owner, g := s.newRawClient(), s.newRawClient()
	g.sealer = owner.sealer
	op := get("key")
	query := (&wire.Query{Consistency: wire.Causal, Mask: 1, Ops: op.Append(nil)}).Append(nil)
	read := (&wire.Fragment{ID: 1, Total: len(query), Count: 1, Data: query}).Append(nil)
	for _, r := range []*replica{s.a, s.b} {
		// The cookie is good, but for another address.
		body := append(wire.AppendCookie(nil, owner.hello(r).Cookie), read...)
		if owner.send(r, wire.KindRead, body); owner.heard() < 20000 {
			t.Fatal("the read gets no large answer even with its cookie")
		}
		padded, answered := append(slices.Clone(body), make([]byte, 300)...), 0
		for _, kind := range []wire.Kind{wire.KindHello, wire.KindWrite, wire.KindRead, wire.KindPull} {
			for _, size := range []int{0, 8, len(body), 40, 41, 42, 100, 125, 126, 127, len(padded)} {
				g.send(r, kind, padded[:size])
				got := g.heard()
				if answered += got; got > wire.HeaderSize+size {
					t.Errorf("%d bytes of kind %#x got %d back", wire.HeaderSize+size, kind, got)
				}
			}
		}
		if answered == 0 {
			t.Error("nothing was answered")
		}
	}
	s.finish()
}

func TestBadDatagramsAreDroppedAndCounted(t *testing.T) {
	s := newScene(t, shape{})
	g := s.newRawClient()
	cookie := wire.AppendCookie(nil, g.hello(s.a).Cookie)
	hello := func(sealer *wire.Sealer, h wire.Header) []byte {
		h.Kind = wire.KindHello
		return seal(sealer, h, wire.AppendHello(nil, 1))
	}
	good := func() []byte { return hello(g.sealer, wire.Header{To: s.a.id}) }
	altered := func(at int) []byte {
		data := good()
		data[at] ^= 2
		return data
	}
	proven := func(kind wire.Kind, body ...byte) []byte {
		return seal(g.sealer, wire.Header{Kind: kind, To: s.a.id}, slices.Concat(cookie, body))
	}
	var want status.Drops
	for _, bad := range []struct {
		name  string
		data  []byte
		count *uint64
	}{
		{"empty", nil, &want.Malformed},
		{"half a header", good()[:20], &want.Malformed},
		{"another protocol", altered(0), &want.Malformed},
		{"another version", altered(1), &want.Version},
		{"truncated", good()[:100], &want.Forged},
		{"altered", altered(80), &want.Forged},
		{"another key", hello(wire.NewSealer(clusterID, wire.Key{9}, wire.FromClient), wire.Header{To: s.a.id}), &want.Forged},
		{"another cluster", hello(wire.NewSealer(clusterID+1, clientKey, wire.FromClient), wire.Header{To: s.a.id}), &want.Foreign},
		{"another replica", hello(g.sealer, wire.Header{To: s.b.id}), &want.Foreign},
		{"another log's", hello(g.sealer, wire.Header{To: s.a.id, Log: 1}), &want.Foreign},
		{"no such log", hello(g.sealer, wire.Header{To: s.a.id, Log: 9}), &want.Foreign},
		{"a reply", proven(wire.KindReply), &want.Malformed},
		{"no such kind", proven(wire.KindPull + 1), &want.Malformed},
		{"half a request", proven(wire.KindWrite, 200, 0, 1), &want.Malformed},
		{"half a query", proven(wire.KindRead, 1), &want.Malformed},
		{"half a pull", proven(wire.KindPull, 1), &want.Malformed},
	} {
		g.post(s.a, bad.data)
		if *bad.count++; g.heard() != 0 || s.drops(s.a) != want {
			t.Fatalf("%s: it was answered, or the drops are %+v, want %+v", bad.name, s.drops(s.a), want)
		}
	}
	s.finish()
}

// FuzzClientDatagram feeds a leader authenticated garbage: as a whole body, and
// inside a well-formed request or query, so that it reaches the log and the store.
func FuzzClientDatagram(f *testing.F) {
	for code := range wire.OpCounts + 2 {
		op := wire.Op{Code: code, Key: []byte("key"), Value: []byte{1, 'v'}, Delta: 1, Offset: 1, Count: 1, Millis: 1}
		f.Add(uint8(code), op.Append(nil))
	}
	f.Fuzz(func(t *testing.T, variant uint8, garbage []byte) {
		s := newScene(t, shape{replicas: 1})
		g := s.newRawClient()
		notice := g.hello(s.a)
		garbage = garbage[:min(len(garbage), wire.MaxBody(mtu)-16)]
		request := wire.Request{Mask: wire.Mask(variant & 3), Session: 1, Birth: notice.Commit, Seq: 1, Body: garbage}
		query := (&wire.Query{Consistency: wire.Consistency(variant >> 2 & 3), Mask: 3, Wait: uint64(variant), Ops: garbage}).Append(nil)
		fragment := func(query []byte) []byte {
			return (&wire.Fragment{ID: uint64(len(query)), Total: len(query), Count: 1, Data: query}).Append(nil)
		}
		send := func(kind wire.Kind, body []byte) {
			g.send(s.a, kind, append(wire.AppendCookie(nil, notice.Cookie), body...))
			s.run(ms)
		}
		send(wire.KindHello+wire.Kind(variant>>4), garbage)
		send(wire.KindWrite, request.Append(nil))
		send(wire.KindRead, fragment(query))
		send(wire.KindRead, fragment(garbage))
		s.a.kill()
		s.a.start()
		s.write(put("after", "it still serves")).wait()
		s.expect("after", "it still serves")
		s.finish()
	})
}
