package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// roleFleet has a key on each side of "m".
func roleFleet(t *testing.T, sh shape) (*fleet, *client) {
	sh.sharded = true
	w := newWorld(t, 1, sh)
	w.settle()
	c := w.newClient(0)
	c.write(put("a", "left"), put("z", "right")).wait()
	return w.fleet, c
}

func (f *fleet) addHostAs(role wire.MemberRole) {
	c := f.newHost()
	c.Host.Role = role
	f.command(c)
}

func (f *fleet) setRole(id uint16, role wire.MemberRole) {
	h := shardmap.HostOf(memberAt(id))
	h.Role = role
	f.command(steward.Command{Verb: steward.SetRole, Host: h})
}

// expectRoles requires each shard to come to rest with so many voters, witnesses and readers, each in its host's role.
func (f *fleet) expectRoles(voters, witnesses, readers int) {
	f.t.Helper()
	f.rest()
	m := f.newest()
	for _, s := range m.Shards {
		if ms := s.Members; ms.Count(wire.Voter) != voters || ms.Count(wire.Witness) != witnesses || ms.Count(wire.Reader) != readers {
			f.failf("shard %d has %s", s.ID, describeMembers(ms))
		}
		for _, member := range s.Members.List {
			if member.Role != m.Host(member.HostID()).Role {
				f.failf("shard %d has a %v on host %d", s.ID, member.Role, member.HostID())
			}
		}
	}
}

// A witness cannot join beside a store that is away, and that store cannot go before it has joined.
func TestAFirstWitnessReplacesALostStore(t *testing.T) {
	f, c := roleFleet(t, shape{})
	f.command(splitAt("m"))
	f.rest()
	f.set("replace-after", "1s")
	f.lose(f.replica(f.leaderOf(0).id%3 + 1))
	f.run(2 * time.Second)
	f.set("witnesses", "1")
	f.addHostAs(wire.Witness)
	f.expectRoles(2, 1, 0)
	c.expect("a", "left")
	c.expect("z", "right")
	f.world.finish()
}

// It cannot become a second witness beside two stores, and the first cannot go before it has come.
func TestAReaderTakesTheRoleOfALostWitness(t *testing.T) {
	f, c := roleFleet(t, shape{witnesses: 1, readers: 1})
	f.set("replace-after", "1s")
	f.command(splitAt("m"))
	f.expectRoles(2, 1, 1)
	f.lose(f.replica(3))
	f.setRole(4, wire.Witness)
	f.eventually("the witness to be replaced", func() bool { return f.unrested() == "" })
	f.expectRoles(2, 1, 0)
	c.expect("z", "right")
	f.world.finish()
}

func TestAReaderLeavesAsAnotherComes(t *testing.T) {
	f, c := roleFleet(t, shape{readers: 1})
	f.command(splitAt("m"))
	f.expectRoles(3, 0, 1)
	deaf := f.net.cut(inShard(1)) // so that the steward meets both commands at once there
	f.command(removeHost(f.replica(4)))
	f.addHostAs(wire.Reader)
	deaf.lift()
	f.eventually("the old reader to leave", func() bool { return f.newest().Host(4) == nil })
	f.expectRoles(3, 0, 1)
	c.expect("z", "right")
	f.world.finish()
}

func TestShardsKeepToTheirHostsRoles(t *testing.T) {
	f, c := roleFleet(t, shape{})
	f.set("replace-after", "1s")
	f.command(splitAt("m"))
	f.set("witnesses", "1")
	f.expectRoles(3, 0, 0) // no host is a witness yet
	f.setRole(3, wire.Witness)
	f.expectRoles(2, 1, 0)
	f.addHostAs(wire.Reader)
	f.addHostAs(wire.Voter)
	f.command(splitAt("t"))
	f.command(splitAt("f"))
	f.expectRoles(2, 1, 1)

	f.lose(f.replica(3))
	f.eventually("stores to take the witness's place", func() bool { return f.unrested() == "" })
	f.expectRoles(3, 0, 1)
	f.setRole(4, wire.Witness)
	f.expectRoles(2, 1, 0)
	f.command(mergeAt("m"))
	f.rest()
	c.expect("a", "left")
	c.expect("z", "right")
	f.world.finish()
}

// With a witness, one clone is enough for the child to elect a leader. The parent's copy on the other host is then the only spare.
func TestASplitKeepsTheParentsCopyUntilEveryStoreHasCloned(t *testing.T) {
	f, c := roleFleet(t, shape{witnesses: 1})
	f.command(splitAt("b"))
	f.rest()
	a, b := f.leaderOf(0).replica, f.replica(1)
	if a == b {
		b = f.replica(2)
	}
	f.eventually("one host to lead both shards", func() bool {
		if other := f.leaderOf(1, a.host.run); other != nil {
			other.engineOf(1).Handover(0)
		}
		return f.leaderOf(1) == a.host.run
	})
	// b dies once it has said that it is ready, just before the yield.
	f.onStep = func() {
		if child := f.newest().Shard(2); child != nil && b.host.shardMap.Shard(2) != nil && len(child.Incarnations) == 3 {
			b.kill()
		}
	}
	f.command(splitAt("m"))
	f.eventually("the child to serve", func() bool { return f.leaderOf(2) != nil })
	f.onStep = nil
	c.write(put("y", "after the split")).wait()
	f.run(30 * f.timeout)
	if b.process != nil || b.host.folders[2] != nil {
		f.failf("b did not miss the split")
	}
	a.kill()
	b.start()
	if !f.within(100*f.timeout, func() bool { return f.leaderOf(2) != nil }) {
		f.failf("the child's data was on one host alone")
	}
	c.expect("z", "right")
	c.expect("y", "after the split")
	f.world.finish()
}

func TestThePreferredLeaderTakesEveryShardAndKeepsIt(t *testing.T) {
	f, _ := roleFleet(t, shape{})
	f.command(splitAt("m"))
	f.rest()
	f.command(splitAt("t"))
	f.rest()
	preferred := f.replica(2)
	leaders := func() (text string) {
		for _, s := range f.newest().Shards {
			if r := f.leaderOf(s.ID); r != nil {
				text += fmt.Sprint(r.id)
			}
		}
		return text
	}
	f.set("preferred-leader", "2")
	for range 2 {
		f.eventually("it to lead", func() bool { return leaders() == "222" })
		f.never(40*f.timeout, "a shard's leader changes", func() bool { return leaders() != "222" })
		preferred.kill()
		f.eventually("others to lead", func() bool { return len(leaders()) == 3 })
		preferred.start()
	}
	f.world.finish()
}

func TestThePreferredLeaderWaitsForItsStore(t *testing.T) {
	s := newScene(t, shape{})
	s.b.hang(storeJobs)
	s.write(increment("n", 1)).wait() // which b holds, and cannot execute
	s.must(s.a.engine().Set(wire.Setting{Name: "preferred-leader", Value: fmt.Sprint(s.b.id)}, func(error) {}))
	s.never(20*s.timeout, "it takes over", s.b.engine().LeadsAny)
	s.heal()
	s.await("it to take over", s.b.serving)
	s.finish()
}

func TestAShardWithAWitnessSplitsOnlyOnceItsLostStoreIsBackOrReplaced(t *testing.T) {
	for name, mend := range map[string]func(f *fleet){
		"back":     func(f *fleet) { f.replica(1).kill(); f.replica(2).start() },
		"replaced": func(f *fleet) { f.addHostAs(wire.Voter) },
	} {
		t.Run(name, func(t *testing.T) {
			f, c := roleFleet(t, shape{witnesses: 1})
			f.set("replace-after", "1s")
			f.command(splitAt("b"))
			f.rest()
			f.replica(2).kill()
			f.run(20 * f.timeout)
			f.command(splitAt("m"))
			f.never(30*f.timeout, "a child is born on one store", func() bool { return f.newest().Shard(2) != nil })
			mend(f)
			c.expect("z", "right")
			f.replica(1).start()
			f.eventually("the split", func() bool { return len(f.newest().InKeyOrder()) == 3 })
			f.world.finish()
		})
	}
}
