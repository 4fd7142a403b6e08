package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/backup"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// backupAttempts bounds the fetches that failovers may interrupt. Each resumes the last.
const backupAttempts = 5

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup DIR",
		Short: "Copy a consistent state to a folder, and optionally keep it current",
		Long: `Copy one consistent state, with every write acknowledged before the command
began, to DIR/rocksdb, which stock RocksDB tools can read. Run again on the same
DIR, it fetches only new files, and replaces the old backup once the new is whole.

The backup of a cluster with shards is one state of them all, in that one RocksDB.
It is fetched whole each time.

With --follow it goes on to record every change, until it is stopped, so that
"eyewall restore --until" can give any moment since. It turns the feed on for a new
backup, and resumes an old one. Without --follow, a folder that has such a history
is brought up to now. DIR/rocksdb is then the state at which the history begins.`,
		Example: `  eyewall backup /backups/prod
  eyewall backup /backups/prod --follow --keep 168h
  eyewall backup /backups/prod --prune-before 2026-12-21T09:00:00Z`,
		Args: cobra.ExactArgs(1),
	}
	flags := cmd.Flags()
	follow := flags.Bool("follow", false, "keep DIR current until stopped")
	keep := flags.Duration("keep", 0, "with --follow, prune the history that is older than this (default: keep all)")
	var pruneBefore moment
	flags.Var(&pruneBefore, "prune-before", "only give up the moments before `TIME` (RFC 3339); this contacts no cluster")
	withTarget(cmd, func(cmd *cobra.Command, t *target, args []string) error {
		op, _, err := t.admin()
		if err != nil {
			return err
		}
		defer op.close()
		if !*follow {
			if err := op.backUp(cmd, args[0]); !errors.Is(err, backup.ErrFollowed) {
				return err
			}
		}
		return backupError(op.followInto(cmd, args[0], *follow, *keep))
	})
	online := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch {
		case flags.Changed("keep") && !*follow:
			return usagef("--keep needs --follow; to prune once, give --prune-before")
		case flags.Changed("keep") && *keep <= 0:
			return usagef("--keep is %v, but must be above zero", *keep)
		case pruneBefore.given && *follow:
			return usagef("give --prune-before by itself; it can run beside a follower")
		case pruneBefore.given:
			return prune(cmd, args[0], pruneBefore)
		}
		return online(cmd, args)
	}
	return cmd
}

// backUp takes a backup that has no history.
func (o *operator) backUp(cmd *cobra.Command, dir string) error {
	m := o.newManifest()
	folder, err := backup.Prepare(cmd.Context(), dir, m.Cluster)
	if err != nil {
		return backupError(err)
	}
	defer folder.Close()
	fetched, err := o.fetchBackup(cmd.Context(), folder, &m, cmd.ErrOrStderr())
	if err != nil {
		return err
	}
	values, err := o.settings(cmd.Context())
	if err != nil {
		return err
	}
	m.Files, m.Encrypt = fetched.Files, values[settings.Encryption] == "on"
	if err := folder.Commit(m); err != nil {
		return err
	}
	fmt.Fprintf(cmd.OutOrStdout(), "Backed up cluster %s to %s: %d files, %s fetched, %s reused.\n",
		m.Cluster, folder.Store(), len(m.Files), roughSize(fetched.Received), roughSize(fetched.Reused))
	if len(m.Boundaries) > 0 {
		fmt.Fprintf(cmd.OutOrStdout(), "It holds one state of all %d shards.\n", len(m.Boundaries)+1)
	}
	return nil
}

func (t *target) newManifest() backup.Manifest {
	return backup.Manifest{Cluster: config.FormatID(t.cluster.ID), Logs: t.cluster.Logs, Started: time.Now().UTC().Truncate(time.Second)}
}

func prune(cmd *cobra.Command, dir string, before moment) error {
	left, err := backup.Prune(cmd.Context(), dir, before.hybrid())
	if err != nil {
		return backupError(err)
	}
	fmt.Fprintf(cmd.OutOrStdout(), "%s now covers %v.\n", dir, left)
	return nil
}

func backupError(err error) error {
	if errors.Is(err, backup.ErrUnsuitable) || errors.Is(err, backup.ErrNotCovered) || errors.Is(err, host.ErrDamaged) || errors.Is(err, host.ErrNewerFormat) {
		return withExit(exitUsage, err)
	}
	return err
}

// fetchProgress returns a function that shows the bytes received, now and then.
func fetchProgress(log io.Writer) func(received int64) {
	shownAt := time.Now()
	return func(received int64) {
		if time.Since(shownAt) > 2*time.Second {
			fmt.Fprintf(log, "%s fetched\n", roughSize(received))
			shownAt = time.Now()
		}
	}
}

func (o *operator) fetchCheckpoint(ctx context.Context, fetch control.Fetch, log io.Writer) (fetched control.Fetched, err error) {
	fetch.Progress = fetchProgress(log)
	err = o.atCut(ctx, func(ctx context.Context, cut uint64) error {
		fetch.Cut = cut
		for attempt := 1; ; attempt++ {
			var source wire.Member
			if err := o.atLeader(ctx, func(ctx context.Context, leader report) error {
				source = leader.member
				_, err := o.pageOnce(ctx, source, probe(cut))
				return err
			}); err != nil {
				return err
			}
			fetched, err = control.FetchFolder(ctx, o.control, source, "/v1/checkpoint", fetch)
			if control.CodeOf(err) != control.Unavailable || attempt == backupAttempts || !wait.For(ctx, time.Second) {
				return err
			}
			fmt.Fprintf(log, "%v; resuming\n", err)
		}
	})
	return fetched, err
}
