package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/bytesize"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/front/hotset"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/server/monitor"
)

func cacheCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cache --resp ADDR",
		Short: "Run a Redis front end that serves hot keys from memory",
		Long: `Speak the Redis protocol, serve hot keys from memory, and pass all else on to the cluster.
Reads are linearizable, whoever writes. In return, a write to a cached key waits for the
cache to drop it: for a round trip or, if the cache has died, for up to two election timeouts.`,
		Args: cobra.NoArgs,
	}
	p, flags := newPorts(cmd), cmd.Flags()
	memory := flags.String("memory", "256MiB", "the `size` of the keys and values to keep")
	dir := flags.String("dir", "", "a `folder` in which to list the hot keys, so that a restart fetches them at once")
	flags.Lookup("http").Usage = "serve metrics and probes at this `address`; a bare port is on loopback"
	_ = cmd.MarkFlagRequired("resp") // newPorts has defined it

	return withTarget(cmd, func(cmd *cobra.Command, t *target, _ []string) (err error) {
		size, err := parseCacheSize("--memory", *memory)
		if err != nil {
			return err
		}
		if p.respAddr == "" {
			return usagef("--resp is empty, but must be PORT or HOST:PORT")
		}
		if flags.Changed("timeout") && !flags.Changed("resp-timeout") {
			p.respTimeout = t.timeout
		}
		var folder *hotset.Folder
		if *dir != "" {
			if folder, err = hotset.Open(*dir); err != nil {
				return usagef("--dir: %w", err)
			}
			p.closers = append(p.closers, folder)
		}
		defer func() { err = errors.Join(err, p.close()) }()
		log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
		if err := p.listen(log); err != nil {
			return err
		}
		signal.Ignore(syscall.SIGPIPE) // it outlives the reader of its log
		defer paceCollector()()
		c, err := p.serveCache(t, size, log)
		if err != nil {
			return err
		}
		return runCache(cmd.Context(), c, folder, log)
	})
}

func parseCacheSize(flag, text string) (int64, error) {
	const least = 64 << 10
	size, err := bytesize.Parse(text)
	if err != nil || size < least {
		return 0, usagef("%s is %q, but must be a size of 64KiB or more, such as 512MiB", flag, text)
	}
	return size, nil
}

func (p *ports) serveCache(t *target, size int64, log *slog.Logger) (*client.Client, error) {
	c, err := client.Open(inhouse.With(context.Background(), inhouse.Options{Cluster: &t.cluster, GroupCommit: true}), client.Config{CacheBytes: size})
	if err != nil {
		return nil, err
	}
	server := p.serveRedis(c, log)
	if p.http == nil {
		return c, nil
	}
	p.closers = append(p.closers, monitor.ServeCache(p.http, monitor.CacheConfig{
		Status: inhouse.Extras(c).Cache().Status, RedisConnections: server.Connections,
		Cluster: config.FormatID(t.cluster.ID), Version: versionName(), Logger: log,
		Ready: func(ctx context.Context) error {
			ctx, cancel := context.WithTimeout(ctx, time.Second)
			defer cancel()
			if _, err := c.Level(ctx); err != nil {
				return fmt.Errorf("not ready: %w", err)
			}
			return nil
		},
	}))
	log.Info("serving HTTP", "address", p.http.Addr())
	return c, nil
}

// runCache returns when ctx ends, or if the cluster turns out not to allow caches. The cluster need not be up yet.
func runCache(ctx context.Context, c *client.Client, folder *hotset.Folder, log *slog.Logger) error {
	ctx, stop := context.WithCancel(ctx)
	var keeping sync.WaitGroup
	defer keeping.Wait()
	defer stop()
	if folder != nil {
		keeping.Go(func() { folder.Keep(ctx, inhouse.Extras(c).Cache(), log) })
	}
	if err := requireCacheLevel(ctx, c); err != nil && ctx.Err() == nil {
		return err
	}
	<-ctx.Done()
	return nil
}

func requireCacheLevel(ctx context.Context, c *client.Client) error {
	level, err := c.Level(ctx)
	if err != nil || wire.Level(level) >= wire.Level2 {
		return err
	}
	// A new cluster shows the first level for a moment, but takes nothing into its log until it has its own.
	var harmless client.Batch
	harmless.Exists(nil)
	if _, err := c.Apply(ctx, &harmless); err != nil {
		return err
	}
	if level, err = c.Level(ctx); err != nil {
		return err
	}
	return withExit(exitUsage, wire.Level(level).Require(wire.Level2, "a cache"))
}
