package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/server/census"
	"github.com/eyewall-io/eyewall/internal/server/control"
)

// shardsAtOnce bounds the load that a command puts on the hosts.
const shardsAtOnce = 8

// cutUser works on one shard at a cut. op's members are that shard's.
type cutUser func(ctx context.Context, op *operator, cut uint64, w io.Writer) error

// inShard returns an operator whose digests, flushes and scrubs go to a shard. It shares o's connections.
func (o *operator) inShard(shard uint16, members wire.Members) *operator {
	return &operator{target: o.target, control: o.control, members: members, mapHolder: o.mapHolder, shard: shard}
}

func (o *operator) route(path string) string { return control.InShard(path, o.shard) }

// atEachCut is atCut for each shard, and returns how many there were. Each has a cut of its own, so one
// that is down holds up no other. A shard that is split off meanwhile has its turn too.
func (o *operator) atEachCut(ctx context.Context, w io.Writer, use cutUser) (shards int, _ error) {
	_, c, err := o.awaitCensus(ctx)
	if err != nil {
		return 0, err
	}
	if c == nil {
		return 1, o.atCut(ctx, func(ctx context.Context, cut uint64) error { return use(ctx, o, cut, w) })
	}
	conn, err := o.connect(ctx)
	if err != nil {
		return 0, err
	}
	defer conn.Close()

	var failures []error
	for done := map[uint16]bool{}; ; {
		turn := slices.DeleteFunc(slices.Clone(c.Shards), func(s census.Shard) bool { return s.Empty || done[s.ID] })
		if len(turn) == 0 {
			// A difference outranks a replica that did not answer, and the first exit code counts.
			slices.SortStableFunc(failures, func(a, b error) int { return exitCode(a) - exitCode(b) })
			if len(failures) == 0 {
				return len(done), nil
			}
			return len(done), withExit(exitCode(failures[0]), errors.Join(failures...))
		}
		turn = turn[:min(len(turn), shardsAtOnce)]
		outputs, errs := make([]bytes.Buffer, len(turn)), make([]error, len(turn))
		var running sync.WaitGroup
		for i, s := range turn {
			running.Go(func() { errs[i] = o.atShardCut(ctx, conn, s, &outputs[i], use) })
		}
		running.Wait()
		for i, s := range turn {
			for line := range strings.Lines(outputs[i].String()) {
				fmt.Fprintf(w, "shard %d: %s", s.ID, line)
			}
			if done[s.ID] = true; errs[i] != nil {
				failures = append(failures, fmt.Errorf("shard %d: %w", s.ID, errs[i]))
			}
		}
		if c, err = o.ringCensus(ctx); err != nil {
			return len(done), errors.Join(append(failures, err)...)
		}
	}
}

// atShardCut makes another cut if a replica skipped the last, or has moved since the census.
func (o *operator) atShardCut(ctx context.Context, conn *client.Client, s census.Shard, out *bytes.Buffer, use cutUser) error {
	for attempt, members := 1, s.Live.Members; ; attempt++ {
		snapshot, err := inhouse.Extras(conn).AtShard(s.ID).MarkedSnapshot(ctx, 0)
		if err != nil {
			return fmt.Errorf("making a cut: %w", err)
		}
		out.Reset()
		err = use(ctx, o.inShard(s.ID, members), inhouse.Extras(conn).SnapshotID(snapshot), out)
		snapshot.Close()
		if err == nil || exitCode(err) == exitNo || attempt == cutAttempts {
			return err
		}
		c, failure := o.inShard(0, o.members).ringCensus(ctx)
		if failure != nil {
			return err
		}
		now := c.Shard(s.ID)
		if now == nil || now.Live.Members.Version == members.Version && control.CodeOf(err) != control.NotFound {
			return err
		}
		members = now.Live.Members
	}
}

// ringCensus is awaitCensus in a cluster that is known to have a map.
func (o *operator) ringCensus(ctx context.Context) (c *census.Census, err error) {
	err = o.retry(ctx, func(ctx context.Context) (err error) {
		var s survey
		if s, c, err = o.census(ctx); err == nil && c == nil {
			return withExit(exitUnavailable, errors.Join(errors.New("no host gives the map of shards"), s.down()))
		}
		return err
	})
	return c, err
}
