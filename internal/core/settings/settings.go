// Package settings is the registry of replicated settings, which `eyewall set` changes. A feature
// adds a field to Values and a row to the registry.
//
// The registry is read-only, so any thread may use it. The current Values belong to the state
// machine, and change only at a cut. Every replica must parse a logged value alike, so a released
// setting keeps its name and its spellings.
package settings

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Values holds every setting. Its zero value is the defaults.
type Values struct {
	// PreferredLeader is the replica that leads whenever it is fit to, or 0.
	PreferredLeader uint16
	// Chain says that fan-out is "chain".
	Chain bool

	// These are read through the methods of the same names.
	replicas     int
	witnesses    int
	splitSize    int64
	replaceAfter time.Duration
	cacheLease   time.Duration
	feed         time.Duration
	feedChanges  uint64

	// Encryption is never set in the state machine: see InKeyring.
	Encryption bool
}

// Definition describes one setting.
type Definition struct {
	Name string
	// Accepts describes the valid values and Help the setting, for the command's help and errors.
	Accepts, Help string
	// Level is the lowest at which it can be set.
	Level wire.Level
	// NamesMembers marks a value that holds a replica's id, and so would mean nothing in a restored cluster.
	NamesMembers bool
	// InKeyring marks a setting that is kept in the keyring, since hosts need it before they hear the log.
	InKeyring bool

	// Every replica parses what format wrote, so the spelling is part of the format.
	parse  func(v *Values, text string) (ok bool)
	format func(v *Values) string
}

// Encryption is the name of a setting.
const Encryption = "encryption"

var registry = []Definition{{
	Name: Encryption, Accepts: "on or off", Help: "whether datagrams are encrypted", Level: wire.Level2, InKeyring: true,
	parse: func(v *Values, text string) bool {
		v.Encryption = text == "on"
		return text == "on" || text == "off"
	},
	format: func(v *Values) string {
		if v.Encryption {
			return "on"
		}
		return "off"
	},
}, {
	Name: "preferred-leader", Accepts: "a replica's id, or none", Help: "the replica that leads whenever it is up and in step",
	Level: wire.Level2, NamesMembers: true,
	parse: func(v *Values, text string) bool {
		id, err := strconv.ParseUint(text, 10, 16)
		v.PreferredLeader = uint16(id)
		return text == "none" || err == nil && id != 0
	},
	format: func(v *Values) string {
		if v.PreferredLeader == 0 {
			return "none"
		}
		return strconv.Itoa(int(v.PreferredLeader))
	},
}, replicas, witnesses, splitSize, replaceAfter, fanOut, feed}

// All returns the definitions.
func All() []Definition { return slices.Clone(registry) }

// Find returns the definition with a name.
func Find(name string) (Definition, error) {
	var names []string
	for _, d := range registry {
		if d.Name == name {
			return d, nil
		}
		names = append(names, d.Name)
	}
	return Definition{}, fmt.Errorf("there is no setting %.64q; the settings are: %s", name, strings.Join(names, ", "))
}

// Of returns the setting as v has it, in its one stored spelling.
func (d Definition) Of(v Values) wire.Setting { return wire.Setting{Name: d.Name, Value: d.format(&v)} }

// With returns v with one setting changed, and that setting's definition.
func (v Values) With(s wire.Setting) (Values, Definition, error) {
	d, err := Find(s.Name)
	if err != nil {
		return Values{}, d, err
	}
	if !d.parse(&v, s.Value) {
		return Values{}, d, fmt.Errorf("%s cannot be %.64q: give %s", d.Name, s.Value, d.Accepts)
	}
	return v, d, nil
}

// Parse returns the Values that List or Shared gave.
func Parse(list []wire.Setting) (v Values, err error) {
	for _, s := range list {
		if v, _, err = v.WithLogged(s); err != nil {
			break
		}
	}
	return v, err
}

// List returns every setting.
func (v Values) List() (list []wire.Setting) {
	for _, d := range registry {
		list = append(list, d.Of(v))
	}
	return list
}
