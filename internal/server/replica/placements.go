package replica

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/shard/follow"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/server/ledger"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// retryActionAfter is the pause before an action that failed is decided again.
const retryActionAfter = time.Second

// placements is how a host follows the map. Each action that follow.Decide asks for runs on a
// goroutine of its own, so that a slow drop never holds up a split.
type placements struct {
	ledger *ledger.Ledger
	// current is the newest map, or nil. storing is held to replace it.
	current atomic.Pointer[shardmap.Map]
	storing sync.Mutex
	// visited says that the steward has called since this was last cleared.
	visited atomic.Bool

	// deciding guards the rest.
	deciding sync.Mutex
	// running has the action that is under way for a shard. There is at most one.
	running map[uint16]*action
	// strays is the folders that the start found and the ledger does not list, by shard.
	strays map[uint16]follow.Held
	closed bool
}

type action struct {
	follow.Action
	cancel context.CancelFunc
	// prepared says that a clone waits only for its parent to yield.
	prepared atomic.Bool
}

// Map returns the newest map that the host has, or nil. It must not be modified.
func (h *Host) Map() *shardmap.Map { return h.placements.current.Load() }

// sharded reports whether the host is known to be part of a map.
func (h *Host) sharded() bool { return h.file.HostOnly || h.placements.current.Load() != nil }

// takeMap stores a map if it is the newest, and acts on it.
func (h *Host) takeMap(encoded []byte) error {
	m, err := shardmap.Decode(encoded)
	if err != nil {
		return err
	}
	p := &h.placements
	p.storing.Lock()
	defer p.storing.Unlock()
	old := p.current.Load()
	if old != nil && old.Version >= m.Version {
		return nil
	}
	if err := h.beginLedger(); err != nil {
		return err
	}
	if err := p.ledger.SaveMap(encoded); err != nil {
		return err
	}
	if old == nil {
		h.log.Info("the cluster has a map of shards, which this host follows from now on", "version", m.Version)
	}
	h.learnMap(m)
	p.current.Store(m)
	h.followMap()
	return nil
}

// followMap starts what the map asks for, and gives up the clones that it no longer does.
func (h *Host) followMap() {
	p := &h.placements
	p.deciding.Lock()
	defer p.deciding.Unlock()
	m := p.current.Load()
	if m == nil || p.closed {
		return
	}
	h.attendRing()
	self := h.following()
	actions := append(follow.Decide(m, self), p.straysToDrop(m, h.file.ID)...)
	wanted := map[uint16]follow.Verb{}
	for _, a := range actions {
		if wanted[a.Shard] = a.Verb; p.running[a.Shard] == nil {
			h.begin(a)
		}
	}
	for shard, a := range p.running {
		if a.Verb == follow.Clone && wanted[shard] != follow.Clone {
			a.cancel()
		}
	}
	if m.Host(h.file.ID) == nil && h.file.ID <= m.HighestHost && len(self.Held)+len(p.running) == 0 {
		h.stopFor(engine.ErrRemoved)
	}
}

// following describes the host. The caller holds deciding.
func (h *Host) following() follow.Host {
	self := follow.Host{ID: h.file.ID, Made: map[uint16]uint16{}}
	for _, r := range h.Replicas() {
		self.Held = append(self.Held, follow.Held{Shard: r.shard, Member: r.id})
	}
	for _, stray := range h.placements.strays {
		if !durable.Exists(filepath.Join(engine.ShardDir(h.cfg.Dir, stray.Shard), unbornName)) {
			self.Found = append(self.Found, stray)
		}
	}
	noted := h.placements.ledger.Contents()
	self.Incarnation = noted.Incarnation
	for shard, entry := range noted.Shards {
		self.Made[shard] = entry.Member
	}
	return self
}

// straysToDrop returns a Drop for each stray folder that the map shows to be of no use.
func (p *placements) straysToDrop(m *shardmap.Map, host uint16) (drops []follow.Action) {
	var strays follow.Host
	for _, stray := range p.strays {
		// One that has lost its meta/ may be the very replica that the map places here.
		if s := m.Shard(stray.Shard); s == nil || stray.Member != 0 || !placedOn(s, host) {
			strays.Held = append(strays.Held, stray)
		}
	}
	return follow.Decide(m, strays) // no member is on host 0, so there is nothing to make
}

func placedOn(s *shardmap.Shard, host uint16) bool {
	_, placed := s.Members.OnHost(host)
	return placed
}

// begin starts an action. The caller holds deciding.
func (h *Host) begin(a follow.Action) {
	p := &h.placements
	ctx, cancel := context.WithCancel(h.ctx)
	begun := &action{Action: a, cancel: cancel}
	p.running[a.Shard] = begun
	delete(p.strays, a.Shard)
	h.tasks.Go(func() {
		defer cancel()
		err := h.perform(ctx, a, func() { begun.prepared.Store(true) })
		if begun.prepared.Store(false); err != nil && ctx.Err() == nil {
			h.log.Error("cannot follow the map yet", "shard", a.Shard, "action", a.Verb, "error", err)
			wait.For(ctx, retryActionAfter)
		}
		p.deciding.Lock()
		delete(p.running, a.Shard)
		p.deciding.Unlock()
		if h.ctx.Err() == nil {
			h.followMap()
		}
	})
}

func (h *Host) perform(ctx context.Context, a follow.Action, prepared func()) error {
	switch {
	case a.Verb == follow.Drop:
		return h.drop(a.Shard)
	case h.cfg.Machine != nil:
		return errors.New("a host with a custom state machine cannot hold shards")
	case a.Verb == follow.Clone:
		return h.clone(ctx, a, prepared)
	case a.Verb == follow.Join, a.Verb == follow.Rejoin:
		return h.join(a)
	}
	return fmt.Errorf("unknown action %d", a.Verb)
}

// clones lists the children that the host is not ready to clone, being slow or having failed, and all that it is yet to.
func (h *Host) clones() (preparing, cloning []uint16) {
	p := &h.placements
	p.deciding.Lock()
	defer p.deciding.Unlock()
	m := p.current.Load()
	if m == nil || !slices.ContainsFunc(m.Shards, func(s shardmap.Shard) bool { return s.Job.Kind == shardmap.Forming }) {
		return nil, nil
	}
	for i := range m.Shards {
		s := &m.Shards[i]
		member, placed := s.Members.OnHost(h.file.ID)
		if a := p.running[s.ID]; s.Empty && s.Job.Kind == shardmap.Forming && placed && member.Stores() && (a == nil || !a.prepared.Load()) {
			preparing = append(preparing, s.ID)
		}
	}
	return preparing, follow.Cloning(follow.Decide(m, h.following()))
}

// close keeps any more actions from starting.
func (p *placements) close() {
	p.deciding.Lock()
	defer p.deciding.Unlock()
	p.closed = true
}
