package engine_test

import (
	"errors"
	"log/slog"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/dataplane/udp"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/simdisk"
	"github.com/eyewall-io/eyewall/nvm"
)

// Trimming and the watchdogs hang on the lane's tick, which also publishes its counters.
func TestARoundOfSeveralBurstsStillTicks(t *testing.T) {
	c := newTrio(t, true)
	c.stopped = time.Now() // so that no election or timeout intervenes
	c.replicate(2000, nil) // opens the client's window
	i := slices.IndexFunc(c.engines, (*engine.Engine).Serving)
	leader := c.engines[i]
	call := caller.Call{Done: caller.HandlerFunc(func(*caller.Results, error) {})}
	for range wire.MaxSpans + 1 {
		check(t, c.client.WriteOp(&wire.Op{Code: wire.OpReplicate}, call))
	}
	c.client.Poll(c.stopped)

	before := leader.Status().Counters.PacketsIn
	c.hardware[i].AllLanes()[0].Poll(c.stopped.Add(time.Second))
	if after := leader.Status().Counters.PacketsIn; after == before {
		t.Errorf("the lane still reports %d packets: it did not tick", after)
	}
}

// Whoever closes an engine without an error may throw its NVM away.
func TestCloseFailsAfterAFailedWrite(t *testing.T) {
	members, err := config.Loopback(1, rig.Ports(t))
	check(t, err)
	disk, jobs := simdisk.New(1), new(oshost.Jobs)
	hw := &engine.Hardware{Persister: nvm.CPU(), MapNVM: anonymousNVM, Driver: udp.Open, Addr: members[0].Addr, Buffers: 1024, Lanes: 1}
	cfg := engine.Config{
		Identity: engine.Identity{Cluster: 1, Self: 1, Logs: 1, MTU: mtu, Members: wire.Members{Version: 1, Highest: 1, List: members}},
		Hardware: hw, FS: disk, Dir: "replica", Runner: jobs, Logger: slog.New(slog.DiscardHandler),
		Apply: apply.Config{Store: memstore.New()}, ElectionTimeout: time.Second, FlashlogBytes: 1 << 30, StallTimeout: time.Hour,
	}
	check(t, engine.Format(cfg))
	e, err := engine.Open(cfg, time.Now())
	check(t, err)
	defer func() { check(t, hw.Close()) }()
	jobs.Wait()

	disk.FailAfter(1)
	e.Start()
	for now := time.Now(); e.Err() == nil; now = now.Add(time.Second) { // until its election is to be saved
		hw.AllLanes()[0].Poll(now)
		jobs.Wait()
	}
	e.Stop()
	if err := e.Close(); !errors.Is(err, syscall.EIO) {
		t.Errorf("Close returned %v after a failed write", err)
	}
}
