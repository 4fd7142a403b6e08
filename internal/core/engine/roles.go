package engine

import (
	"slices"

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
