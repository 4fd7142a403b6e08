package engine

import (
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// validateRecast returns the membership in which a member has its new role. The replica then gets a store,
// or gives up its own, by itself.
func (g *group) validateRecast(members wire.Members, c wire.Recast) (wire.Members, error) {
	e := g.engine
	m, listed := members.Find(c.ID)
	switch {
	case !listed:
		return refuse("there is no replica %d", c.ID)
	case m.Role == c.Role:
		return members, nil
	case members.Changing():
		return refuse("a replica is joining; wait for it or remove it")
	}
	next := members.With(m.In(c.Role))
	if _, err := g.validateRoles(next, m.In(c.Role)); err != nil {
		return wire.Members{}, err
	}
	if c.Role == wire.Reader {
		_, err := g.validateRemoval(members, c.ID) // to the quorum it is the same
		return next, err
	}
	if !e.keepsUp(c.ID) {
		return refuse("replica %d is not up and in step", c.ID)
	}
	if c.ID == e.cfg.Self {
		e.handover.start(g.now)
		return wire.Members{}, ErrNotNow
	}
	return next, nil
}

// validateRoles returns next, unless m, which is new to it or to its role, makes it unsafe.
func (g *group) validateRoles(next wire.Members, m wire.Member) (wire.Members, error) {
	if m.Role != wire.Voter {
		if err := g.engine.Level().Require(wire.Level2, "a "+m.Role.String()); err != nil {
			return refuse("%v", err)
		}
	}
	if m.Role == wire.Reader && m.Replaces != 0 && next.Votes(m.Replaces) {
		return refuse("a reader cannot replace a voter")
	}
	if err := next.CheckRoles(); err != nil {
		return refuse("%v", err)
	}
	if behind := g.engine.storeBehind(next); behind != 0 && m.Role == wire.Witness {
		return refuse("a witness needs every voter with a store to be up and in step first, and replica %d is not", behind)
	}
	return next, nil
}

// storeBehind returns a voter with a store that does not keep up and is to stay, or 0. A new witness
// starts without the entries that such a one lacks, and may replace a replica that has them.
func (e *Engine) storeBehind(members wire.Members) uint16 {
	list := members.Final().List
	if i := slices.IndexFunc(list, func(m wire.Member) bool { return m.Eligible() && !e.keepsUp(m.ID) }); i >= 0 {
		return list[i].ID
	}
	return 0
}

func (e *Engine) storeSilent(members wire.Members) bool {
	return slices.ContainsFunc(members.Final().List, func(m wire.Member) bool { return m.Eligible() && e.silent(m.ID) })
}

// barrier is the commit indexes at a moment since which every witness has kept up, so that none has trimmed or
// skipped past them unseen. Under load no follower is ever at the commit index, but it soon passes an earlier one.
type barrier struct {
	commits wire.Vector
	version uint32
	at      time.Time
}

// barrierLife outlasts the pause before a caller asks again.
const barrierLife = 2 * time.Second

// checkStoresCover refuses to let a live voter go while a witness's log may start after what the remaining
// stores hold. The entries between would be on fewer disks than a quorum, though every voter acknowledged the later ones.
func (g *group) checkStoresCover(members wire.Members, id uint16) error {
	e, b, next := g.engine, &g.engine.changes.barrier, members.Without(id)
	going, _ := members.Find(id)
	// A newcomer that is taken back leaves the membership as it was, and a silent voter adds nothing by staying.
	if going.Learner || members.Votes(going.Replaces) || next.Count(wire.Witness) == 0 || e.silent(id) {
		return nil
	}
	if b.version != members.Version || g.now.Sub(b.at) > barrierLife {
		*b = barrier{e.commits(), members.Version, g.now}
	}
	stores, inStep, covering := 0, 0, 0
	for _, m := range next.List {
		if !m.Eligible() {
			continue
		}
		if stores++; !e.keepsUp(m.ID) {
			continue
		}
		if inStep++; e.holds(m.ID, &b.commits) {
			if covering++; m.Replaces == id {
				return nil // one store for another
			}
		}
	}
	switch needed := min(next.Voters()/2+1, stores); {
	case inStep < needed:
		_, err := refuse("without replica %d only %d voters with a store would be up and in step, and a witness needs %d", id, inStep, needed)
		return err
	case covering < needed:
		return ErrNotNow
	}
	return nil
}

// holds reports whether a member has acknowledged every log up to some indexes.
func (e *Engine) holds(id uint16, through *wire.Vector) bool {
	return id == e.cfg.Self || !slices.ContainsFunc(e.groups, func(g *group) bool {
		f, _ := follower(g.lastStatus(), id)
		return f.Match < through[g.index]
	})
}
