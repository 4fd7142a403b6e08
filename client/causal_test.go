//go:build cgo

package client_test

import (
	"sync/atomic"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/udp"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/node"
	"github.com/eyewall-io/eyewall/nvm"
)

// laggingPort loses the chosen packets from other replicas, and none from clients.
type laggingPort struct {
	dataplane.Port
	arena *nvm.Arena
	lags  func(log int) bool
}

func (p laggingPort) Receive(into []dataplane.Packet) (kept int) {
	const kindAt = 2
	for _, packet := range into[:p.Port.Receive(into)] {
		if p.lags(packet.Queue) && wire.Kind(packet.Data[kindAt]) == wire.KindRaft {
			p.arena.Release(packet.Buffer)
			continue
		}
		into[kept] = packet
		kept++
	}
	return kept
}

func TestCausalReadsNeverGoBackWhenALogLags(t *testing.T) {
	const slowLog = 2
	var laggard atomic.Int32
	dir := startCluster(t, func(id uint16, cfg *node.Config) {
		cfg.Lanes = 4 // one per log, so that no datagram carries several logs' messages
		cfg.Dataplane = func(c dataplane.Config) ([]dataplane.Port, error) {
			ports, err := udp.Open(c)
			for i := range ports {
				ports[i] = laggingPort{ports[i], c.Arena, func(log int) bool { return log == slowLog && laggard.Load() == int32(id) }}
			}
			return ports, err
		}
	})
	defer laggard.Store(0)
	ctx, writer, x, y := t.Context(), connect(t, dir), keyOn(slowLog, "x"), keyOn(1, "y")
	check(t, writer.Put(ctx, x, []byte("old")))
	check(t, writer.Put(ctx, y, []byte("old")))
	follower := writer.Leader()%3 + 1
	fromFollower := func(c *client.Client) client.Reader { return c.Reading(client.Causal).Prefer(follower) }
	// sees waits until a client that knows nothing reads a value there, and returns that client.
	sees := func(key []byte, value string) (c *client.Client) {
		rig.Eventually(t, "the follower to serve "+value, func() bool {
			c = connect(t, dir)
			got, _ := fromFollower(c).Get(ctx, key)
			return string(got) == value
		})
		return c
	}
	sees(x, "old")

	laggard.Store(int32(follower))
	check(t, writer.Put(ctx, x, []byte("new")))
	check(t, writer.Put(ctx, y, []byte("new")))
	reader := sees(y, "new")
	text := must(reader.Token().MarshalText())(t)
	sees(x, "old") // so the danger is real
	want(t, string(must(fromFollower(reader).Get(ctx, x))(t)), "new")

	var token client.Token
	check(t, token.UnmarshalText(text))
	told := connect(t, dir)
	check(t, told.Observe(token))
	want(t, string(must(fromFollower(told).Get(ctx, x))(t)), "new")

	both := must(fromFollower(connect(t, dir)).GetMany(ctx, x, y))(t)
	if string(both[0].Value) == "old" && string(both[1].Value) == "new" {
		t.Fatal("one read saw the new y with the old x")
	}
}
