package apply

import (
	"fmt"

	"github.com/eyewall-io/eyewall/internal/settings"
	"github.com/eyewall-io/eyewall/internal/store"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// rules is what the executed cuts have laid down.
type rules struct {
	level    wire.Level
	settings settings.Values
}

// Level returns the level that execution has reached.
func (a *Applier) Level() wire.Level { return a.rules.Load().level }

// Settings returns the settings as execution last left them.
func (a *Applier) Settings() settings.Values { return a.rules.Load().settings }

func (a *Applier) publishRules() { a.rules.Store(&rules{a.state.Level(), a.state.Settings()}) }

// executeRule executes a level or a setting. Outside a cut, replicas would
// disagree on which entries of the other logs came before it.
func (a *Applier) executeRule(kind wire.ItemKind, fields []byte) error {
	if a.current != wire.AllLogs(a.cfg.Logs) {
		return fmt.Errorf("a level or a setting outside a cut: %w", wire.ErrMalformed)
	}
	defer a.publishRules()
	if kind == wire.ItemLevel {
		level, err := wire.ParseLevel(fields)
		if err != nil {
			return err
		}
		return a.state.Raise(level)
	}
	d := wire.NewDecoder(fields)
	setting := d.Setting()
	if err := d.Err(); err != nil {
		return err
	}
	return a.state.Set(setting)
}

// admitLevel runs before the store gets a batch of some level. The caller holds work.
func (a *Applier) admitLevel(level wire.Level) error {
	if level <= a.storedLevel {
		return nil
	}
	if a.cfg.Raising != nil {
		if err := a.cfg.Raising(level); err != nil {
			return fmt.Errorf("moving to level %d: %w", level, err)
		}
	}
	a.setStoredLevel(level)
	return nil
}

func (a *Applier) setStoredLevel(level wire.Level) {
	a.storedLevel = level
	if s, ok := a.cfg.Store.(store.Upgrader); ok && level >= wire.Level2 {
		s.Upgrade()
	}
}
