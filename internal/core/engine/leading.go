package engine

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
)

// silentTimeouts is how many election timeouts pass unheard before a leader calls a member silent.
const silentTimeouts = 4

// Leading returns what the steward needs to hear from a shard's leader, or nil unless this replica serves.
// It leaves Bytes to the owner of the store.
func (e *Engine) Leading() *shardmap.Leading {
	if !e.Serving() {
		return nil
	}
	l := &shardmap.Leading{Term: e.groups[0].lastStatus().Term, Members: e.Members()}
	// Hosts drop replicas on the strength of this. A restart with the old membership could need their votes.
	l.Settled = e.settled(l.Members.Version) && e.meta.savedMembers.Load() >= l.Members.Version
	for i := range e.groups {
		l.Applied += e.applier.Executed(i)
	}
	for _, m := range l.Members.List {
		if e.keepsUp(m.ID) {
			l.InStep = append(l.InStep, m.ID)
		} else if e.silent(m.ID) {
			l.Silent = append(l.Silent, m.ID)
		}
	}
	return l
}

// silent reports whether a leader has long not heard a member on any log.
func (e *Engine) silent(id uint16) bool {
	return !slices.ContainsFunc(e.groups, func(g *group) bool {
		f, _ := follower(g.lastStatus(), id)
		return f.Silent <= silentTimeouts*e.cfg.ElectionTimeout
	})
}
