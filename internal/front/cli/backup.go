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
	return withTarget(&cobra.Command{
		Use:   "backup DIR",
		Short: "Copy a consistent state to a folder, while serving",
		Long: `Copy one consistent state, with every write acknowledged before the command
began, to DIR/rocksdb, which stock RocksDB tools can read. Run again on the same
DIR, it fetches only new files, and replaces the old backup once the new is whole.

The backup of a cluster with shards is one state of them all, in that one RocksDB.
It is fetched whole each time.`,
		Args: cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *target, args []string) error {
		op, _, err := t.admin()
		if err != nil {
			return err
		}
		defer op.close()
		m := backup.Manifest{Cluster: config.FormatID(t.cluster.ID), Logs: t.cluster.Logs, Started: time.Now().UTC().Truncate(time.Second)}
		folder, err := backup.Prepare(args[0], m.Cluster)
		if err != nil {
			return backupError(err)
		}
		defer folder.Close()
		fetched, err := op.fetchBackup(cmd.Context(), folder, &m, cmd.ErrOrStderr())
		if err != nil {
			return err
		}
		values, err := t.settings(cmd.Context())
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
	})
}

func backupError(err error) error {
	if errors.Is(err, backup.ErrUnsuitable) || errors.Is(err, host.ErrDamaged) || errors.Is(err, host.ErrNewerFormat) {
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
