package sim

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// chainScene is a scene whose followers are all chained. line has them in order.
type chainScene struct {
	*scene
	line []*replica
	// total is how many increments have been acknowledged.
	total int
}

func newChainScene(t *testing.T, sh shape) *chainScene {
	s := &chainScene{scene: newScene(t, sh)}
	s.eventually("the setting to be taken", func() bool { return s.askFanOut("chain") })
	s.awaitWhole(s.a)
	return s
}

func (s *chainScene) chainOf(leader *replica, log int) consensus.Chain {
	if c := leader.logStatus(log).Chain; c != nil {
		return *c
	}
	return consensus.Chain{}
}

func (s *chainScene) whole(leader *replica, followers int) bool {
	for log := range s.logs {
		if c := s.chainOf(leader, log); len(c.Order) != followers || len(c.Bypassed) > 0 {
			return false
		}
	}
	return true
}

// awaitWhole waits for a chain with no bypass, through all members but some.
func (s *chainScene) awaitWhole(leader *replica, but ...*replica) {
	s.t.Helper()
	s.eventually("a whole chain", func() bool { return s.whole(leader, len(s.others(append(but, leader)...))) })
	s.line = nil
	for _, id := range s.chainOf(leader, 0).Order {
		s.line = append(s.line, s.replica(id))
	}
}

// count increments the total, and returns how long that took.
func (s *chainScene) count() time.Duration {
	s.total++
	return s.write(increment("total", 1)).took()
}

// busy keeps counting for a while, and returns the longest wait.
func (s *chainScene) busy(d time.Duration) (longest time.Duration) {
	for end := s.now + d; s.now < end; s.run(s.timeout / 25) {
		longest = max(longest, s.count())
	}
	return longest
}

// load keeps some large writes in flight until stop is called.
func (s *chainScene) load(inFlight int) (stop func()) {
	stopped, value := false, strings.Repeat("v", 4000)
	var next func(*call)
	next = func(*call) {
		if !stopped {
			s.write(put("load", value)).then = next
		}
	}
	for range inFlight {
		next(nil)
	}
	return func() { stopped = true }
}

func (s *chainScene) end() {
	s.t.Helper()
	s.heal()
	if got := s.number(s.read(linearizable, get("total")).wait()[0]); got != int64(s.total) {
		s.failf("an acknowledged write was lost or repeated: the total is %d, not %d", got, s.total)
	}
	s.finish()
}

func relayWithEntry(d *datagram) bool {
	m, _, ok := d.peer(wire.KindRaft)
	return ok && m.Type == wire.TypeRelay && m.Chunks > 0
}

func holding(text string) filter {
	return func(d *datagram) bool { return amongReplicas(d) && strings.Contains(string(d.data), text) }
}

// way makes a write, and returns each link that it crossed, sorted.
func (s *chainScene) way() string {
	text := fmt.Sprint("written at ", s.now)
	sent := s.net.record(holding(text))
	defer sent.lift()
	s.write(put("way", text)).wait()
	s.run(s.timeout / 20)
	var links []string
	for _, d := range sent.kept {
		links = append(links, fmt.Sprint(d.from.node, ">", d.to.node))
	}
	slices.Sort(links)
	return strings.Join(links, " ")
}

// wantWay requires a write to take some paths, each link once, and no other.
func (s *chainScene) wantWay(paths ...[]*replica) {
	s.t.Helper()
	var links []string
	for _, path := range paths {
		for i := 1; i < len(path); i++ {
			links = append(links, fmt.Sprint(path[i-1].id, ">", path[i].id))
		}
	}
	slices.Sort(links)
	if got, want := s.way(), strings.Join(links, " "); got != want {
		s.failf("an entry crossed %s, not %s", got, want)
	}
}

func via(leader *replica, followers ...*replica) []*replica {
	return append([]*replica{leader}, followers...)
}

func TestAChainSendsEachEntryOnce(t *testing.T) {
	for _, sh := range []shape{{replicas: 3, mode: memory}, {replicas: 5, logs: 3, lanes: 1}, {replicas: wire.MaxMembers, logs: 1}} {
		t.Run(fmt.Sprint(sh.replicas), func(t *testing.T) {
			s := newChainScene(t, sh)
			s.wantWay(via(s.a, s.line...))

			// So do entries of many datagrams, and gangs, whose small parts share bundles.
			carried := map[*replica]*rule{}
			for _, r := range s.current() {
				carried[r] = s.net.record(from(r.id), holding("0123456789"))
			}
			s.write(put("large", strings.Repeat("0123456789", 8000))).wait()
			s.write(put(s.keyOn(0, "gang"), "0123456789"), put(s.keyOn(1, "gang"), "")).wait()
			s.count()
			s.settle()
			const datagrams = 80_000/mtu + 1
			for _, r := range via(s.a, s.line[:len(s.line)-1]...) {
				if n := len(carried[r].kept); n < datagrams || n > datagrams*3/2 || n != len(carried[s.a].kept) {
					s.failf("replica %d sent %d datagrams of the writes, and the leader %d", r.id, n, len(carried[s.a].kept))
				}
			}

			s.askFanOut("star")
			s.eventually("the chain to end", func() bool { return s.a.logStatus(wire.LogOf([]byte("way"), s.logs)).Chain == nil })
			s.count()
			s.settle()
			var star [][]*replica
			for _, r := range s.line {
				star = append(star, via(s.a, r))
			}
			s.wantWay(star...)
			s.end()
		})
	}
}

func TestFollowersInAChainLearnOfTheLastCommitAtOnce(t *testing.T) {
	s := newChainScene(t, shape{replicas: 5, logs: 1, timeout: time.Second})
	s.count()
	s.run(5 * ms)
	for _, r := range s.line {
		if got, want := r.engine().Applier().Executed(0), s.a.engine().Applier().Executed(0); got != want {
			s.failf("replica %d has executed %d entries of %d", r.id, got, want)
		}
	}
	// Once it is idle, a chain costs nothing.
	s.run(2 * s.timeout)
	extra := s.net.record(raftMessage(wire.TypeRelay, wire.TypeMark, wire.TypeMarkSeen))
	if s.run(2 * s.timeout); len(extra.kept) > 0 {
		s.failf("an idle chain sent %d datagrams", len(extra.kept))
	}
	s.end()
}

func TestADeadLinkIsBypassedAndComesBack(t *testing.T) {
	for cutAfter := range 3 {
		t.Run(fmt.Sprint(cutAfter), func(t *testing.T) {
			s := newChainScene(t, shape{replicas: 5, logs: 1})
			terms, front, back := s.terms(s.a), s.line[:cutAfter+1], s.line[cutAfter+1:]
			cut := s.net.cut(from(front[cutAfter].id), to(back[0].id))
			if longest := s.busy(s.timeout); longest > s.timeout/2 {
				s.failf("a write took %v", longest)
			}
			s.wantWay(via(s.a, front...), via(s.a, back...))
			if got, want := s.chainOf(s.a, 0).Bypassed, []consensus.Link{{From: front[cutAfter].id, To: back[0].id}}; !slices.Equal(got, want) {
				s.failf("the status shows %v as bypassed, not %v", got, want)
			}

			// While it is dead, it is never tried with entries.
			tried := s.net.record(relayWithEntry, from(front[cutAfter].id))
			if longest := s.busy(8 * s.timeout); longest > 2*ms || len(tried.kept) > 0 {
				s.failf("a write took %v, and %d datagrams of entries went to the dead link", longest, len(tried.kept))
			}
			cut.lift()
			if longest := s.busy(3 * s.timeout); longest > 2*ms {
				s.failf("a write took %v while the link came back", longest)
			}
			s.wantWay(via(s.a, s.line...))
			if s.terms(s.a) != terms {
				s.failf("there was an election")
			}
			s.end()
		})
	}
}

func TestAChainWhoseFollowersCannotReachEachOtherBecomesAStar(t *testing.T) {
	s := newChainScene(t, shape{replicas: 5, logs: 1})
	s.net.cut(amongReplicas, func(d *datagram) bool { return !touching(s.a.id)(d) })
	s.busy(s.timeout)
	s.wantWay(via(s.a, s.line[0]), via(s.a, s.line[1]), via(s.a, s.line[2]), via(s.a, s.line[3]))
	s.end()
}

func TestADeadFollowerIsLeftOutOfTheChainUntilItHasCaughtUp(t *testing.T) {
	for dead := range 4 {
		t.Run(fmt.Sprint(dead), func(t *testing.T) {
			s := newChainScene(t, small(shape{replicas: 5, logs: 1}))
			line := s.line
			line[dead].kill()
			if longest := s.busy(s.timeout); longest > s.timeout/2 {
				s.failf("a write took %v", longest)
			}
			s.awaitWhole(s.a, line[dead])
			s.churn(0) // so that it needs a checkpoint
			line[dead].start()
			if longest := s.busy(6 * s.timeout); longest > s.timeout/10 {
				s.failf("a write took %v while it came back", longest)
			}
			s.awaitWhole(s.a)
			s.wantWay(via(s.a, line...))
			s.end()
		})
	}
}

// The link carries marks in good time whenever it is bypassed, so only its probation keeps it from flapping.
func TestASlowLinkIsBypassedAndTriedEverMoreRarely(t *testing.T) {
	s := newChainScene(t, shape{replicas: 5, logs: 1})
	terms := s.terms(s.a)
	s.net.add(rule{match: all(from(s.a.id), amongReplicas), perByte: 500 * time.Nanosecond})
	slow := s.net.add(rule{match: all(from(s.line[0].id), to(s.line[1].id)), perByte: 3 * us})
	stop := s.load(4)
	bypassed := func() bool { return len(s.chainOf(s.a, 0).Bypassed) > 0 }
	var rests []time.Duration
	for range 3 {
		if !s.within(s.timeout, bypassed) {
			s.failf("the slow link is still in use")
		}
		began := s.now
		s.eventually("the link to be tried again", func() bool { return !bypassed() })
		rests = append(rests, s.now-began)
	}
	if rests[0] < 2*s.timeout || rests[1] < rests[0]*3/2 || rests[2] < rests[1]*3/2 {
		s.failf("the link was left alone for %v", rests)
	}
	stop()
	slow.lift()
	s.count()
	s.awaitWhole(s.a)
	if s.terms(s.a) != terms {
		s.failf("there was an election")
	}
	s.end()
}

func TestAFullLinkAtTheLeaderBypassesNothing(t *testing.T) {
	s := newChainScene(t, shape{replicas: 5, logs: 1})
	for _, r := range s.current() {
		s.net.add(rule{match: all(from(r.id), amongReplicas), perByte: 100 * time.Nanosecond})
	}
	stop := s.load(40) // four ticks' worth
	s.never(5*s.timeout, "the chain breaks", func() bool { return !s.whole(s.a, 4) })

	// A follower that has fallen behind gets back in, though the link stays full.
	s.line[1].pause(2 * s.timeout)
	s.await("the chain to break", func() bool { return !s.whole(s.a, 4) })
	s.awaitWhole(s.a)
	stop()
	s.count()
	s.end()
}

func TestALossInAChainIsMadeGoodOnceForAllThatFollow(t *testing.T) {
	for name, more := range map[string]int{"the last entry": 0, "one of many": 3} {
		t.Run(name, func(t *testing.T) {
			s := newChainScene(t, shape{replicas: 5, logs: 1})
			cut := s.net.cut(holding("lost once"), to(s.line[2].id))
			s.write(put("key", "lost once"))
			s.run(ms / 2)
			cut.lift()
			again := s.net.record(holding("lost once"), from(s.a.id))
			for range more {
				s.count()
			}
			s.run(s.timeout / 4)
			s.expect("key", "lost once")
			if len(again.kept) != 1 || again.kept[0].to.node != s.line[2].id || !s.whole(s.a, 4) {
				s.failf("the entry was sent again %d times, and the chain is %+v", len(again.kept), s.chainOf(s.a, 0))
			}
			s.count()
			s.end()
		})
	}
}

func TestAChainCrossesNarrowPaths(t *testing.T) {
	s := newChainScene(t, shape{replicas: 5, logs: 1})
	s.net.cut(largerThan(wire.MinProbe), amongReplicas, func(d *datagram) bool { return !touching(s.a.id)(d) })
	value := strings.Repeat("n", 5000)
	pieces := s.net.record(ofKind(wire.KindPeerPiece), from(s.line[2].id), to(s.line[3].id))
	s.eventually("entries to cross the last link in pieces", func() bool {
		s.write(put("key", value)).wait()
		return len(pieces.kept) > 0 && s.whole(s.a, 4)
	})
	s.count()
	s.end()
}

// In chain replication the tail's answer speaks for all. Here a follower forwards before it stores, so it must not.
func TestTheTailsAcknowledgementCommitsNothingByItself(t *testing.T) {
	s := newChainScene(t, shape{replicas: 5, logs: 1})
	s.count()
	s.settle()
	tail := s.line[3]
	for _, r := range s.line[:3] {
		r.hang(allJobs)
	}
	acks := s.net.record(raftMessage(pb.MsgAppResp), from(tail.id))
	k := s.write(put("key", "on two disks"))
	s.await("the tail to acknowledge", func() bool { return len(acks.kept) > 0 })
	s.never(s.timeout, "a write that two of five hold is acknowledged", func() bool { return k.done })
	s.end()
}

// A write commits with the leader and the first two followers, and then the leader and the first are lost.
func TestAFailoverInTheMiddleOfAChainLosesNothing(t *testing.T) {
	inModes(t, func(t *testing.T, m mode) {
		s := newChainScene(t, shape{replicas: 5, logs: 1, mode: m})
		old, line := s.a, s.line
		late := s.net.hold(from(line[1].id), to(line[2].id))
		s.count()
		for _, r := range []*replica{old, line[0]} {
			r.kill()
			r.powerCut()
		}
		late.lift()
		if leader := s.leader(); leader != line[1] {
			s.failf("replica %d leads without an acknowledged write", leader.id)
		}
		s.count()
		s.net.deliver(late.kept...)
		s.awaitWhole(line[1], old, line[0])
		s.count()
		s.end()
	}, disk, pmem)
}

// The old leader's entry reaches the head's successors only after they have acknowledged another at its index.
func TestAForwardedAppendOfADeposedLeaderChangesNothing(t *testing.T) {
	s := newChainScene(t, shape{replicas: 5, logs: 1})
	old, head, second := s.a, s.line[0], s.line[1]
	late := s.net.hold(relayWithEntry, from(head.id), to(second.id))
	stale := s.client
	s.client = s.newClient(0)
	s.net.cut(from(stale.port.node), func(d *datagram) bool { return d.to.node != old.id })
	var ks []*call
	apart := func(d *datagram) bool { return d.from.node == old.id || d.from.node == head.id }
	near := func(d *datagram) bool { return d.to.node == old.id || d.to.node == head.id }
	cut := s.net.cut(amongReplicas, func(d *datagram) bool { return apart(d) != near(d) })
	for range 4 {
		ks = append(ks, stale.write(put("key", "never committed")))
		s.run(ms)
	}
	if len(late.kept) < len(ks) {
		s.failf("only %d entries were forwarded", len(late.kept))
	}
	s.leader(old)
	s.leadFrom(s.line[3])
	s.write(put("key", "acknowledged")).wait()

	// Whatever the others then say reaches the old leader, but it still hears nothing of the new one.
	cut.lift()
	s.net.cut(amongReplicas, near, func(d *datagram) bool { return !raftMessage(pb.MsgAppResp, wire.TypeMarkSeen)(d) })
	passedOn := s.net.record(holding("never committed"), from(second.id))
	s.net.deliver(late.kept...)
	s.run(s.timeout / 10)
	second.kill() // a new process has no memory of what it has been sent, nor of who leads
	second.start()
	s.await("it to start", second.up)
	s.net.deliver(late.kept...)
	s.never(2*s.timeout, "a deposed leader's write is acknowledged or passed on", func() bool {
		return len(passedOn.kept) > 0 || slices.ContainsFunc(ks, func(k *call) bool { return k.done })
	})
	stale.close()
	s.heal()
	s.expect("key", "acknowledged")
	s.count()
	s.end()
}

// Entries still pass down the chain, and are acknowledged. That must not stand in for a read's quorum round.
func TestALeaderThatReachesOnlyTheHeadOfItsChainServesNoStaleRead(t *testing.T) {
	s := newChainScene(t, shape{replicas: 5, logs: 1})
	old, head := s.a, s.line[0]
	s.write(put("key", "old")).wait()
	stale := s.client
	s.net.cut(from(stale.port.node), func(d *datagram) bool { return d.to.node != old.id })
	late := s.net.hold(amongReplicas, to(old.id))
	s.net.cut(amongReplicas, from(old.id), func(d *datagram) bool { return d.to.node != head.id })
	stale.write(put("other", "on its way"))
	s.run(s.timeout / 4)
	old.pause(6 * s.timeout)
	s.leader(old)
	s.client = s.newClient(0)
	s.write(put("key", "new")).wait()

	k := stale.read(linearizable, get("key"))
	s.net.deliver(slices.DeleteFunc(late.kept, func(d *datagram) bool {
		return !raftMessage(pb.MsgAppResp, pb.MsgHeartbeatResp, wire.TypeMarkSeen)(d)
	})...)
	s.never(10*s.timeout, "a deposed leader answers a read", func() bool { return k.done })
	s.heal()
	if got := k.wait()[0].Data; string(got) != "new" {
		s.failf("a stale read: %q", got)
	}
	s.count()
	s.end()
}

// Only the leader remembers what the follower acknowledged, and a forwarder cannot tell it that.
func TestARolledBackFollowerTakesNothingFromAChainBeforeItHearsTheLeader(t *testing.T) {
	s := newChainScene(t, shape{logs: 1})
	tail := s.line[1]
	s.count()
	s.settle()
	before := tail.image()
	forwarded := s.net.record(relayWithEntry, to(tail.id))
	s.count()
	s.settle()
	tail.kill()
	tail.rollBack(before, folder)
	deaf, said := s.net.cut(to(tail.id)), s.net.record(raftMessage(pb.MsgAppResp), from(tail.id))
	tail.start()
	s.await("it to start", tail.up)
	s.net.deliver(forwarded.kept...)
	s.never(s.timeout/2, "it acknowledges an entry", func() bool { return len(said.kept) > 0 })
	deaf.lift()
	s.await("it to notice", func() bool { return tail.up() && tail.logStatus(0).Rejoining })
	s.count()
	s.end()
}

func TestAChainFollowsTheMembership(t *testing.T) {
	s := newChainScene(t, shape{replicas: 5, logs: 2})
	s.leadFrom(s.replica(3)) // by its id, a newcomer then belongs in the middle
	s.a = s.replica(3)
	s.awaitWhole(s.a)
	newcomer := s.join(s.a, 0)
	s.eventually("the newcomer to be listed", func() bool { return len(s.members.List) == 6 })
	if longest := s.busy(2 * s.timeout); longest > 2*ms {
		s.failf("a write took %v while a learner was down", longest)
	}
	newcomer.start()
	s.eventually("the newcomer to vote", func() bool { s.count(); return s.members.Votes(newcomer.id) })
	s.awaitWhole(s.a)
	s.wantWay(via(s.a, s.replica(4), s.replica(5), newcomer, s.replica(1), s.replica(2)))

	s.change(s.a, engine.Change{Remove: 4})
	if longest := s.busy(2 * s.timeout); longest > s.timeout/10 {
		s.failf("a write took %v while the head was removed", longest)
	}
	s.awaitWhole(s.a)
	s.wantWay(via(s.a, s.replica(5), newcomer, s.replica(1), s.replica(2)))
	s.end()
}

func TestAReaderComesLastInAChainAndDelaysNoWrite(t *testing.T) {
	s := newChainScene(t, shape{logs: 1})
	s.leadFrom(s.replica(3)) // by its id, the reader would then be the head
	s.a = s.replica(3)
	m := memberAt(4)
	m.Learner, m.Role = true, wire.Reader
	seeds := s.a.engine().Members().With(m)
	seeds.Version = 0
	reader := s.newReplica(seeds)
	s.change(s.a, engine.Change{Add: &m})
	reader.start()
	s.eventually("the reader to be listed", func() bool { return len(s.members.List) == 4 })
	for _, fault := range []rule{{loss: 1}, {loss: 0.3}, {perByte: 50 * us}} {
		s.eventually("a whole chain", func() bool { s.count(); return s.whole(s.a, 3) })
		s.wantWay(via(s.a, s.replica(1), s.replica(2), reader))
		fault.match = to(reader.id)
		imposed := s.net.add(fault)
		if longest := s.busy(3 * s.timeout); longest > 2*ms {
			s.failf("a write took %v", longest)
		}
		imposed.lift()
	}
	s.change(s.a, engine.Change{Remove: reader.id})
	s.eventually("the reader to be removed", func() bool { return len(s.members.List) == 3 })
	s.end()
}

// The links are equally fast and all full, so the queue that a forwarder builds in a pause would never shrink by itself.
func TestOneStallOfAForwarderBypassesNothing(t *testing.T) {
	s := newChainScene(t, shape{replicas: 5, logs: 1})
	for _, r := range s.current() {
		s.net.add(rule{match: all(from(r.id), amongReplicas), perByte: 200 * time.Nanosecond})
	}
	stop := s.load(40)
	s.run(s.timeout)
	s.line[2].pause(s.timeout / 8)
	s.never(2*s.timeout, "the chain breaks", func() bool { return !s.whole(s.a, 4) })
	stop()
	s.count()
	s.end()
}

func TestEveryShardFollowsTheFanOut(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	for _, value := range []string{"chain", "star"} {
		s.set("fan-out", value)
		for shard := range uint16(2) {
			s.eventually("a shard to follow the setting", func() bool {
				c := s.leading(shard).engineOf(shard).Status().Logs[0].Chain
				return value == "star" && c == nil || value == "chain" && c != nil && len(c.Order) == 2
			})
		}
		leader := s.leading(1).id
		sent := s.net.record(holding(value), from(leader), inShard(1))
		s.write(put("z", value)).wait()
		s.run(s.timeout / 10)
		if want := map[string]int{"chain": 1, "star": 2}[value]; len(sent.kept) != want {
			s.failf("in a %s, the leader of shard 1 sent an entry %d times", value, len(sent.kept))
		}
	}
	s.end()
}
