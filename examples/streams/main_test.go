package main

import (
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestTwoRuns(t *testing.T) {
	cluster := rig.Start(t, rig.Options{})
	for _, want := range []string{"0 placed\n1 paid\n2 shipped\n", "3 placed\n4 paid\n5 shipped\n"} {
		var out strings.Builder
		if err := run(t.Context(), cluster.File, &out); err != nil || out.String() != want {
			t.Fatalf("got %q, %v; want %q", &out, err, want)
		}
	}
}
