package settings

import (
	"cmp"
	"strconv"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/bytesize"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// off is the value of a size or a duration that is turned off.
const off = -1

const (
	defaultSplitSize    = 32 << 30
	minSplitSize        = 64 << 10
	defaultReplaceAfter = 10 * time.Minute
)

// Replicas returns how many voters a shard should have, in a cluster that began with so many.
func (v Values) Replicas(atFirst int) int { return cmp.Or(v.replicas, atFirst) }

// Witnesses returns how many of those should be witnesses, in a cluster that began with so many.
func (v Values) Witnesses(atFirst int) int { return max(cmp.Or(v.witnesses, atFirst), 0) }

// NeedMap reports whether a setting asks for something that only the steward does.
func (v Values) NeedMap() bool { return v.replicas != 0 || v.witnesses != 0 || v.splitSize > 0 }

// SplitSize returns the size above which a shard splits, or 0 for never. grown says that a host has
// been added.
func (v Values) SplitSize(grown bool) int64 {
	if v.splitSize == 0 && grown {
		return defaultSplitSize
	}
	return max(v.splitSize, 0)
}

// ReplaceAfter returns how long a host may be silent before it is replaced, or 0 for ever.
func (v Values) ReplaceAfter() time.Duration {
	return max(cmp.Or(v.replaceAfter, defaultReplaceAfter), 0)
}

// InEffect returns v with what "auto" stands for, given the arguments of Replicas, Witnesses and SplitSize.
func (v Values) InEffect(voters, witnesses int, grown bool) Values {
	v.replicas, v.witnesses, v.splitSize = v.Replicas(voters), cmp.Or(v.Witnesses(witnesses), off), cmp.Or(v.SplitSize(grown), off)
	return v
}

var replicas = Definition{
	Name: "replicas", Accepts: "1, 3 or 5, or auto for as many as the cluster began with", Help: "how many hosts hold each shard",
	Level: wire.Level2, NamesMembers: true, // a restored cluster has its own number
	parse: func(v *Values, text string) (ok bool) {
		v.replicas, ok = map[string]int{"auto": 0, "1": 1, "3": 3, "5": 5}[text]
		return ok
	},
	format: func(v *Values) string {
		if v.replicas == 0 {
			return "auto"
		}
		return strconv.Itoa(v.replicas)
	},
}

var witnesses = Definition{
	Name: "witnesses", Accepts: "0, 1 or 2, or auto for as many as the cluster began with", Help: "how many of each shard's replicas keep no store",
	Level: wire.Level2, NamesMembers: true,
	parse: func(v *Values, text string) (ok bool) {
		v.witnesses, ok = map[string]int{"auto": 0, "0": off, "1": 1, "2": 2}[text]
		return ok
	},
	format: func(v *Values) string {
		if v.witnesses == 0 {
			return "auto"
		}
		return strconv.Itoa(v.Witnesses(0))
	},
}

var splitSize = Definition{
	Name: "split-size", Accepts: "a size of 64KiB or more, off, or auto for 32GiB once a host has been added", Help: "the size above which a shard splits",
	Level: wire.Level2,
	parse: func(v *Values, text string) (ok bool) {
		if v.splitSize, ok = map[string]int64{"auto": 0, "off": off}[text]; ok {
			return true
		}
		size, err := bytesize.Parse(text)
		v.splitSize = size
		return err == nil && size >= minSplitSize
	},
	format: func(v *Values) string {
		switch v.splitSize {
		case 0:
			return "auto"
		case off:
			return "off"
		}
		return bytesize.Format(v.splitSize)
	},
}

var replaceAfter = Definition{
	Name: "replace-after", Accepts: "a duration of 1s or more, or off", Help: "how long a host may be silent before its replicas are rebuilt elsewhere",
	Level: wire.Level2,
	parse: func(v *Values, text string) bool {
		if text == "off" {
			v.replaceAfter = off
			return true
		}
		after, err := time.ParseDuration(text)
		v.replaceAfter = after
		return err == nil && after >= time.Second
	},
	format: func(v *Values) string {
		if v.replaceAfter == off {
			return "off"
		}
		return spell(v.ReplaceAfter())
	},
}
