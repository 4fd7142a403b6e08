//go:build cgo

package client_test

import (
	"errors"
	"iter"
	"log/slog"
	"strconv"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/node"
)

const logs = 4

// startCluster runs three replicas in this process, and returns the cluster's folder.
func startCluster(t testing.TB, adjust func(id uint16, cfg *node.Config)) string {
	t.Helper()
	dir := t.TempDir()
	members := must(config.Loopback(3, rig.Ports(t)))(t)
	must(config.Create(dir, config.Spec{Logs: logs, MTU: config.DefaultMTU, Durability: config.Disk, Members: members}, replica.Format))(t)
	for _, m := range members {
		cfg := node.Config{Dir: config.ReplicaDir(dir, m.ID), Logger: warnings(t)}
		if adjust != nil {
			adjust(m.ID, &cfg)
		}
		n := must(node.Open(cfg))(t)
		t.Cleanup(func() { check(t, n.Close()) })
	}
	return dir
}

func warnings(t testing.TB) *slog.Logger {
	return slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
}

func connect(t testing.TB, file string) *client.Client {
	t.Helper()
	c := must(client.Open(t.Context(), client.Config{ClusterFile: file, Timeout: rig.Patience}))(t)
	t.Cleanup(func() { check(t, c.Close()) })
	return c
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		check(t, err)
		return v
	}
}

func errOf[T any](_ T, err error) error { return err }

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func want[T comparable](t testing.TB, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func collect[T any](seq iter.Seq2[T, error]) (all []T, err error) {
	for v, err := range seq {
		if err != nil {
			return all, err
		}
		all = append(all, v)
	}
	return all, nil
}

func keyOn(log int, prefix string) []byte {
	for i := 0; ; i++ {
		if key := []byte(prefix + strconv.Itoa(i)); wire.LogOf(key, logs) == log {
			return key
		}
	}
}

// TestClient shares one cluster among tests that keep to their own keys.
func TestClient(t *testing.T) { testEveryCall(t, startCluster(t, nil)) }

func testEveryCall(t *testing.T, dir string) {
	for _, tc := range []struct {
		name string
		run  func(t *testing.T, c *client.Client)
	}{
		{"keys", testKeys}, {"limits", testLimits}, {"batch", testBatch}, {"apply each", testApplyEach},
		{"large values", testLargeValues}, {"scan", testScan}, {"snapshot", testSnapshot},
		{"many goroutines", testManyGoroutines}, {"pipeline order", testPipelineOrder},
		{"streams", testStreams}, {"fencing", testFencing}, {"follow", testFollow}, {"retention", testRetention},
		{"a stream made again", testAStreamMadeAgain},
		{"pipelined appends", testPipelinedAppends},
	} {
		t.Run(tc.name, func(t *testing.T) { tc.run(t, connect(t, dir)) })
	}
}
