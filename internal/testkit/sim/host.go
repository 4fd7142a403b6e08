package sim

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/shard/follow"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

// shardHost is what a machine of a sharded world keeps across its processes. Each change to it is
// atomic and durable, as a rename is.
type shardHost struct {
	*replica
	// founder says that its configuration file names it as a member of shard 0.
	founder bool
	folders map[uint16]*shardFolder
	// incarnation and made are its ledger.
	incarnation uint64
	made        map[uint16]uint16
	shardMap    *shardmap.Map
	// gone says that it never starts again.
	gone bool

	run *hostRun // nil while it is down
}

// shardFolder is a host's replica of a shard.
type shardFolder struct {
	shard, member uint16
	seeds         wire.Members
	store         *memstore.Store
	// bornLost says that it was made as a replica that has lost state, and campaign as its shard's first leader.
	bornLost, campaign bool
}

func newShardHost(r *replica) *shardHost {
	h := &shardHost{replica: r, founder: r.seeds.Version != 0}
	if h.forgetAll(); h.founder {
		r.world.must(engine.Format(h.configOf(h.folders[0])))
	}
	return h
}

// forgetAll leaves it with only what its configuration says.
func (h *shardHost) forgetAll() {
	h.folders = map[uint16]*shardFolder{}
	if h.forgetLedger(); h.founder {
		h.folders[0] = &shardFolder{member: h.id, seeds: h.seeds, store: h.world.newStore(h.seeds, h.id, h.world.logs)}
	}
}

func (h *shardHost) forgetLedger() {
	h.incarnation, h.made, h.shardMap = h.world.rand.Uint64()|1, map[uint16]uint16{}, nil
}

// held returns its folders, by shard.
func (h *shardHost) held() []*shardFolder {
	return slices.SortedFunc(maps.Values(h.folders), func(a, b *shardFolder) int { return cmp.Compare(a.shard, b.shard) })
}

func (h *shardHost) configOf(f *shardFolder) engine.Config {
	cfg := h.config()
	cfg.Shard, cfg.Host, cfg.Self, cfg.Members, cfg.Queues = f.shard, h.id, f.member, f.seeds, cfg.Logs
	cfg.HostDir, cfg.Dir, cfg.Logger = folder, engine.ShardDir(folder, f.shard), cfg.Logger.With("shard", f.shard)
	if f.shard != 0 {
		cfg.Logs = 1
	}
	return cfg
}

func (h *shardHost) crashStores() {
	for _, f := range h.held() {
		f.store = h.world.crashed(f.store)
	}
}

// wipeShard removes a shard's files. Shard 0's folder is the host's, and has the others'.
func (h *shardHost) wipeShard(shard uint16) {
	dir := engine.ShardDir(folder, shard)
	h.disk.Wipe(dir + "/meta")
	h.disk.Wipe(dir + "/flashlog")
}

// hostRun does with events what a host in internal/server/replica does with goroutines.
type hostRun struct {
	*process
	control
	tenants map[uint16]*tenant
	// booted says that the hardware is open, and following that a job to follow the map is due.
	booted, following bool
}

func (h *shardHost) begin(p *process) {
	h.run = &hostRun{process: p, tenants: map[uint16]*tenant{}}
	p.later(0, h.run.boot)
}

func (h *shardHost) ended() {
	h.run.stopControl()
	h.run = nil
}

// boot opens the shards in any order, and some of them only after packets have reused the arena.
func (r *hostRun) boot() {
	h, w := r.host, r.world
	if r.stopping {
		r.stopped()
		return
	}
	for _, f := range h.held() {
		h.made[f.shard] = max(h.made[f.shard], f.member)
		if r.tenants[f.shard] == nil {
			t := r.newTenant(f)
			if w.oneIn(2) {
				t.open()
			} else {
				r.later(w.between(0, w.timeout/2), t.open)
			}
		}
	}
	err := r.hardware.Open(h.configOf(&shardFolder{}))
	if r.step(); err != nil {
		r.excuse(err)
		r.later(w.timeout/2, r.boot)
		return
	}
	w.reach(ringKept, slices.ContainsFunc(r.disk.Paths(folder), func(path string) bool { return strings.Contains(path, "/rings-") }))
	if r.booted = true; h.shardMap != nil {
		r.hardware.Follow(h.shardMap)
	}
	r.startLanes()
	r.startControl()
	r.watch()
}

// excuse requires a fault that explains an error.
func (r *hostRun) excuse(err error) {
	if r.note("%v", err); !r.mayFail.holds() {
		r.world.failf("host %d fails for no reason: %v", r.id, err)
	}
}

// all returns its tenants, by shard.
func (r *hostRun) all() []*tenant {
	return slices.SortedFunc(maps.Values(r.tenants), func(a, b *tenant) int { return cmp.Compare(a.folder.shard, b.folder.shard) })
}

func (r *hostRun) watch() {
	tenants := r.all()
	if r.stopping && !slices.ContainsFunc(tenants, func(t *tenant) bool { return t.state != closed }) {
		if free, total := r.hardware.Arena().Usage(); free != total && r.world.ending {
			r.world.failf("host %d has leaked %d buffers", r.id, total-free)
		}
		r.stopped()
		return
	}
	troubled, damaged := len(r.hung) > 0, false
	for _, t := range tenants {
		damaged = t.watch() || damaged
		troubled = troubled || t.state != running && !t.removed
	}
	troubled = troubled || slices.ContainsFunc(r.ports, func(p *port) bool { return p.pausedUntil > r.world.now })
	r.mayFail.age(troubled || r.failStore || r.disk.Faulty())
	r.mayBeDamaged.age(r.mayBeDamaged.holds() && (troubled || damaged || r.nvmFlipped || r.holdsFlips()))
	r.mayForget.age(r.mayForget.holds() && (troubled || r.mayBeDamaged.holds() || r.mayFail.holds() || !r.world.healthy()))
	r.followSoon()
	r.later(r.world.timeout/4, r.watch)
}

// takeMap stores a map that the steward has pushed.
func (r *hostRun) takeMap(encoded []byte) {
	m, err := shardmap.Decode(encoded)
	r.world.must(err)
	if h := r.host; h.shardMap == nil || m.Version > h.shardMap.Version {
		r.step()
		h.shardMap = m
		r.hardware.Follow(m)
		r.followSoon()
	}
}

func (r *hostRun) report() *shardmap.Report {
	h := r.host
	report := &shardmap.Report{Host: h.id, Incarnation: h.incarnation, Cloning: follow.Cloning(r.actions())}
	if h.shardMap != nil {
		report.MapVersion = h.shardMap.Version
	}
	for _, f := range h.held() {
		replica := shardmap.Replica{Shard: f.shard, Member: f.member}
		if e := r.engineOf(f.shard); e != nil {
			replica.Leading = e.Leading()
		}
		report.Replicas = append(report.Replicas, replica)
	}
	return report
}

// engineOf returns a shard's engine if it runs, or nil.
func (r *hostRun) engineOf(shard uint16) *engine.Engine {
	if r == nil || r.tenants[shard] == nil || r.tenants[shard].state != running {
		return nil
	}
	return r.tenants[shard].engine
}

func (r *hostRun) decide() []follow.Action {
	if r.stopping {
		return nil
	}
	return r.actions()
}

func (r *hostRun) actions() []follow.Action {
	h := r.host
	if h.shardMap == nil {
		return nil
	}
	self := follow.Host{ID: h.id, Incarnation: h.incarnation, Made: h.made}
	for _, f := range h.held() {
		self.Held = append(self.Held, follow.Held{Shard: f.shard, Member: f.member})
	}
	return follow.Decide(h.shardMap, self)
}

func (r *hostRun) followSoon() {
	if !r.following && len(r.decide()) > 0 {
		r.following = true
		r.Go(r.follow)
	}
}

// follow makes and drops replicas as the map says. What cannot be done yet waits for the next watch.
func (r *hostRun) follow() {
	r.following = false
	for _, a := range r.decide() {
		switch {
		case a.Verb == follow.Drop:
			r.tenants[a.Shard].drop()
		case r.tenants[a.Shard] == nil:
			r.make(a)
		}
	}
}

func (r *hostRun) make(a follow.Action) {
	h, w := r.host, r.world
	f := &shardFolder{shard: a.Shard, member: a.Member, seeds: a.Members, bornLost: a.Verb == follow.Rejoin}
	f.store = w.newStore(a.Members, a.Member, h.configOf(f).Logs)
	if a.Verb != follow.Clone {
		f.seeds.Version = 0
	} else if !r.clone(f, a.Parent) {
		return
	}
	r.note("shard %d, member %d: %v", a.Shard, a.Member, a.Verb)
	w.fleet.step()
	h.wipeShard(a.Shard)
	if cfg := h.configOf(f); !f.bornLost {
		cfg.Seeded = a.Verb == follow.Clone
		err := engine.Format(cfg)
		if r.step(); err != nil {
			r.excuse(err)
			return
		}
	}
	h.folders[a.Shard] = f
	r.step()
	h.made[a.Shard] = a.Member
	r.step()
	w.reach(childCloned, a.Verb == follow.Clone)
	w.reach(childCopied, a.Verb == follow.Join && a.Members.Version == 1)
	w.reach(shardMoved, a.Verb == follow.Join && a.Members.Version > 1)
	r.newTenant(f).open()
}

// clone gives a folder the store of a split's child, if the parent here has yielded.
func (r *hostRun) clone(f *shardFolder, parent uint16) bool {
	e := r.engineOf(parent)
	if e == nil || e.Applier().Shard().Handoff == nil {
		return false
	}
	f.store, f.campaign = r.tenants[parent].checkpoint(), e.Serving()
	if f.store == nil {
		return false
	}
	err := state.Inherit(f.store, f.shard)
	if !errors.Is(err, state.ErrNoHandoff) {
		r.world.must(err)
	}
	return err == nil
}
