package sim

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

// shardScene is a fleet at rest, and a client that knows it.
type shardScene struct {
	*fleet
	*client
}

// newShardScene splits at some keys, in order, so shard i begins at the ith.
func newShardScene(t *testing.T, seed uint64, sh shape, boundaries ...string) *shardScene {
	sh.sharded, sh.shardRings = true, 2
	w := newWorld(t, seed, sh)
	s := &shardScene{fleet: w.fleet, client: w.newClient(0)}
	for _, key := range boundaries {
		s.command(splitAt(key))
	}
	s.rest()
	return s
}

func (s *shardScene) end() {
	s.t.Helper()
	s.fleet.world.finish()
}

func (s *shardScene) leading(shard uint16, but ...*hostRun) *hostRun {
	s.t.Helper()
	s.await(fmt.Sprint("a leader of shard ", shard), func() bool { return s.leaderOf(shard, but...) != nil })
	return s.leaderOf(shard, but...)
}

func (s *shardScene) leadShardFrom(shard uint16, r *hostRun) {
	s.t.Helper()
	s.eventually("a handover", func() bool {
		if leader := s.leaderOf(shard, r); leader != nil {
			leader.engineOf(shard).Handover(r.host.folders[shard].member)
		}
		return s.leaderOf(shard) == r && s.leaderOf(shard, r) == nil
	})
}

func (s *shardScene) unsettled(shard uint16) int {
	return s.leading(shard).engineOf(shard).Applier().Stats().Unsettled
}

// YDB 13068: a read was stale after a split.
func TestALeaderThatMissedASplitServesNoStaleRead(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	old := s.runs()[s.leading(0).id%3] // not the steward's host
	s.leadShardFrom(1, old)
	s.write(put("x", "old")).wait()
	s.expect("x", "old")

	old.pause(20 * s.timeout)
	s.net.cut(touching(old.id), func(d *datagram) bool { return d.from.node < firstClient && d.to.node < firstClient })
	s.leading(1, old)
	s.command(splitAt("t"))
	s.leading(2)
	s.newClient(0).write(put("x", "new")).wait()

	stuck := s.net.cut(from(s.port.node), func(d *datagram) bool { return d.to.node != old.id })
	asked := s.net.record(from(s.port.node), to(old.id), ofKind(wire.KindRead))
	k := s.read(linearizable, get("x"))
	s.run(old.pausedUntil - s.now)
	if e := old.engineOf(1); !e.Serving() || !new(e.Applier().Shard()).Owns([]byte("x")) || len(asked.kept) == 0 {
		t.Fatal("the old leader should have the read, and not know of the split yet")
	}
	s.never(5*s.timeout, "a leader that missed a split answers a read", func() bool { return k.done })
	stuck.lift()
	if got := string(k.wait()[0].Data); got != "new" {
		s.failf("a stale read: %q", got)
	}
	s.end()
}

// Until it sheds, the parent still has the values that the keys had at the split.
func TestAParentServesNoReadOfWhatItHasYielded(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	s.write(put("x", "old")).wait()
	s.expect("x", "old")
	s.command(splitAt("t"))
	s.leading(2)
	s.net.cut(func(d *datagram) bool { return d.from.queue == clientQueue }) // so that nothing is shed
	s.newClient(0).write(put("x", "new")).wait()
	if s.leading(1).engineOf(1).Applier().Shard().Handoff == nil {
		t.Fatal("the parent should not have shed yet")
	}
	s.expect("x", "new")
	s.end()
}

// YDB 11036: retries backed off for long after a split.
func TestASplitWaitsForNoTimeout(t *testing.T) {
	inModes(t, func(t *testing.T, m mode) {
		s := newShardScene(t, 1, shape{mode: m, timeout: 500 * ms})
		var longest time.Duration
		writes, stop := int64(0), false
		var write func(*call)
		write = func(k *call) {
			s.must(k.err)
			if longest = max(longest, k.ended-k.began); !stop {
				writes++
				s.after(ms, func() { s.write(increment("x", 1)).then = write })
			}
		}
		s.write(increment("x", 0)).wait()
		write(&call{})
		s.command(splitAt("m"))
		s.leading(1)
		s.run(100 * ms)
		stop = true
		s.rest()
		if t.Logf("the longest write took %v", longest); longest > s.timeout/10 {
			t.Errorf("a write took %v", longest)
		}
		s.expect("x", fmt.Sprint(writes))
		s.end()
	}, disk, pmem)
}

func TestOtherShardsServeWhileShardZeroIsDown(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "g", "m")
	s.net.cut(inShard(0), func(d *datagram) bool { return d.kind() == wire.KindRaft || d.kind() == wire.KindBundle })
	for _, r := range s.machines() {
		r.kill()
		r.start()
	}
	c := s.newClient(0)
	c.write(put("h", "1"), put("x", "2")).wait()
	c.expect("h", "1")
	c.expect("x", "2")
	if s.leaderOf(0) != nil {
		t.Fatal("shard 0 should be down")
	}
	s.end()
}

// Shard 3 has no ring, since the annex has two.
func TestEntriesThatAreOnlyInRingsOutliveABlackout(t *testing.T) {
	for seed := range uint64(scaled(3, 50)) {
		s := newShardScene(t, seed, shape{mode: pmem}, "b", "c", "d")
		keys := []string{"d", "a", "b", "c"}
		for _, key := range keys {
			s.expect(key, "")
		}
		for _, key := range keys {
			s.write(put(key, strings.Repeat(key, 500))).wait()
		}
		for _, r := range s.machines() {
			r.powerCut()
			r.start()
		}
		for _, key := range keys {
			s.expect(key, strings.Repeat(key, 500))
		}
		if !s.reached[ringKept] {
			t.Error("no shard opened after its host's arena")
		}
		s.end()
	}
}

func TestALostHostIsReplacedAndDropsItsReplicasWhenItComesBack(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "g", "m")
	s.set("replace-after", "1s")
	s.write(put("a", "1"), put("h", "2"), put("x", "3")).wait()
	lost := s.leading(0).replica
	lost.kill()
	s.command(s.newHost())
	s.eventually("the host's replicas to be rebuilt", func() bool {
		for _, shard := range s.newest().Shards {
			if shard.Members.Voters() < 3 {
				s.failf("shard %d is down to %d voters", shard.ID, shard.Members.Voters())
			}
		}
		return s.healthy()
	})
	s.write(put("a", "4"), put("x", "5")).wait()
	before := lost.host.held()
	lost.start()
	s.await("the host to drop its old replicas", func() bool {
		return !slices.ContainsFunc(lost.host.held(), func(f *shardFolder) bool { return slices.Contains(before, f) })
	})
	s.expect("a", "4")
	s.expect("h", "2")
	s.expect("x", "5")
	s.end()
}

// The client's request to decide comes after a participant has given up on it, and before the home has.
// The newcomer would restart with both voters in its membership, and wait for a vote from a replica that is gone.
func TestALoneReplicaIsDroppedOnlyOnceItsHeirHasSavedTheMove(t *testing.T) {
	s := newShardScene(t, 1, shape{replicas: 1}, "m")
	s.write(put("x", "kept")).wait()
	s.command(s.newHost())
	heir := s.replicas[1]
	led := func() *engine.Engine {
		for shard := range uint16(2) {
			if r := s.leaderOf(shard); r != nil && r.replica == heir {
				return r.engineOf(shard)
			}
		}
		return nil
	}
	s.await("the new host to lead", func() bool { return led() != nil })
	heir.hang(metaJobs)
	s.await("the old replica's removal", func() bool { return led().Members().Voters() == 1 })
	s.run(5 * s.timeout)
	for _, r := range s.machines() {
		r.powerCut()
		r.start()
	}
	s.expect("x", "kept")
	s.end()
}

func TestAHomeThatHasBeenAskedRefusesALateDecision(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	s.write(increment("a", 0), increment("x", 0)).wait()
	s.settle()
	home := s.leading(1)
	if home == s.leading(0) {
		t.Fatal("the leaders should have been spread")
	}
	idle := s.net.cut(from(home.id), func(d *datagram) bool { return d.from.queue == clientQueue })
	late := s.net.hold(afterWrites(s.port.node, 2))
	k := s.write(increment("a", -5), increment("x", 5))
	s.await("both to prepare", func() bool { return s.unsettled(0) == 1 && s.unsettled(1) == 1 })
	s.await("the participant to abort", func() bool { return s.unsettled(0) == 0 })
	if s.unsettled(1) != 1 {
		t.Fatal("the home should still be prepared")
	}
	late.lift()
	s.net.deliver(late.kept...)
	k.wait()
	idle.lift()
	s.expect("a", "-5")
	s.expect("x", "5")
	s.end()
}

// A transaction that is prepared when the range would be yielded must finish first.
func TestASplitWaitsForWhatIsPrepared(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	s.write(increment("h", 0), increment("x", 0)).wait()
	s.settle()
	slow := s.net.hold(afterWrites(s.port.node, 3)) // it decides, but has yet to finish in shard 0
	s.write(increment("h", -5), increment("x", 5)).wait()
	s.command(splitAt("c"))
	s.run(2 * s.timeout)
	slow.lift()
	s.rest()
	s.expect("h", "-5")
	s.expect("x", "5")
	s.end()
}

// The host has lost nothing, so with it the child can outlive the loss of another.
func TestAHostThatIsFirstHeardAfterASplitVotesInTheChild(t *testing.T) {
	s := newShardScene(t, 1, shape{})
	late, lost := s.runs()[s.leading(0).id%3].replica, s.leading(0).replica
	late.kill()
	s.command(splitAt("m"))
	s.write(put("x", "1")).wait()
	s.await("the split to end", func() bool { return len(s.newest().Shards) == 2 && s.newest().Shards[1].Job.Kind == shardmap.Idle })
	lost.kill()
	late.start()
	s.expect("x", "1")
	s.end()
}

// A settler's client may never have asked about any shard but the one that its host leads.
func TestANewClientFindsAShardThatWasMergedAway(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	s.command(mergeAt("m"))
	s.rest()
	state, err := wire.ParseShardState(s.newClient(0).readAt(1, wire.Op{Code: wire.OpShard}).wait()[0].Data)
	if err != nil || !state.Retired {
		t.Fatalf("shard 1 is %+v, %v", state, err)
	}
	s.end()
}

// The value is older than the child's log, so no position in that log stands for it.
func TestAReplicaThatHasYetToCopyAChildServesNoCausalRead(t *testing.T) {
	s := newShardScene(t, 1, shape{})
	s.write(put("x", "1")).wait()
	s.command(splitAt("m"))
	s.rest()
	empty := s.runs()[s.leading(1).id%3].replica
	empty.kill()
	empty.host.folders[1].store, empty.transfer = memstore.New(), 10*s.timeout
	empty.mayForget.grant()
	empty.start()
	s.run(s.timeout)
	asked := s.net.record(inShard(1), to(empty.id), ofKind(wire.KindRead))
	if got := s.read(causalFrom(empty), get("x")).wait()[0]; string(got.Data) != "1" {
		s.failf("a causal read went back: x is %v", got.Outcome)
	}
	if len(asked.kept) == 0 {
		t.Fatal("the empty replica was not asked")
	}
	s.end()
}

// A snapshot that meets a lock holds off new transactions for a moment, by the time in the log's entries.
func TestALeaderWithASlowClockHoldsOffNoTransaction(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "m")
	s.write(increment("a", 0), increment("x", 0)).wait()
	s.settle()
	slow := s.net.hold(afterWrites(s.port.node, 2))
	k := s.write(increment("a", -1), increment("x", 1))
	s.await("the home to prepare", func() bool { return s.unsettled(1) == 1 })
	other := s.newClient(0)
	snapshot := other.write(wire.Op{Code: wire.OpSnapshot, Millis: 200})
	s.run(s.timeout / 2)
	if other.close(); snapshot.err == nil {
		t.Fatal("the snapshot should have been waiting")
	}
	for _, r := range s.machines() {
		r.kill()
		r.skew = -50 * time.Second
		r.start()
	}
	slow.lift()
	k.wait()
	s.write(increment("a", -1), increment("x", 1)).wait()
	s.end()
}

// The host that missed the split cannot clone a parent that has shed, and must not wait to.
func TestASplitEndsIfItsStewardIsLostJustAfterTheShed(t *testing.T) {
	s := newShardScene(t, 1, shape{}, "g")
	s.write(put("x", "1")).wait()
	steward, leader := s.leading(0), s.leading(1)
	absent := s.runs()[slices.IndexFunc(s.runs(), func(r *hostRun) bool { return r != steward && r != leader })].replica
	absent.kill()
	s.command(splitAt("m"))
	s.leading(2)
	s.net.cut(inShard(0), ofKind(wire.KindWrite), from(steward.id), func(*datagram) bool { return s.newest().Shard(2).Generation > 0 })
	s.await("the shed", func() bool { return leader.engineOf(1).Applier().Shard().Handoff == nil })
	s.must(leader.engineOf(1).Flush()) // so that the absent host gets a checkpoint, and never sees the handoff
	steward.kill()
	absent.start()
	s.expect("x", "1")
	s.end()
}

// A request to move can be late, and arrive once the child has been given its parent's hosts.
func TestASplitNamesANewChildIfItsParentHasMoved(t *testing.T) {
	s := newShardScene(t, 1, shape{replicas: 1}, "m")
	s.write(put("x", "1")).wait()
	s.command(s.newHost())
	s.rest()
	parent := s.leading(1)
	e, other := parent.engineOf(1), s.runs()[2-parent.id]
	add := s.newest().Host(other.id).As(e.Members().Highest + 1)
	add.Replaces = e.Members().List[0].ID
	slow := s.net.cut(inShard(1), func(d *datagram) bool { return d.from.queue == clientQueue })
	s.command(splitAt("t"))
	s.await("a child", func() bool { return s.newest().Shard(2) != nil })
	s.must(e.ChangeMembers(engine.Change{Add: &add, Done: func(_ uint32, err error) { s.must(err) }}))
	s.await("the move to end", func() bool { return s.newest().Shard(1).Members.List[0].ID == add.ID })
	slow.lift()
	s.rest()
	if s.newest().Shard(2) != nil || s.newest().Shard(3) == nil {
		s.failf("the child that could not be born should have given way to another")
	}
	s.expect("x", "1")
	s.end()
}

// The host that has left answers from its last map, which has a shard that the client knows to be merged away.
func TestAClientThatKnowsOnlyAHostThatHasLeftFindsTheOthers(t *testing.T) {
	s := newShardScene(t, 1, shape{replicas: 1}, "m")
	s.write(put("x", "1")).wait()
	s.command(s.newHost())
	s.command(removeHost(s.replica(1)))
	s.eventually("the host to leave", func() bool { return s.newest().Host(1) == nil })
	s.expect("x", "1")
	s.command(mergeAt("m"))
	s.rest()
	s.expect("x", "1")
	s.end()
}
