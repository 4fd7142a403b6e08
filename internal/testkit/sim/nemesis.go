package sim

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/state"
)

// randomShape keeps every budget small, so that rings wrap, files are recycled,
// followers need checkpoints and sessions are evicted within one short run.
func randomShape(seed uint64) shape {
	r := newRand(seed, 2)
	s := shape{
		replicas: pick(r, 1, 3, 3, 3, 3, 3, 5), logs: pick(r, 1, 2, 2, 3, 4), mode: pick(r, pmem, disk, memory),
		slots: pick(r, 4, 16, 64), timeout: pick(r, 100*ms, 200*ms), slowJobs: pick(r, 0, 2*ms, 20*ms), maxSkew: pick(r, 0, 100*ms, time.Minute),
		fileBytes: pick[int64](r, 32<<10, 64<<10, 128<<10), flashBytes: pick[int64](r, 128<<10, 256<<10, 1<<20),
		limits: apply.Limits{
			BatchBytes: pick(r, 0, 1<<10),
			State:      state.Limits{Sessions: pick(r, 0, 0, 2), PieceBytes: pick(r, 0, 4<<10), SessionResultBytes: pick(r, 0, 64)},
		},
	}
	s.lanes, s.replayEntries = 1+r.IntN(s.logs), pick[uint64](r, 0, 0, 64)
	s.limits.State.SweepKeys = pick(r, 0, 1, 4)
	return s
}

// simulate runs one seed: a random cluster and workload under random faults.
func simulate(t *testing.T, seed uint64) *world {
	w := newWorld(t, seed, randomShape(seed).withRoles(seed))
	watchers := w.turnOnFeed(seed)
	load := w.startWorkload(3, pick(w.rand, w.timeout/10, w.timeout*3/10, w.timeout*6/10))
	watchers.join(load)
	n := &nemesis{world: w}
	if w.oneIn(2) {
		n.redeliverOnRestart()
	}
	n.switchFanOut()
	// A run has only some kinds of fault, so that rare mixtures get their turn.
	var faults []func()
	for len(faults) < 2 {
		for _, fault := range []func(){
			n.partition, n.disturb, n.holdBack, n.stallElections, n.flood, n.pause, n.crash, n.cutPower, n.blackout, n.restart, n.transfer,
			n.failWrite, n.hang, n.fill, n.loseFiles, n.flip, n.rollBack, n.changeMembers, n.flush, n.throttle,
		} {
			if w.oneIn(3) {
				faults = append(faults, fault)
			}
		}
	}
	w.run(w.between(0, 3*w.timeout))
	for range 14 {
		if w.mixed && w.oneIn(3) {
			pick(w.rand, n.recast, n.recast, n.recast, n.changeMembers, n.preferLeader)()
		}
		pick(w.rand, faults...)()
		w.run(w.between(0, pick(w.rand, w.timeout/10, w.timeout, 3*w.timeout)))
	}
	n.over = true
	load.finish()
	return w
}

// nemesis injects faults, within what the design promises to survive:
//
//   - Any number of replicas may crash, pause, hang, fill up or be cut off, and in pmem and disk mode
//     lose power.
//   - Fewer than half of the voters at a time are lossy. A replica is lossy from when it loses files,
//     or power in memory mode, until it has caught up; and while it holds flipped bits.
//   - Files are rolled back only on a follower of a healthy cluster.
type nemesis struct {
	*world
	lossy         []*replica
	changes       int
	flooded, over bool
	// rollingBack is a replica that was rolled back. It gets no late datagram, because it cannot know of
	// its loss until a peer tells it, and the design promises nothing before that.
	rollingBack uint16
}

// victim picks the leader one time in three, and otherwise any member.
func (n *nemesis) victim() *replica {
	if leader := n.server(); leader != nil && n.oneIn(3) {
		return leader
	}
	return pick(n.rand, n.current()...)
}

// faultDuration picks how long a fault lasts.
func (n *nemesis) faultDuration() time.Duration {
	return n.between(0, pick(n.rand, n.timeout/2, 3*n.timeout, 8*n.timeout))
}

func (n *nemesis) impose(what string, r rule) {
	d := n.faultDuration()
	n.note("for %v: %s", d, what)
	n.after(d, n.net.add(r).lift)
}

func (n *nemesis) partition() {
	a, b, log := n.victim().id, n.victim().id, n.rand.IntN(n.logs)
	n.note("a is %d, b is %d, the log is %d", a, b, log)
	side := func(node uint16) bool { return node == a || node == b }
	cuts := []struct {
		what  string
		match filter
	}{
		{"a is cut off", touching(a)},
		{"a is cut off from the replicas", all(touching(a), amongReplicas)},
		{"a is deaf", to(a)},
		{"a is mute", from(a)},
		{"a cannot reach b", all(from(a), to(b))},
		{"a and b are cut off", func(d *datagram) bool { return amongReplicas(d) && side(d.from.node) != side(d.to.node) }},
		{"a's port of the log is cut off", all(touching(a), onLog(log), amongReplicas)},
		{"a's port of the log is deaf", all(to(a), onLog(log))},
		{"no client hears anything", func(d *datagram) bool { return d.to.node >= firstClient }},
	}
	cut := pick(n.rand, cuts...)
	n.impose(cut.what, rule{match: cut.match, loss: 1})
}

func (n *nemesis) disturb() {
	r := rule{
		match: pick(n.rand, everything, everything, touching(n.victim().id), onLog(n.rand.IntN(n.logs))),
		loss:  pick(n.rand, 0, 0.02, 0.1, 0.4), copies: pick(n.rand, 0, 0.2), delay: pick(n.rand, 0, ms, n.timeout/4, 2*n.timeout),
	}
	n.impose("loss, duplication and delay", r)
}

// flood offers more than the arenas hold, from clients that then vanish.
func (n *nemesis) flood() {
	if n.flooded {
		return
	}
	n.flooded = true
	n.note("a flood of writes begins")
	value := strings.Repeat("f", 600)
	for range 6 {
		c := n.newClient(0)
		for range 40 {
			log := n.rand.IntN(n.logs)
			c.write(put(n.keyOn(log, "flood"), value), put(n.keyOn(log+n.rand.IntN(2), "flood"), value))
		}
		n.after(n.faultDuration(), c.close)
	}
}

func (n *nemesis) pause() {
	r := n.victim()
	if !r.up() || n.oneIn(2) {
		r.pause(n.faultDuration())
		return
	}
	r.note("one lane is paused")
	pick(n.rand, r.process.ports...).pausedUntil = n.now + n.faultDuration()
}

// crashAndRestart ends a process now or in the middle of its work, and restarts it later.
// Now and then the next process dies too, in recovery.
func (n *nemesis) crashAndRestart(r *replica, power bool, then func()) {
	p := r.process
	if p == nil {
		return
	}
	onCrash := func() {
		if r.kill(); power && (n.mode != memory || n.admitLoss(r)) {
			r.powerCut()
		}
		then()
		n.after(n.faultDuration(), func() {
			if r.start(); !n.over && n.oneIn(3) {
				n.crashAndRestart(r, power, func() {})
			}
		})
	}
	switch n.rand.IntN(4) {
	case 0:
		onCrash()
	case 1:
		p.crashAtWrite(1+n.rand.IntN(8), onCrash)
	default:
		p.crashAtStep(1+n.rand.IntN(pick(n.rand, 8, 60, 300)), onCrash)
	}
}

func (n *nemesis) crash()    { n.crashAndRestart(n.victim(), false, func() {}) }
func (n *nemesis) cutPower() { n.crashAndRestart(n.victim(), true, func() {}) }

// blackout takes every replica down at one instant; in memory mode, with its power on.
func (n *nemesis) blackout() {
	n.crashAndRestart(n.victim(), true, func() {
		for _, r := range n.replicas {
			if r.kill(); n.mode != memory {
				r.powerCut()
			}
			n.after(n.between(0, n.timeout), r.start)
		}
	})
}

func (n *nemesis) restart() {
	r := n.victim()
	r.stop()
	n.after(2*n.timeout+n.faultDuration(), r.start)
}

func (n *nemesis) transfer() {
	if leader := n.server(); leader != nil {
		successor := pick(n.rand, 0, n.victim().id)
		leader.note("hands over to %d", successor)
		leader.engine().Handover(successor)
	}
}

// flush is what `eyewall flush` and `eyewall scrub` do.
func (n *nemesis) flush() {
	r := n.victim()
	if !r.up() {
		return
	}
	e, scrub := r.engine(), n.oneIn(2)
	r.note("flushes, or scrubs: %v", scrub)
	r.process.Go(func() {
		var err error
		if scrub {
			_, _, err = e.Scrub(func(int) error { return nil })
		} else {
			err = e.Flush()
		}
		if r.process.step(); err != nil && !r.mayFail.holds() && !r.mayBeDamaged.holds() {
			n.failf("replica %d: %v", r.id, err)
		}
	})
}

func (n *nemesis) failWrite() {
	r := n.victim()
	r.note("a write will fail")
	if r.mayFail.grant(); n.oneIn(4) {
		r.failStore = true
	} else {
		r.disk.FailAfter(1 + n.rand.IntN(10))
	}
}

func (n *nemesis) hang() {
	r := n.victim()
	r.hang(pick(n.rand, drainJobs, storeJobs, allJobs))
	n.after(2*n.faultDuration(), func() { r.hung = nil })
}

func (n *nemesis) fill() {
	r := n.victim()
	r.note("its disk is full")
	r.mayFail.grant()
	r.disk.SetCapacity(max(r.disk.Used(), 1))
	n.after(2*n.faultDuration(), func() { r.disk.SetCapacity(0) })
}

// admitLoss reports whether a replica may lose or damage what it has stored while a majority stays
// sound. If so, it counts the replica as lossy.
func (n *nemesis) admitLoss(r *replica) bool {
	if n.healthy() {
		n.lossy = slices.DeleteFunc(n.lossy, func(r *replica) bool { return !r.mayBeDamaged.holds() })
	}
	if slices.Contains(n.lossy, r) {
		return true
	}
	voters := n.members.Voters()
	if n.changes > 0 {
		voters = min(voters, n.shape.replicas, 3)
	}
	if n.fleet != nil {
		voters = min(n.fleet.voters, 3)
	}
	if len(n.lossy) >= (voters-1)/2 {
		return false
	}
	n.lossy = append(n.lossy, r)
	return true
}

func (n *nemesis) loseFiles() {
	r := n.victim()
	if !n.admitLoss(r) {
		return
	}
	r.kill()
	files := r.disk.Paths(folder)
	switch kind := n.rand.IntN(7); {
	case kind == 0:
		r.wipe()
	case kind == 1:
		r.loseNVM()
	case kind == 2:
		r.loseStore()
	case kind < 5 && len(files) > 0:
		r.lose(pick(n.rand, files...))
	default:
		r.lose(pick(n.rand, metaDir, flashlogDir))
	}
	n.after(n.faultDuration(), r.start)
}

func (n *nemesis) flip() {
	r := n.victim()
	if !n.admitLoss(r) {
		return
	}
	r.mayForget.grant()
	stopped := n.oneIn(2)
	if stopped {
		r.kill()
		n.after(n.faultDuration(), r.start)
	}
	for range pick(n.rand, 1, 3, 20) {
		if stopped && r.nvm != nil && n.oneIn(2) {
			r.note("bit %d of its NVM flips", r.nvm.FlipRandom())
			r.flippedNVM()
		} else if path, bit := r.disk.FlipRandom(pick(n.rand, metaDir, flashlogDir, flashlogDir, flashlogDir)); path != "" {
			r.flipped(path, bit)
		}
	}
}

// staysHealthy heals the cluster, and reports whether it then stays healthy under one leader for a while.
func (n *nemesis) staysHealthy(d time.Duration) bool {
	n.heal()
	if !n.healthy() {
		return false
	}
	leader := n.server()
	n.run(d)
	n.heal()
	return n.healthy() && n.server() == leader
}

// rollBack puts an older copy of a follower's files back. Only a leader that remembers what the
// follower acknowledged can expose that, so the cluster is kept healthy meanwhile.
func (n *nemesis) rollBack() {
	r := pick(n.rand, n.current()...)
	if n.heal(); r.serving() || !n.healthy() {
		return
	}
	before := r.image()
	if !n.staysHealthy(n.between(0, 3*n.timeout)) || r.serving() || !n.admitLoss(r) {
		return
	}
	r.kill()
	r.rollBack(before, pick(n.rand, folder, folder, metaDir, flashlogDir))
	n.rollingBack = r.id
	r.start()
	n.run(n.timeout)
	n.eventually("a replica that was rolled back to rejoin", n.healthy)
	n.rollingBack = 0
}

func (n *nemesis) changeMembers() {
	leader := n.server()
	if leader == nil || n.changes >= 3 || len(n.lossy) > 1 {
		return
	}
	members := leader.engine().Members()
	if members.Changing() || members.Version < n.proposed {
		return
	}
	n.changes++
	voters, id := members.Voters(), pick(n.rand, members.List...).ID
	switch kind := n.rand.IntN(3); {
	case kind == 0 && voters > 3:
		n.change(leader, engine.Change{Remove: id})
	case kind == 1 || voters < 3:
		n.after(n.faultDuration(), n.joinAs(n.anyRole(), leader, 0).start)
	default:
		n.after(n.faultDuration(), n.joinAs(n.anyRole(), leader, id).start)
	}
}
