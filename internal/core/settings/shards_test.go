package settings

import (
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func TestSpellingsOfTheShardSettings(t *testing.T) {
	const refused = ""
	for name, spellings := range map[string]map[string]string{
		"replicas":      {"3": "3", "auto": "auto", "2": refused, "0": refused, "-1": refused, "": refused},
		"split-size":    {"1024 mib": "1GiB", "65537": "65537B", "off": "off", "auto": "auto", "0": refused, "1KiB": refused, "8MB": refused},
		"replace-after": {"600s": "10m", "90s": "1m30s", "120m": "2h", "70m": "1h10m", "10s": "10s", "off": "off", "0": refused, "-1ns": refused, "5": refused},
	} {
		for given, want := range spellings {
			v, d, err := Values{}.With(wire.Setting{Name: name, Value: given})
			if (err != nil) != (want == refused) || err == nil && d.Of(v).Value != want {
				t.Errorf("%s %q is stored as %q, %v; want %q", name, given, d.Of(v).Value, err, want)
			}
			if again, _, _ := (Values{}).With(d.Of(v)); err == nil && again != v {
				t.Errorf("%s %q reads back as %+v, not %+v", name, given, again, v)
			}
		}
	}
}

func TestOnlyAutoTurnsSplittingOnWithANewHost(t *testing.T) {
	var auto Values
	never := Values{splitSize: off}
	if auto.SplitSize(false) != 0 || auto.SplitSize(true) != 32<<30 || never.SplitSize(true) != 0 {
		t.Fatal(auto.SplitSize(false), auto.SplitSize(true), never.SplitSize(true))
	}
}
