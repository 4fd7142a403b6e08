package main

import (
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestTwoRuns(t *testing.T) {
	cluster := rig.Init(t, rig.Options{Replicas: 1})
	for _, want := range []string{
		"to: 1\nbe: 1\nto: 2\n\"to\" has been counted 2 times\n",
		"to: 3\nbe: 2\nto: 4\n\"to\" has been counted 4 times\n",
	} {
		var out strings.Builder
		if err := run(t.Context(), cluster.ReplicaDir(1), []string{"to", "be", "to"}, &out); err != nil || out.String() != want {
			t.Fatalf("got %q, %v; want %q", &out, err, want)
		}
	}
}
