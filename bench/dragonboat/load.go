package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/lni/dragonboat/v4"

	"github.com/eyewall-io/eyewall/internal/front/bench"
)

const patience = 30 * time.Second

var errNotCompleted = errors.New("a proposal timed out or was dropped")

func load(host *dragonboat.NodeHost, shards uint64, cfg bench.Config) (bench.Result, error) {
	window := cfg.InFlight / int(shards)
	if window < 1 {
		return bench.Result{}, fmt.Errorf("%d in flight cannot be shared by %d shards", cfg.InFlight, shards)
	}
	payload := make([]byte, cfg.Size)
	rand.Read(payload)
	for shard := range shards {
		if err := awaitLead(host, shard+1, payload); err != nil {
			return bench.Result{}, err
		}
	}
	recorder, start := bench.NewRecorder(&cfg), time.Now()
	failures := make([]error, shards)
	var running sync.WaitGroup
	for shard := range shards {
		running.Go(func() { failures[shard] = pipeline(host, shard+1, window, payload, recorder, start) })
	}
	running.Wait()
	return recorder.Result(), errors.Join(failures...)
}

func awaitLead(host *dragonboat.NodeHost, shard uint64, payload []byte) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
		if id, _, known, _ := host.GetLeaderID(shard); known && id == leaderID {
			if _, err := host.SyncPropose(ctx, host.GetNoOPSession(shard), payload); err == nil {
				return nil
			}
		}
	}
	return fmt.Errorf("replica %d does not lead shard %d after %v", leaderID, shard, patience)
}

// pipeline keeps a window of proposals in flight from one goroutine. A shard
// completes them in order, so waiting for the oldest delays none.
func pipeline(host *dragonboat.NodeHost, shard uint64, window int, payload []byte, recorder *bench.Recorder, start time.Time) error {
	user, err := host.GetNodeUser(shard)
	if err != nil {
		return err
	}
	session := host.GetNoOPSession(shard)
	ring := make([]struct {
		state   *dragonboat.RequestState
		started time.Duration
	}, window)
	for i := 0; ; i = (i + 1) % window {
		slot, now := &ring[i], time.Duration(0)
		if slot.state != nil {
			var failure error
			if result := <-slot.state.AppliedC(); !result.Completed() {
				failure = errNotCompleted
			}
			slot.state.Release()
			if now = time.Since(start); !recorder.Record(slot.started, now, 1, failure) {
				return nil
			}
		}
		slot.started = now
		for slot.state, err = user.Propose(session, payload, patience); errors.Is(err, dragonboat.ErrSystemBusy); {
			runtime.Gosched()
			slot.state, err = user.Propose(session, payload, patience)
		}
		if err != nil {
			return err
		}
	}
}
