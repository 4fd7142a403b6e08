package main

import (
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestTwoRuns(t *testing.T) {
	cluster := rig.Start(t, rig.Options{})
	for _, want := range []string{"example/ada has 70\nexample/bob has 130\n", "example/ada has 70\nexample/bob has 130\n"} {
		var out strings.Builder
		if err := run(t.Context(), cluster.File, &out); err != nil || out.String() != want {
			t.Fatalf("got %q, %v; want %q", &out, err, want)
		}
	}
}
