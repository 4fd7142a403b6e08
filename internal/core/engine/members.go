package engine

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// The membership changes one member at a time. Log 0 decides each step, every
// other log's leader follows it, and the next step waits until all have. Since
// the next step can be read from the membership itself, any leader finishes
// what another began.

var (
	// ErrNotNow means that a change may succeed later, or on the leader.
	ErrNotNow = errors.New("this replica is not serving, or another change is under way")
	// ErrRefused marks a change that is impossible or unsafe.
	ErrRefused = errors.New("change refused")
)

// Change is a request to add one replica, remove one, or give one another role.
type Change struct {
	// Add joins as a learner and votes once it has caught up; then the replica that it Replaces goes.
	Add    *wire.Member
	Remove uint16
	Recast *wire.Recast
	// From, unless it is 0, is the only version of the membership that may be changed.
	From uint32
	// Done is called once, on a lane, when the change has been proposed as a
	// version or refused. Members shows whether it then commits.
	Done func(version uint32, err error)
}

// memberChanges is what the leader keeps about changes of the membership.
type memberChanges struct {
	requested atomic.Pointer[Change]
	// learnerHeardAt is when a learner was last heard, or there was none to wait for.
	// Only log 0's lane uses it.
	learnerHeardAt time.Time
	barrier        barrier
}

// ChangeMembers asks the leader for a change.
func (e *Engine) ChangeMembers(c Change) error {
	if !e.changes.requested.CompareAndSwap(nil, &c) {
		return ErrNotNow
	}
	return nil
}

// Settled reports whether every log has the newest membership.
func (e *Engine) Settled() bool { return e.settled(e.Members().Version) }

func (g *group) proposeMembers(next wire.Members) bool {
	return g.proposeAs(g.log.ProposeMembers, &burst{}, next.AppendItem)
}

// followMembers proposes, on another log, the step that log 0 has committed.
func (g *group) followMembers() {
	if first := g.engine.groups[0]; first.version.Load() == g.log.Members().Version+1 && g.log.CanChange() {
		first.mu.Lock()
		next := first.members
		first.mu.Unlock()
		// A leader that is itself being removed leaves that to the next.
		if next.Version == g.log.Members().Version+1 && next.Votes(g.engine.cfg.Self) {
			g.proposeMembers(next)
		}
	}
}

// changeMembers proposes a requested change, or the next step of one that has begun. It runs each
// tick of log 0.
func (g *group) changeMembers() {
	e, members := g.engine, g.log.Members()
	change := e.changes.requested.Swap(nil)
	ready := e.Serving() && g.log.CanChange() && e.settled(members.Version)
	if change != nil {
		next, err := wire.Members{}, ErrNotNow
		if ready {
			next, err = g.validateChange(members, change)
		}
		if err == nil && next.Version != members.Version && !g.proposeMembers(next) {
			err = ErrNotNow
		}
		change.Done(next.Version, err)
		return
	}
	if !ready {
		e.changes.learnerHeardAt = g.now
	} else if next, due := g.nextStep(members); due {
		e.cfg.Logger.Info("changing the membership", "version", next.Version, "voters", next.Voters(), "members", len(next.List))
		g.proposeMembers(next)
	}
}

func refuse(format string, args ...any) (wire.Members, error) {
	return wire.Members{}, fmt.Errorf("%w: %s", ErrRefused, fmt.Sprintf(format, args...))
}

// validateChange returns the membership after a change. That is the current one if the change has
// already been made, so a request can be repeated.
func (g *group) validateChange(members wire.Members, c *Change) (wire.Members, error) {
	if c.From != 0 && c.From != members.Version {
		return refuse("the membership is at version %d, not %d", members.Version, c.From)
	}
	if c.Recast != nil {
		return g.validateRecast(members, *c.Recast)
	}
	if c.Add == nil {
		if _, member := members.Find(c.Remove); member {
			return g.validateRemoval(members, c.Remove)
		}
		if c.Remove == 0 || c.Remove > members.Highest {
			return refuse("there is no replica %d", c.Remove)
		}
		return members, nil
	}
	add := *c.Add
	add.Learner = true
	if m, member := members.Find(add.ID); member && m.Addr == add.Addr {
		return members, nil
	}
	if i := slices.IndexFunc(members.List, wire.Member.Joining); i >= 0 {
		return refuse("replica %d is still joining; wait for it or remove it", members.List[i].ID)
	}
	switch {
	case add.ID <= members.Highest:
		return refuse("id %d has been used; the next is %d", add.ID, members.Highest+1)
	case len(members.List) >= wire.MaxMembers:
		return refuse("a cluster has at most %d members", wire.MaxMembers)
	case add.Replaces != 0 && !members.Votes(add.Replaces):
		return refuse("there is no voter %d to replace", add.Replaces)
	}
	return g.validateRoles(members.With(add), add)
}

// validateRemoval refuses a removal that would leave no working quorum. A leader does not remove
// itself: it hands over, and the next leader does.
func (g *group) validateRemoval(members wire.Members, id uint16) (wire.Members, error) {
	next, up := members.Without(id), 0
	for _, m := range next.List {
		if !m.Learner && g.engine.keepsUp(m.ID) {
			up++
		}
	}
	if quorum := next.Voters()/2 + 1; members.Votes(id) && up < quorum {
		return refuse("without replica %d only %d of %d voters would be up and in step, and a quorum is %d", id, up, next.Voters(), quorum)
	}
	if err := next.CheckRoles(); err != nil {
		return refuse("without replica %d, %v: replace it instead", id, err)
	}
	if err := g.checkStoresCover(members, id); err != nil {
		return wire.Members{}, err
	}
	if id == g.engine.cfg.Self {
		g.engine.handover.start(g.now)
		return wire.Members{}, ErrNotNow
	}
	return next, nil
}

// nextStep returns the membership that finishes, or rolls back, a change that has begun. A learner
// becomes a voter once it keeps up, and is removed if it is silent or too old. Then the replica
// that it replaces is removed, unless that one is now the fitter.
func (g *group) nextStep(members wire.Members) (next wire.Members, due bool) {
	e, c := g.engine, &g.engine.changes
	for _, m := range members.List {
		switch level, needed := e.supported(m.ID, g.now), e.levelToJoin(); {
		case m.Learner && level != 0 && level < needed:
			e.cfg.Logger.Error("refusing a newcomer whose release is too old", "newcomer", m.ID, "supports", level, "needed", needed)
			return members.Without(m.ID), true
		case m.Joining() && (level != 0 || needed == wire.Level1) && e.keepsUp(m.ID) && (m.Stores() || e.storeBehind(members) == 0):
			m.Learner = false
			return members.With(m), true
		case m.Joining():
			return members.Without(m.ID), g.newcomerLost(m.ID)
		case members.Votes(m.Replaces) && !e.keepsUp(m.ID) && e.keepsUp(m.Replaces):
			// The newcomer has failed since its promotion. Going on would cost a live copy.
			if !g.newcomerLost(m.ID) {
				return next, false
			}
			next, err := g.validateRemoval(members, m.ID)
			return next, err == nil
		case members.Votes(m.Replaces) && !m.Stores() && e.storeSilent(members) && !e.silent(m.Replaces):
			// The old replica may have entries that the silent store and the newcomer both lack. Waiting
			// would keep that store from being replaced.
			next, err := g.validateRemoval(members, m.ID)
			return next, err == nil
		case members.Votes(m.Replaces):
			if e.handover.underWay(g.now) {
				return next, false // this replica is the one to be removed
			}
			next, err := g.validateRemoval(members, m.Replaces)
			return next, err == nil
		}
	}
	c.learnerHeardAt = g.now
	return next, false
}

// newcomerLost reports whether a newcomer has been silent for JoinTimeout.
func (g *group) newcomerLost(id uint16) bool {
	e := g.engine
	if f, ok := follower(g.lastStatus(), id); ok && f.Silent < e.cfg.ElectionTimeout {
		e.changes.learnerHeardAt = g.now
	}
	return g.now.Sub(e.changes.learnerHeardAt) > e.cfg.JoinTimeout
}

func follower(s consensus.Status, id uint16) (consensus.Follower, bool) {
	i := slices.IndexFunc(s.Followers, func(f consensus.Follower) bool { return f.ID == id })
	if i < 0 {
		return consensus.Follower{}, false
	}
	return s.Followers[i], true
}

// keepsUp reports whether a member is alive and in step on every log.
func (e *Engine) keepsUp(id uint16) bool {
	if id == e.cfg.Self {
		return true
	}
	for _, g := range e.groups {
		if f, _ := follower(g.lastStatus(), id); !f.Ready {
			return false
		}
	}
	return true
}

// removed reports whether every log has dropped this replica. One whose id is above
// Highest is a newcomer that has yet to be added.
func (e *Engine) removed() bool {
	members := e.Members()
	if _, stays := members.Find(e.cfg.Self); stays || members.Highest < e.cfg.Self {
		return false
	}
	return e.settled(members.Version)
}

// settled reports whether every log is at a version of the membership.
func (e *Engine) settled(version uint32) bool {
	for _, g := range e.groups {
		if g.version.Load() != version {
			return false
		}
	}
	return true
}
