package sim

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/core/witness"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

const (
	witnessLed     rarePath = "a witness is elected"
	witnessSkipped rarePath = "a witness skips what the leader has trimmed"
	storeGivenUp   rarePath = "a replica gives up its store"
	storeTakenOn   rarePath = "a witness gets a store"
	followerRead   rarePath = "a follower serves a linearizable read"
)

// withRoles gives some shapes witnesses or a reader. It draws from a stream of its own.
func (s shape) withRoles(seed uint64) shape {
	r := newRand(seed, 4)
	if s.mixed = r.IntN(5) < 2; s.mixed {
		s.witnesses, s.readers = min(pick(r, 0, 1, 1, 2), (s.replicas-1)/2), pick(r, 0, 0, 1)
	}
	return s
}

// firstMembers has the voters first, then the witnesses, then the readers.
func (s shape) firstMembers() wire.Members {
	members := wire.Members{Version: 1, Highest: uint16(s.replicas + s.readers)}
	for i := range int(members.Highest) {
		m := memberAt(uint16(i + 1))
		if i >= s.replicas {
			m = m.In(wire.Reader)
		} else if i >= s.replicas-s.witnesses {
			m = m.In(wire.Witness)
		}
		members.List = append(members.List, m)
	}
	return members
}

// newStore returns what a replica's folder is made with.
func (w *world) newStore(members wire.Members, id uint16, logs int) *memstore.Store {
	s := memstore.New()
	if m, _ := members.Find(id); m.Role == wire.Witness {
		w.must(witness.Create(s, logs))
	}
	return s
}

// newRecord returns what replaces the store of a closed engine that wanted a record, which may be that store after all.
func (p *process) newRecord(closed *engine.Engine, old *memstore.Store) *memstore.Store {
	record := memstore.New()
	err := closed.NewRecord(record)
	if p.step(); err != nil {
		p.note("cannot start again as a witness: %v", err)
		return old
	}
	p.note("starts again as a witness of shard %d", closed.Shard())
	p.world.reach(witnessSkipped, closed.IsWitness())
	p.world.reach(storeGivenUp, !closed.IsWitness())
	return record
}

// watchRole runs at each audit.
func (p *process) watchRole(e *engine.Engine) {
	if e.IsWitness() && e.Serving() {
		p.world.failf("witness %d serves", p.id)
	}
	p.world.reach(witnessLed, e.IsWitness() && e.LeadsAny())
}

// stores returns the members that keep a store.
func (w *world) stores() []*replica {
	return slices.DeleteFunc(w.current(), func(r *replica) bool {
		m, _ := w.members.Find(r.id)
		return !m.Stores()
	})
}

// inRole reports whether an engine has the store that its membership asks for, or has none if that is so.
func inRole(e *engine.Engine, id uint16) bool {
	m, _ := e.Members().Find(id)
	return e.IsWitness() != m.Stores()
}

// readAnywhere is a linearizable read of one key, which in a mixed world may go to any replica.
func (c *client) readAnywhere(op wire.Op) *call {
	options := linearizable
	if w := c.world; w.mixed && !w.oneIn(4) {
		options = linearizableAt(pick(w.rand, w.current()...))
	}
	return c.read(options, op)
}

func linearizableAt(r *replica) caller.ReadOptions { return caller.ReadOptions{Replica: r.id} }

func (n *nemesis) anyRole() wire.MemberRole {
	if !n.mixed {
		return wire.Voter
	}
	return pick(n.rand, wire.Voter, wire.Voter, wire.Witness, wire.Reader)
}

// recast never leaves fewer than three voters, since the other faults count on a majority that outlives one loss.
func (n *nemesis) recast() {
	leader := n.server()
	if !n.mixed || leader == nil || len(n.lossy) > 1 {
		return
	}
	members := leader.engine().Members()
	var allowed []wire.Recast
	for _, m := range members.List {
		for role := range wire.Reader + 1 {
			if next := members.With(m.In(role)); role != m.Role && next.CheckRoles() == nil && next.Voters() >= min(members.Voters(), 3) {
				allowed = append(allowed, wire.Recast{ID: m.ID, Role: role})
			}
		}
	}
	if len(allowed) > 0 && members.Version >= n.proposed {
		n.changes = max(n.changes, 1)
		n.change(leader, engine.Change{Recast: new(pick(n.rand, allowed...))})
	}
}

// removeLostReaders does what only an operator can, since nothing takes a reader's place.
func (f *fleet) removeLostReaders() {
	for _, h := range f.newest().Hosts {
		if r := f.replica(h.ID); r.host.gone && !h.Leaving && h.Role == wire.Reader {
			f.command(removeHost(r))
			f.run(f.timeout)
		}
	}
}

func (n *nemesis) recastHost() {
	if n.mixed {
		h := shardmap.HostOf(memberAt(pick(n.rand, n.current()...).id))
		h.Role = n.anyRole()
		n.operate(steward.Command{Verb: steward.SetRole, Host: h})
	}
}

func (n *nemesis) setWitnesses() {
	if n.mixed {
		n.fleet.trySet("witnesses", pick(n.rand, "0", "1", "1", "2"), func() {})
	}
}

// preferLeader may name a replica that cannot lead, which is then refused.
func (n *nemesis) preferLeader() {
	setting := wire.Setting{Name: "preferred-leader", Value: pick(n.rand, "none", "1", "2", "3")}
	var e *engine.Engine
	if n.fleet != nil {
		e = n.fleet.leaderOf(0).engineOf(0)
	} else if leader := n.server(); leader != nil {
		e = leader.engine()
	}
	if n.mixed && e != nil {
		n.note("the preferred leader is to be %s: %v", setting.Value, e.Set(setting, func(error) {}))
	}
}
