package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/feed"
	"github.com/eyewall-io/eyewall/internal/core/feed/record"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/server/backup"
	"github.com/eyewall-io/eyewall/internal/server/backup/history"
	"github.com/eyewall-io/eyewall/internal/server/control"
)

// followPulse is how often a backup's latest moment moves while nothing changes.
const followPulse = 250 * time.Millisecond

// feedSource implements backup.Source. Its tokens are encoded feed.Positions.
type feedSource struct {
	op   *operator
	conn *client.Client
	log  io.Writer
}

// Base reads rows even from one shard, since a checkpoint has no one place in the feed.
func (s *feedSource) Base(ctx context.Context, dir string) (backup.Base, error) {
	var at feed.Position
	take := func(ctx context.Context) (snapshot *client.Snapshot, err error) {
		snapshot, at, err = inhouse.Extras(s.conn).FeedSnapshot(ctx, wire.Range{})
		return snapshot, err
	}
	m := s.op.newManifest()
	f, err := s.op.fetchSnapshot(ctx, s.conn, take, dir, &m, s.log)
	if err == nil {
		fmt.Fprintf(s.log, "Fetched a base of %s, as of %s.\n", roughSize(f.received), history.FormatTime(at.Resolved()))
	}
	return backup.Base{Manifest: m, Time: at.Resolved(), Token: at.Append(nil), Epochs: f.epochs}, err
}

func (s *feedSource) Changes(ctx context.Context, token []byte, untilNow bool, visit func(*backup.Batch) error) error {
	d := wire.NewDecoder(token)
	from := record.ReadPosition(&d)
	if d.Err() != nil || from == (feed.Position{}) {
		return fmt.Errorf("the backup's place in the feed is %w", host.ErrDamaged)
	}
	reader, err := inhouse.Extras(s.conn).Feed(ctx, feed.Options{From: from, Raw: true, UntilNow: untilNow, Pulse: followPulse})
	if err != nil {
		return placeError(err)
	}
	defer reader.Close()
	var batch backup.Batch
	for {
		next, err := reader.Next(ctx)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return placeError(err)
		}
		batch = backup.Batch{Time: next.Time, Rows: batch.Rows[:0], Resolved: next.Next.Resolved(), Token: next.Next.Append(batch.Token[:0])}
		for i := range next.Rows {
			batch.Rows = append(batch.Rows, next.Rows[i].Change)
		}
		if err := errors.Join(visit(&batch), ctx.Err()); err != nil {
			return err
		}
		clear(batch.Rows) // they hold on to the feed's pages
	}
}

func placeError(err error) error {
	if errors.Is(err, feed.ErrTooOld) {
		return fmt.Errorf("%w: %w", backup.ErrPlaceLost, err)
	}
	return err
}

func (s *feedSource) Setup(ctx context.Context) (setup history.Setup, err error) {
	values, err := s.conn.Settings(ctx)
	if err != nil {
		return setup, err
	}
	setup.Encrypt, setup.Settings.Level = values[settings.Encryption] == "on", wire.Level2
	for _, name := range slices.Sorted(maps.Keys(values)) {
		setup.Settings.List = append(setup.Settings.List, wire.Setting{Name: name, Value: values[name]})
	}
	view, err := s.op.ring(ctx)
	if err != nil {
		return setup, err
	}
	for _, shard := range view.Map.InKeyOrder() {
		if len(shard.From) > 0 {
			setup.Boundaries = append(setup.Boundaries, view.Map.Boundary(shard.From))
		}
	}
	return setup, shardmap.CheckBoundaries(setup.Boundaries)
}

func (*feedSource) Passing(err error) bool {
	// NotFound is a cut that every replica lost, time after time.
	return exitCode(err) == exitUnavailable || control.CodeOf(err) == control.NotFound
}
