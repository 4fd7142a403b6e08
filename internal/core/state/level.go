package state

import (
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Level returns the level of the state. An empty one is at the first, so that a
// replay from the start of the logs passes the same cuts as the other replicas did.
func (p *Progress) Level() wire.Level { return max(p.level, wire.Level1) }

// Level returns the level at which the current entry executes.
func (s *State) Level() wire.Level { return s.progress.Level() }

// Raise applies the current entry's level. The entry is a cut, so all logs change at once.
func (s *State) Raise(to wire.Level) error {
	if err := CheckLevel(to, s.cfg.MaxLevel); err != nil {
		return err
	}
	if to > s.Level() {
		s.progress.level, s.changed = to, true
	}
	return nil
}

// CheckLevel fails with host.ErrNewerFormat if level is above the highest supported.
func CheckLevel(level, highest wire.Level) error {
	if level > highest {
		return fmt.Errorf("level %d was %w; this one supports up to level %d", level, host.ErrNewerFormat, highest)
	}
	return nil
}

// Settings returns the settings under which the current entry executes.
func (s *State) Settings() settings.Values { return s.settings }

// Set applies the current entry's setting. The leader has checked it, so one that
// fails here is a later release's: skipping it would make the replicas differ.
func (s *State) Set(setting wire.Setting) error {
	next, definition, err := s.settings.WithLogged(setting)
	if err == nil {
		err = s.Level().Require(definition.Level, setting.Name)
	}
	if err != nil {
		return fmt.Errorf("a setting was %w: %w", host.ErrNewerFormat, err)
	}
	s.settings, s.changed = next, true
	s.batch.Put(store.Meta, settingKey(setting.Name), []byte(setting.Value))
	s.setFeed(setting.Name)
	return nil
}

func settingKey(name string) []byte { return append([]byte{tagSetting}, name...) }

func (s *State) loadSettings() (err error) {
	s.settings, err = readSettings(s.cfg.Store)
	return err
}

func readSettings(r store.Reader) (values settings.Values, err error) {
	var unknown error
	err = scanMeta(r, []byte{tagSetting}, "settings", func(name, value []byte) bool {
		values, _, unknown = values.WithLogged(wire.Setting{Name: string(name), Value: string(value)})
		return unknown == nil
	})
	if errors.Is(err, host.ErrDamaged) && unknown != nil {
		// The store's checksums have vouched for it.
		err = fmt.Errorf("a stored setting was %w: %w", host.ErrNewerFormat, unknown)
	}
	return values, err
}

// forgetMemberSettings deletes the settings that name members of the cluster that wrote them.
func forgetMemberSettings(b *store.Batch) {
	for _, d := range settings.All() {
		if d.NamesMembers {
			b.Delete(store.Meta, settingKey(d.Name))
		}
	}
}

// settings answers OpSettings.
func (v *View) settings(shared bool) ([]byte, error) {
	values, err := readSettings(v.Store)
	result := wire.Settings{Level: v.Progress.Level(), List: values.List()}
	if shared {
		result.List = values.Shared()
	}
	return result.Append(nil), err
}
