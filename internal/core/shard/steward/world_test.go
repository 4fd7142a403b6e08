package steward

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/shard/follow"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/testkit/onestate"
)

// world is a cluster without Raft. Each shard is one real state machine, which answers while a quorum
// of its voters is up. The simulator runs the steward over the real engine.
type world struct {
	t      *testing.T
	now    time.Time
	hosts  map[uint16]*machine
	shards map[uint16]*group
	// written is what the clients have been promised.
	written map[string]string
	// copying holds learners back.
	copying bool
	// at is called before and after each call that a steward makes.
	at      func()
	steward *Steward
}

type machine struct {
	follow.Host
	latest *shardmap.Map
	// down hosts are dead. Deaf ones serve data, but their control port is out of reach.
	down, deaf bool
	// unready lists the children that it cannot clone.
	unready []uint16
}

type group struct {
	*onestate.Shard
	members wire.Members
	leader  uint16 // a member
	term    uint64
}

func hostAt(id uint16) shardmap.Host {
	addr := netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), 100*id)
	return shardmap.Host{Member: wire.Member{ID: id, Addr: addr, Control: addr}}
}

func newWorld(t *testing.T, hosts uint16) *world {
	w := &world{t: t, now: time.Unix(1e9, 0), hosts: map[uint16]*machine{}, written: map[string]string{}, at: func() {}}
	first := &group{Shard: onestate.New(t), members: wire.Members{Version: 1, Highest: hosts}}
	for id := uint16(1); id <= hosts; id++ {
		first.members.List = append(first.members.List, hostAt(id).Member)
		w.boot(id).make(0, id)
	}
	w.shards, w.steward = map[uint16]*group{0: first}, w.newSteward()
	w.tick()
	return w
}

func (w *world) newSteward() *Steward {
	return New(Config{
		Calls: w, Hosts: w, Now: func() time.Time { return w.now },
		Members: func() wire.Members { return w.shards[0].members }, Timing: Timing{SliceBytes: 2 << 10},
	})
}

func (w *world) boot(id uint16) *machine {
	w.hosts[id] = &machine{Host: follow.Host{ID: id, Incarnation: uint64(w.now.UnixNano()), Made: map[uint16]uint16{}}}
	return w.hosts[id]
}

func (h *machine) make(shard, member uint16) {
	h.Held, h.Made[shard] = append(h.Held, follow.Held{Shard: shard, Member: member}), member
}

func (w *world) isLive(shard uint16, m wire.Member) bool {
	h := w.hosts[m.HostID()]
	return h != nil && !h.down && slices.Contains(h.Held, follow.Held{Shard: shard, Member: m.ID})
}

func (w *world) liveVoters(shard uint16, members wire.Members) (ids []uint16) {
	for _, m := range members.List {
		if !m.Learner && w.isLive(shard, m) {
			ids = append(ids, m.ID)
		}
	}
	return ids
}

// tick lets the hosts follow their maps, and the shards elect leaders and go on with their moves.
func (w *world) tick() {
	for _, id := range slices.Sorted(maps.Keys(w.hosts)) {
		if h := w.hosts[id]; !h.down && h.latest != nil {
			for _, a := range follow.Decide(h.latest, h.Host) {
				w.act(h, a)
			}
		}
	}
	for id, g := range w.shards {
		if live := w.liveVoters(id, g.members); len(live) <= g.members.Voters()/2 {
			g.leader = 0
			continue
		} else if !slices.Contains(live, g.leader) {
			g.leader, g.term = live[0], g.term+1
		}
		for _, m := range g.members.List {
			if m.Learner && w.isLive(id, m) && !w.copying {
				m.Learner = false
				g.members = g.members.With(m)
			} else if !m.Learner && g.members.Votes(m.Replaces) {
				g.members = g.members.Without(m.Replaces)
			}
		}
	}
}

func (w *world) act(h *machine, a follow.Action) {
	g := w.shards[a.Shard]
	switch a.Verb {
	case follow.Drop:
		if state := g.Range(); !state.Retired || state.Handoff != nil {
			if _, member := g.members.Find(a.Member); member {
				w.t.Fatalf("host %d drops member %d, which shard %d still has", h.ID, a.Member, a.Shard)
			}
		}
		h.Held = slices.DeleteFunc(h.Held, func(r follow.Held) bool { return r.Shard == a.Shard })
		return
	case follow.Clone:
		child := w.shards[a.Parent].Child(a.Shard)
		if child == nil {
			return
		}
		if g == nil {
			w.shards[a.Shard] = &group{Shard: child, members: a.Members}
		}
	default:
		if g == nil {
			w.t.Fatalf("host %d makes an empty replica of shard %d, which nobody has cloned", h.ID, a.Shard)
		}
	}
	h.make(a.Shard, a.Member)
}

var errDown = errors.New("no answer")

func (w *world) call(shard uint16, run func(*group) wire.Result) (wire.Result, error) {
	w.at()
	defer w.at()
	if g := w.shards[shard]; g != nil && g.leader != 0 {
		return run(g), nil
	}
	return wire.Result{}, errDown
}

func (w *world) Write(shard uint16, op wire.Op) (wire.Result, error) {
	return w.call(shard, func(g *group) wire.Result { return g.Write(op) })
}

func (w *world) Query(shard uint16, op wire.Op) (wire.Result, error) {
	return w.call(shard, func(g *group) wire.Result { return g.Query(op) })
}

func (w *world) Visit(visits []Visit) []*shardmap.Report {
	reports := make([]*shardmap.Report, len(visits))
	for i, v := range visits {
		w.at()
		h := w.hosts[v.Host.ID]
		if h == nil || h.down || h.deaf {
			continue
		}
		if v.Map != nil {
			m, err := shardmap.Decode(v.Map)
			if w.must(err); h.latest == nil || m.Version > h.latest.Version {
				h.latest = m
			}
		}
		reports[i] = w.report(h)
	}
	return reports
}

func (w *world) report(h *machine) *shardmap.Report {
	report := &shardmap.Report{Host: h.ID, Incarnation: h.Incarnation, Preparing: h.unready}
	if h.latest != nil {
		report.MapVersion = h.latest.Version
	}
	for _, held := range h.Held {
		r := shardmap.Replica{Shard: held.Shard, Member: held.Member}
		if g := w.shards[held.Shard]; g.leader == held.Member {
			r.Leading = &shardmap.Leading{Term: g.term, Members: g.members, Settled: true, InStep: w.liveVoters(held.Shard, g.members), Applied: g.Applied()}
			for _, m := range g.members.List {
				if !w.isLive(held.Shard, m) {
					r.Leading.Silent = append(r.Leading.Silent, m.ID)
				}
			}
		}
		report.Replicas = append(report.Replicas, r)
	}
	return report
}

// ledAt returns a shard if a host leads it.
func (w *world) ledAt(at shardmap.Host, shard uint16) *group {
	w.at()
	if m, _ := w.shards[shard].members.Find(w.shards[shard].leader); m.HostID() == at.ID && !w.hosts[at.ID].deaf {
		return w.shards[shard]
	}
	return nil
}

func (w *world) ChangeMembers(at shardmap.Host, shard uint16, c Change) error {
	defer w.at()
	g := w.ledAt(at, shard)
	if g == nil || c.From != g.members.Version {
		return errDown
	}
	if c.Add == nil {
		g.members = g.members.Without(c.Remove)
		return nil
	}
	if _, twice := g.members.OnHost(c.Add.HostID()); twice || g.members.Changing() || c.Add.ID <= g.members.Highest {
		w.t.Fatalf("shard %d cannot add %+v to %+v", shard, c.Add, g.members)
	}
	add := *c.Add
	add.Learner = true
	g.members = g.members.With(add)
	return nil
}

func (w *world) Transfer(at shardmap.Host, shard, to uint16) error {
	g := w.ledAt(at, shard)
	if g == nil {
		return errDown
	}
	g.leader, g.term = to, g.term+1
	return nil
}

func (w *world) must(err error) {
	if w.t.Helper(); err != nil {
		w.t.Fatal(err)
	}
}

// round runs one round, and lets its pause pass.
func (w *world) round() {
	w.now = w.now.Add(min(w.steward.Round(), time.Second) + time.Millisecond)
	w.tick()
}

func (w *world) pass(d time.Duration) {
	for end := w.now.Add(d); w.now.Before(end); {
		w.round()
	}
}

func (w *world) until(what string, done func() bool) {
	w.t.Helper()
	for end := w.now.Add(10 * time.Minute); ; {
		if w.round(); done() {
			return
		} else if w.now.After(end) {
			w.t.Fatalf("never saw %s: %s\n%+v", what, w.layout(), w.steward.View().Shards)
		}
	}
}

func (w *world) rest() {
	w.t.Helper()
	w.until("the cluster at rest", func() bool { return w.steward.View() != nil && w.steward.View().Resting })
}

func (w *world) submit(c Command) {
	w.t.Helper()
	_, err := w.steward.Submit(c)
	w.must(err)
}

func (w *world) split(keys ...string) {
	w.t.Helper()
	for _, key := range keys {
		w.submit(Command{Verb: Split, Key: []byte(key)})
		w.rest()
	}
}

func (w *world) addHosts(ids ...uint16) {
	w.t.Helper()
	for _, id := range ids {
		w.submit(Command{Verb: AddHost, Host: hostAt(id)})
		w.boot(id)
	}
}

func (w *world) set(name, value string) { w.shards[0].Set(name, value) }

// owner returns the shard that serves a key, if any does. No two may.
func (w *world) owner(key string) (owner *group) {
	for _, g := range w.shards {
		if state := g.Range(); state.Owns([]byte(key)) {
			if owner != nil {
				w.t.Fatalf("two shards serve %q", key)
			}
			owner = g
		}
	}
	return owner
}

// put writes a key, or deletes it if value is empty, unless its range is paused.
func (w *world) put(key, value string) {
	g := w.owner(key)
	switch {
	case g == nil:
	case value == "":
		g.Write(wire.Op{Code: wire.OpDelete, Key: []byte(key)})
		delete(w.written, key)
	default:
		g.Write(wire.Op{Code: wire.OpPut, Key: []byte(key), Value: []byte(value)})
		w.written[key] = value
	}
}

// fill writes keys that start with each letter.
func (w *world) fill(perLetter, size int) {
	for letter := 'a'; letter <= 'z'; letter++ {
		for i := range perLetter {
			w.put(fmt.Sprintf("%c%02d", letter, i), fmt.Sprintf("%0*d", size, i))
		}
	}
}

// check verifies, at rest, that nothing is lost and that the map tells the truth.
func (w *world) check() {
	w.t.Helper()
	for key, want := range w.written {
		g := w.owner(key)
		if g == nil {
			w.t.Fatalf("no shard serves %q", key)
		}
		if got := g.Query(wire.Op{Code: wire.OpGet, Key: []byte(key)}); string(got.Data) != want {
			w.t.Fatalf("%q is %v %.20q, not %.20q", key, got.Outcome, got.Data, want)
		}
	}
	for _, s := range w.steward.View().Map.InKeyOrder() {
		g := w.shards[s.ID]
		state := g.Range()
		if string(state.Range.From) != string(s.From) || string(state.Range.To) != string(s.To) || state.Generation != s.Generation ||
			state.Handoff != nil || g.members.Version != s.Members.Version {
			w.t.Fatalf("the map has %+v, but the shard is %+v with %+v", s, state, g.members)
		}
	}
}

// layout spells each shard's first key and hosts, such as "[1 2 3] m[1 2 4]".
func (w *world) layout() (text string) {
	for _, s := range w.steward.View().Map.InKeyOrder() {
		var hosts []uint16
		for _, m := range w.shards[s.ID].members.List {
			hosts = append(hosts, m.HostID())
		}
		slices.Sort(hosts)
		text += fmt.Sprint(" ", string(s.From), hosts)
	}
	return text[1:]
}

func (w *world) want(layout string) {
	w.t.Helper()
	if w.check(); w.layout() != layout {
		w.t.Fatalf("the shards are %s, not %s", w.layout(), layout)
	}
}
