package sim

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

const (
	// maxHosts bounds a run's hosts, and so its cost.
	maxHosts        = 6
	workloadClients = 3
)

func randomFleetShape(seed uint64) shape {
	s, r := randomShape(seed), newRand(seed, 3)
	s.sharded, s.shardRings, s.replicas = true, pick(r, 1, 4), pick(r, 1, 3, 3, 3, 3, 3, 3, 3)
	return s.withRoles(seed)
}

// simulateFleet runs one seed in which shards split, merge and move under a random workload and faults.
func simulateFleet(t *testing.T, seed uint64) *world {
	w := newWorld(t, seed, randomFleetShape(seed))
	f, n := w.fleet, &nemesis{world: w}
	watchers := w.turnOnFeed(seed)
	load := w.startWorkload(workloadClients, pick(w.rand, w.timeout/5, w.timeout/2, w.timeout))
	watchers.join(load)
	f.set("replace-after", "1s")
	f.set("split-size", pick(w.rand, "off", "off", "off", "64KiB"))
	if !w.oneIn(3) {
		f.command(splitAt("account2"))
	} else {
		f.command(f.newHost()) // without a map, nothing would replace a lost host
	}
	for range w.rand.IntN(3) {
		f.command(splitAt(n.boundary(load)))
	}
	if w.oneIn(2) {
		n.redeliverOnRestart()
	}
	n.switchFanOut()
	var faults []func()
	abandon := func() { n.abandonTransfers(load.bank) }
	for len(faults) < 2 {
		for _, fault := range []func(){
			n.partition, n.disturb, n.holdBack, n.stallElections, n.flood, n.pause, n.crash, n.cutPower, n.blackout, n.restart, n.failWrite, n.hang, n.fill,
			n.cutShard, n.transferShard, n.flushShard, n.loseShardFiles, n.flipShard, n.loseHost, n.strandClient, abandon, abandon, n.throttle,
		} {
			if w.oneIn(3) {
				faults = append(faults, fault)
			}
		}
	}
	split := func() { n.operate(splitAt(n.boundary(load))) }
	for range 12 {
		if w.oneIn(2) {
			if w.oneIn(2) {
				n.ambush(pick(w.rand, faults...))
			}
			pick(w.rand, split, split, split, n.merge, n.merge, n.addHost, n.removeHost, n.setReplicas)()
			w.run(w.between(0, pick(w.rand, 2*ms, 20*ms, w.timeout)))
		}
		if w.mixed && w.oneIn(3) {
			pick(w.rand, n.recastHost, n.recastHost, n.setWitnesses, n.preferLeader)()
		}
		pick(w.rand, faults...)()
		w.run(w.between(0, pick(w.rand, w.timeout/10, w.timeout, 3*w.timeout)))
	}
	n.over = true
	w.heal()
	w.eventually("every shard to be whole again", func() bool {
		if f.lacksHost() {
			f.command(f.newHost())
			w.run(w.timeout)
		}
		f.removeLostReaders()
		return f.healthy()
	})
	if w.oneIn(2) && (watchers == nil || !watchers.lasting) {
		w.eventually("merged shards to be deleted", func() bool {
			return !slices.ContainsFunc(f.newest().Shards, func(s shardmap.Shard) bool { return s.Empty })
		})
	}
	load.finish()
	return w
}

// ambush saves a fault for one of the next steps of a job, which is over too soon to be hit by chance.
func (n *nemesis) ambush(fault func()) {
	left := n.rand.IntN(12)
	n.fleet.onStep = func() {
		if left--; left == -1 {
			n.after(n.between(0, 500*us), func() {
				if !n.over {
					fault()
				}
			})
		}
	}
}

// boundary picks a key that divides what some activity uses together.
func (n *nemesis) boundary(load *workload) string {
	if load.mortals != nil && n.oneIn(2) {
		return fmt.Sprintf("%s%d", load.mortals.group().prefix, n.rand.IntN(groupKeys))
	}
	if n.oneIn(2) {
		return fmt.Sprintf("%s%d", load.registers.group().prefix, 1+n.rand.IntN(groupKeys-1))
	}
	return pick(n.rand, "account1", "account2", "account3", "counter", "flood/1", "stream", "y")
}

// operate tries a command for a while, since the steward may be down or busy. It may also refuse it.
func (n *nemesis) operate(c steward.Command) {
	ended := false
	for try := range 8 {
		n.after(time.Duration(try)*n.timeout, func() {
			if !ended && !n.over {
				n.fleet.submit(c, func(err error) { ended = ended || err == nil || errors.Is(err, steward.ErrRefused) })
			}
		})
	}
}

func (n *nemesis) merge() {
	if owners := n.fleet.newest().InKeyOrder(); len(owners) > 1 {
		n.operate(mergeAt(string(pick(n.rand, owners[1:]...).From)))
	}
}

func (n *nemesis) addHost() {
	if len(n.replicas) < maxHosts {
		c := n.fleet.newHost()
		c.Host.Role = n.anyRole()
		n.operate(c)
	}
}

func (n *nemesis) removeHost() { n.operate(removeHost(pick(n.rand, n.current()...))) }

// setReplicas never goes below three, since the other faults count on a majority that outlives one loss.
func (n *nemesis) setReplicas() {
	if n.shape.replicas == 1 || len(n.current()) >= 5 {
		n.fleet.trySet("replicas", pick(n.rand, "3", "5"), func() {})
	}
}

func (n *nemesis) anyShard() uint16 { return pick(n.rand, n.fleet.newest().Shards...).ID }

func inShard(shard uint16) filter { return func(d *datagram) bool { return d.shard() == shard } }

// cutShard leaves the other shards alone, so that a job or a transaction finds only one of its parties silent.
func (n *nemesis) cutShard() {
	shard, host := n.anyShard(), n.victim().id
	n.note("the shard is %d, and the host %d", shard, host)
	n.impose("the shard loses datagrams", rule{match: all(inShard(shard), pick(n.rand, everything, touching(host), from(host), to(host))), loss: 1})
}

func (n *nemesis) transferShard() {
	shard := n.anyShard()
	if leader := n.fleet.leaderOf(shard); leader != nil {
		leader.note("hands over shard %d", shard)
		leader.engineOf(shard).Handover(0)
	}
}

func (n *nemesis) flushShard() {
	r, shard := n.victim().host.run, n.anyShard()
	if e := r.engineOf(shard); e != nil {
		r.tenants[shard].Go(func() {
			err := e.Flush()
			if r.step(); err != nil {
				r.excuse(err)
			}
		})
	}
}

func (n *nemesis) loseShardFiles() {
	r := n.victim()
	held := r.host.held()
	if len(held) == 0 || !n.admitLoss(r) {
		return
	}
	r.kill()
	r.mayForget.grant()
	switch f := pick(n.rand, held...); n.rand.IntN(6) {
	case 0:
		r.wipe()
		r.host.forgetAll()
	case 1:
		r.loseNVM()
	case 2:
		r.note("loses its ledger and its map")
		r.host.forgetLedger()
	case 3:
		r.note("loses shard %d's store", f.shard)
		f.store = memstore.New()
	case 4:
		r.note("loses shard %d", f.shard)
		if r.host.wipeShard(f.shard); f.shard != 0 {
			delete(r.host.folders, f.shard)
		}
	default:
		r.lose(engine.ShardDir(folder, f.shard) + pick(n.rand, "/meta", "/flashlog"))
	}
	n.after(n.faultDuration(), r.start)
}

func (n *nemesis) flipShard() {
	r := n.victim()
	if !n.admitLoss(r) {
		return
	}
	r.mayForget.grant()
	r.kill()
	n.after(n.faultDuration(), r.start)
	for range pick(n.rand, 1, 3, 20) {
		if r.nvm != nil && n.oneIn(2) {
			r.note("bit %d of its NVM flips", r.nvm.FlipRandom())
			r.flippedNVM()
		} else if path, bit := r.disk.FlipRandom(folder); path != "" {
			r.flipped(path, bit)
		}
	}
}

// loseHost counts as a loss until its replicas have been rebuilt elsewhere.
func (n *nemesis) loseHost() {
	if r := n.victim(); len(n.replicas) < maxHosts && !slices.Contains(n.lossy, r) && n.admitLoss(r) {
		n.fleet.lose(r)
		n.after(n.faultDuration(), n.addHost)
	}
}

// afterWrites picks all that a machine sends once it has sent n writes.
func afterWrites(node uint16, n int) filter {
	return func(d *datagram) bool {
		if d.from.node == node && d.kind() == wire.KindWrite {
			n--
		}
		return d.from.node == node && n < 0
	}
}

// strandClient holds up a client for longer than settlers wait, so that it goes on with transactions that they have ended.
func (n *nemesis) strandClient() {
	node := pick(n.rand, n.clients[:workloadClients]...).port.node
	n.note("client %d will be held up", node)
	held := n.net.hold(afterWrites(node, n.rand.IntN(8)))
	n.after(n.between(time.Second, 2500*ms), func() {
		held.lift()
		n.deliverLate(ms, held.kept)
	})
}

// abandonTransfers starts transfers from clients that die in the middle of them.
func (n *nemesis) abandonTransfers(b *bank) {
	for range 2 {
		c := n.newClient(0)
		n.note("client %d will die", c.port.node)
		dead := afterWrites(c.port.node, 1+n.rand.IntN(5))
		n.net.cut(func(d *datagram) bool {
			if !dead(d) {
				return false
			}
			n.after(0, c.close)
			return true
		})
		c.write(increment(b.accounts[0], -7), increment(pick(n.rand, b.accounts[2:]...), 7))
	}
}
