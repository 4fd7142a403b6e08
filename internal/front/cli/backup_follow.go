package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/feed"
	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/backup"
)

const (
	// followedFeed is how long the feed keeps changes if a follower turns it on, and so how long that may be away.
	followedFeed = "1h"
	reportEvery  = 10 * time.Second
)

// followInto adds the cluster's changes to a folder's history: up to now, or with forever until it is stopped.
func (o *operator) followInto(cmd *cobra.Command, dir string, forever bool, keep time.Duration) error {
	ctx, out, log := cmd.Context(), cmd.OutOrStdout(), &sharedWriter{w: cmd.ErrOrStderr()}
	source := &feedSource{op: o, log: log}
	follower, err := backup.NewFollower(ctx, dir, config.FormatID(o.cluster.ID), source, log)
	if err != nil {
		return err
	}
	defer follower.Close()
	if source.conn, err = o.connect(ctx); err != nil {
		return err
	}
	defer source.conn.Close()
	if err := o.needFeed(cmd, source, follower.Fresh()); err != nil {
		return err
	}
	if forever {
		err = follow(ctx, follower, dir, keep, out)
	} else {
		err = follower.CatchUp(ctx)
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return errors.Join(errInterrupted, err)
	case errors.Is(err, feed.ErrOff):
		return withExit(exitUsage, err)
	case err != nil:
		return err
	}
	covered, err := backup.Covered(context.WithoutCancel(ctx), dir)
	if err == nil {
		fmt.Fprintf(out, "Backed up cluster %s to %s, which covers %v.\n", config.FormatID(o.cluster.ID), dir, covered)
	}
	return err
}

// needFeed turns the feed on for a new history. If an old one finds it off, then someone has chosen that.
func (o *operator) needFeed(cmd *cobra.Command, source *feedSource, fresh bool) error {
	values, err := source.conn.Settings(cmd.Context())
	switch {
	case err != nil || values[settings.Feed] != "off":
		return err
	case !fresh:
		return withExit(exitUsage, fmt.Errorf("this backup has a history, which cannot go on: %w", feed.ErrOff))
	}
	if _, err := o.set(cmd, wire.Setting{Name: settings.Feed, Value: followedFeed}); err != nil {
		return fmt.Errorf("--follow needs the feed: %w", err)
	}
	fmt.Fprintf(source.log, "The feed was off, and now keeps changes for %s. If this command may be stopped for longer, see \"eyewall set feed DURATION\".\n", followedFeed)
	return nil
}

// follow runs a follower, with its reports and its pruning beside it.
func follow(ctx context.Context, follower *backup.Follower, dir string, keep time.Duration, out io.Writer) error {
	beside, stop := context.WithCancel(ctx)
	var helpers sync.WaitGroup
	defer helpers.Wait()
	defer stop()
	if keep > 0 {
		helpers.Go(func() { follower.Keep(beside, keep) })
	}
	begun := make(chan struct{})
	helpers.Go(func() {
		// The reports go on while the cluster is away, since that is when the lag matters.
		for first, ticks := begun, time.Tick(reportEvery); ; {
			select {
			case <-beside.Done():
				return
			case <-first:
				first = nil
			case <-ticks:
			}
			reportLag(beside, dir, out)
		}
	})
	return follower.Follow(ctx, sync.OnceFunc(func() { close(begun) }))
}

// reportLag reads the folder, so it tells only of what a restore would find.
func reportLag(ctx context.Context, dir string, out io.Writer) {
	c, err := backup.Covered(ctx, dir)
	if err != nil || len(c.Spans) == 0 {
		return // the first base is still on its way
	}
	last := c.Spans[len(c.Spans)-1]
	lag := max(time.Since(time.Unix(0, int64(last.Through))), 0)
	fmt.Fprintf(out, "lag %.1fs; covers %v\n", lag.Seconds(), last)
}

// sharedWriter lets several goroutines print.
type sharedWriter struct {
	mu sync.Mutex
	w  io.Writer
}

func (s *sharedWriter) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.w.Write(p)
}
