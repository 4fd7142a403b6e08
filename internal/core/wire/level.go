package wire

import "fmt"

// Level says which operations and formats a cluster may use. It only rises, and
// only at a cut, so every replica executes each entry at the same level.
type Level uint8

// The levels.
const (
	// Level1 is the first release.
	Level1 Level = 1 + iota
	// Level2 adds replicated settings and chunk files.
	Level2

	// MaxLevel is the highest that this release supports, and that of a new cluster.
	MaxLevel = Level2
)

// Require returns nil if a cluster at level l may use what needs a level, and
// otherwise an error that tells the operator what to do.
func (l Level) Require(needed Level, what string) error {
	if l >= needed {
		return nil
	}
	return fmt.Errorf("%s needs level %d, but the cluster is at level %d: once every replica runs this release, run `eyewall upgrade`", what, needed, l)
}

// The two items below are each alone in a cut that the leader makes. A replica
// that does not know one stops there, so it never executes what follows.

// AppendItem encodes the item that raises the cluster to l.
//
//	level u8
func (l Level) AppendItem(dst []byte) []byte {
	return endItem(append(beginItem(dst, ItemLevel), byte(l)), len(dst))
}

// ParseLevel decodes the fields of a level item.
func ParseLevel(fields []byte) (Level, error) {
	d := NewDecoder(fields)
	l := Level(d.U8())
	return l, d.Err()
}

// Setting gives a replicated setting a value, both as `eyewall set` spells them.
//
//	name | value    each with a varint length
type Setting struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// Append encodes s.
func (s Setting) Append(dst []byte) []byte {
	return AppendBytes(AppendBytes(dst, []byte(s.Name)), []byte(s.Value))
}

// AppendItem encodes s as an item.
func (s Setting) AppendItem(dst []byte) []byte {
	return endItem(s.Append(beginItem(dst, ItemSetting)), len(dst))
}

// Setting reads a Setting.
func (d *Decoder) Setting() Setting {
	return Setting{Name: string(d.Bytes()), Value: string(d.Bytes())}
}

// Settings is the result of OpSettings.
//
//	level u8 | count varint | Setting...
type Settings struct {
	Level Level
	List  []Setting
}

// Append encodes s.
func (s *Settings) Append(dst []byte) []byte {
	dst = AppendVarints(append(dst, byte(s.Level)), uint64(len(s.List)))
	for _, setting := range s.List {
		dst = setting.Append(dst)
	}
	return dst
}

// ParseSettings decodes the result of OpSettings.
func ParseSettings(data []byte) (Settings, error) {
	d := NewDecoder(data)
	s := Settings{Level: Level(d.U8())}
	for n := d.Varint(); n > 0 && d.Err() == nil; n-- {
		s.List = append(s.List, d.Setting())
	}
	return s, d.Err()
}
