package sim

import (
	"errors"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func (w *world) replica(id uint16) *replica { return w.replicas[id-1] }

// current returns the members.
func (w *world) current() (members []*replica) {
	if w.fleet != nil {
		return w.fleet.machines()
	}
	for _, m := range w.members.List {
		members = append(members, w.replica(m.ID))
	}
	return members
}

// others returns the members, except the given ones.
func (w *world) others(but ...*replica) []*replica {
	return slices.DeleteFunc(w.current(), func(r *replica) bool { return slices.Contains(but, r) })
}

// server returns a replica that believes that it serves, or nil.
func (w *world) server(but ...*replica) *replica {
	for _, r := range w.replicas {
		if r.serving() && !slices.Contains(but, r) {
			return r
		}
	}
	return nil
}

// leader waits for a replica to serve.
func (w *world) leader(but ...*replica) *replica {
	w.t.Helper()
	w.await("a leader", func() bool { return w.server(but...) != nil })
	return w.server(but...)
}

// leadFrom moves leadership to a replica.
func (w *world) leadFrom(r *replica) {
	w.t.Helper()
	w.eventually("a handover", func() bool {
		if leader := w.server(r); leader != nil {
			leader.engine().Handover(r.id)
		}
		return r.serving() && w.server(r) == nil
	})
}

// join formats a replica and asks a leader, once, to add it.
func (w *world) join(leader *replica, replaces uint16) *replica {
	return w.joinAs(wire.Voter, leader, replaces)
}

func (w *world) joinAs(role wire.MemberRole, leader *replica, replaces uint16) *replica {
	m := memberAt(uint16(len(w.replicas) + 1))
	m.Learner, m.Role, m.Replaces = true, role, replaces
	seeds := leader.engine().Members().With(m)
	seeds.Version = 0
	r := w.newReplica(seeds)
	w.change(leader, engine.Change{Add: &m})
	return r
}

func (w *world) change(leader *replica, c engine.Change) {
	leader.note("is asked to add %v, remove %d or recast %v", c.Add, c.Remove, c.Recast)
	c.Done = func(version uint32, err error) {
		leader.note("proposes membership %d: %v", version, err)
		w.proposed = max(w.proposed, version)
	}
	if err := leader.engine().ChangeMembers(c); !errors.Is(err, engine.ErrNotNow) {
		w.must(err)
	}
}

// heal lifts every fault and starts every replica that has not been removed.
func (w *world) heal() {
	w.note("all faults are lifted")
	w.net.heal()
	for _, r := range w.replicas {
		if r.healDisk(); !errors.Is(r.exit, engine.ErrRemoved) {
			if r.start(); r.process != nil {
				r.process.restart = r.process.stopping
			}
		}
	}
}

// healthy reports whether one replica serves, and every member follows it and votes.
func (w *world) healthy() bool {
	if w.fleet != nil {
		return w.fleet.unhealthy() == ""
	}
	leader := w.server()
	if leader == nil || w.server(leader) != nil || w.members.Changing() || leader.engine().Members().Version != w.members.Version {
		return false
	}
	for _, r := range w.current() {
		if !r.follows(leader) {
			return false
		}
	}
	return len(leader.unready()) == 0
}

// unready returns the followers that a leader does not find ready, once for each such log.
func (r *replica) unready() (ids []uint16) {
	for _, log := range r.engine().Status().Logs {
		for _, f := range log.Followers {
			if !f.Ready {
				ids = append(ids, f.ID)
			}
		}
	}
	return ids
}

func (r *replica) follows(leader *replica) bool {
	if !r.up() || r.process.stopping || !r.engine().Settled() || r.engine().Members().Version != r.world.members.Version || !inRole(r.engine(), r.id) {
		return false
	}
	theirs := leader.engine().Status().Logs
	for i, log := range r.engine().Status().Logs {
		if log.Leader != leader.id || log.Term != theirs[i].Term || log.Rejoining || log.Wants != 0 || log.Damaged > 0 {
			return false
		}
	}
	return true
}

// quiet reports whether a healthy cluster has applied and drained all that it has logged.
func (w *world) quiet() bool {
	if w.fleet != nil {
		return w.fleet.unquiet() == ""
	}
	if !w.healthy() {
		return false
	}
	theirs := w.server().engine().Status().Logs
	for _, r := range w.current() {
		for i, log := range r.engine().Status().Logs {
			if log.Last != theirs[i].Last || log.Executed != log.Last || log.Undrained > 0 {
				return false
			}
		}
	}
	return true
}

// settle waits for a quiet cluster, and returns its leader and followers.
func (w *world) settle() (*replica, []*replica) {
	w.t.Helper()
	w.run(w.timeout / 10) // a status is up to a tick old
	w.eventually("every member to catch up and vote", w.quiet)
	return w.server(), w.others(w.server())
}

// finish ends every run: it heals the cluster, and requires equal replicas, a
// flashlog within its budget and a shutdown that returns every buffer.
func (w *world) finish() {
	w.t.Helper()
	w.heal()
	for _, c := range w.clients {
		c.close()
	}
	if w.fleet != nil {
		w.fleet.finish()
		return
	}
	w.settle()
	for _, r := range w.current() {
		w.eventually("the flashlog to shrink to its budget", func() bool {
			return r.up() && r.engine().Status().FlashlogBytes <= w.flashBytes+2*w.fileBytes
		})
	}
	// A leader may add an entry by itself at any time, for retention.
	for ; ; w.run(ms) {
		w.settle()
		var positions [][]wire.Position
		for _, r := range w.stores() {
			at, err := r.engine().Applier().Flush()
			w.must(err)
			positions = append(positions, at)
		}
		if len(slices.CompactFunc(positions, slices.Equal)) == 1 {
			break
		}
	}
	var want uint64
	for i, r := range w.stores() {
		if got := digest(w, r.store); i == 0 {
			want = got
		} else if got != want {
			w.failf("replicas differ: %d and %d have applied the same entries", w.stores()[0].id, r.id)
		}
	}
	w.ending = true
	for _, r := range w.current() {
		r.mayFail.revoke()
		r.process.stopping = true
	}
	for _, r := range w.current() {
		w.await("a clean shutdown", func() bool { return r.process == nil })
	}
}
