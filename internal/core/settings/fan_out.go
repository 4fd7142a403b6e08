package settings

import "github.com/eyewall-io/eyewall/internal/core/wire"

var fanOut = Definition{
	Name: "fan-out", Accepts: "star or chain", Help: "whether a leader sends each entry to every follower, or once for them to pass on",
	Level: wire.Level2,
	parse: func(v *Values, text string) bool {
		v.Chain = text == "chain"
		return text == "chain" || text == "star"
	},
	format: func(v *Values) string {
		if v.Chain {
			return "chain"
		}
		return "star"
	},
}
