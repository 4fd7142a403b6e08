package engine

import (
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Settings returns the cluster's settings. They are changed in shard 0, and reach the other shards a moment
// later with the map. So they may guide what a replica does, but never how an entry executes.
func (e *Engine) Settings() settings.Values {
	if values := e.cfg.Hardware.locations.settings.Load(); values != nil && e.cfg.Shard != 0 {
		return *values
	}
	return e.applier.Settings()
}

// Set asks the leader to change a replicated setting. Unless it fails at once, done
// is called on a lane: with nil once the change has executed here, with ErrRefused
// if it never entered the log, or with ErrNotNow, after which it may yet take effect.
func (e *Engine) Set(setting wire.Setting, done func(error)) error {
	next, definition, err := e.applier.Settings().With(setting)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrRefused, err)
	}
	if definition.InKeyring {
		return fmt.Errorf("%w: %s is kept in the keyring, not in the log", ErrRefused, definition.Name)
	}
	known := e.groups[0].commit.Load()
	return e.requestCut(&cutRequest{item: definition.Of(next).AppendItem, done: done, validate: func(g *group) error {
		// A new leader may not have executed the upgrade yet.
		caughtUp := e.applier.Executed(0) >= known
		if err := max(e.Level(), e.applier.Level()).Require(definition.Level, definition.Name); err != nil {
			if !caughtUp {
				return ErrNotNow
			}
			return fmt.Errorf("%w: %w", ErrRefused, err)
		}
		if id := next.PreferredLeader; id != 0 && id != e.applier.Settings().PreferredLeader {
			if role, listed := e.hostRole(id); listed && role != wire.Voter || !listed && !g.log.Members().Eligible(id) {
				return fmt.Errorf("%w: replica %d is not a voter with a store", ErrRefused, id)
			}
		}
		return nil
	}})
}
