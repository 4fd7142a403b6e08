package cli

import (
	"fmt"
	"io"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/server/backup"
	"github.com/eyewall-io/eyewall/internal/server/backup/history"
	"github.com/eyewall-io/eyewall/internal/server/replica"
)

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore BACKUP --dir D",
		Short: "Make a new cluster from a backup",
		Long: `Check every byte of a backup, and make a new cluster in D that holds its data.
The cluster has a new identity and new keys, so clients of the old one get errors
and never a rewound state. The flags are init's; --logs defaults to the backup's.

A backup that was made with --follow gives its latest moment, or any other that it
covers, also while the follower runs. To undo a change, give --before the time that
"eyewall watch" printed for it.`,
		Example: `  eyewall restore /backups/prod --dir prod2
  eyewall restore /backups/prod --dir prod2 --until 2026-12-21T09:00:00Z`,
		Args: cobra.ExactArgs(1),
	}
	l := newLayout(cmd, "")
	l.inheriting("logs", "encrypt")
	// A script may give these to every command.
	cmd.Flags().String("cluster", "", "ignored: restore contacts no cluster")
	cmd.Flags().Duration("timeout", 0, "ignored, as --cluster is")
	var until, before moment
	cmd.Flags().Var(&until, "until", "give the state at `TIME` (RFC 3339), with the changes of that instant")
	cmd.Flags().Var(&before, "before", "give the state just before `TIME`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if _, err := l.spec(); err != nil {
			return err
		}
		if until.given && before.given {
			return usagef("give either --until or --before")
		} else if before.given {
			until = moment{given: true, time: before.time.Add(-time.Nanosecond)}
		}
		folder, err := backup.Open(cmd.Context(), args[0])
		if err != nil {
			return backupError(fmt.Errorf("refusing the backup: %w", err))
		}
		defer folder.Close()
		m := folder.Manifest
		inherit(l, "logs", &l.logs, m.Logs)
		if m.History != nil {
			return backupError(restoreMoment(l, folder, until))
		} else if until.given {
			return usagef("%s was not made with --follow, so it covers only one moment, at about %s; to restore that, leave out the time",
				args[0], m.Started.Format(time.RFC3339))
		}
		inherit(l, "encrypt", &l.encrypt, m.Encrypt)
		c, err := l.create(seeded(cmd, folder.CopyTo, m.Boundaries...))
		if err != nil {
			return backupError(err)
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Restored %s, as cluster %s held it at %s.\n", roughSize(m.Size()), m.Cluster, m.Started.Format(time.RFC3339))
		announceShards(cmd.OutOrStdout(), m.Boundaries)
		l.announce(cmd.OutOrStdout(), c)
		return nil
	}
	return cmd
}

func restoreMoment(l *layout, folder *backup.Folder, until moment) error {
	cmd, at := l.cmd, uint64(backup.Latest)
	if until.given {
		at = until.hybrid()
	}
	m, err := folder.Moment(at)
	if err != nil {
		return err
	}
	inherit(l, "encrypt", &l.encrypt, m.Setup.Encrypt)
	// The replay may be long, so what would fail after it is checked first.
	spec, err := l.spec()
	if err == nil {
		err = withExit(exitUsage, config.CheckVacant(l.dir, spec))
	}
	if err != nil {
		return err
	}
	scratch, discard, err := scratchIn(l.dir)
	if err != nil {
		return err
	}
	defer discard()
	built := filepath.Join(scratch, "rocksdb")
	switch warning, err := m.Build(cmd.Context(), built); {
	case cmd.Context().Err() != nil:
		return errInterrupted
	case err != nil:
		return err
	case warning != nil:
		fmt.Fprintf(cmd.ErrOrStderr(), "warning: %v\n", warning)
	}
	c, err := l.create(seeded(cmd, func(dir string) error { return backup.CopyStore(built, dir) }, m.Setup.Boundaries...))
	if err != nil {
		return err
	}
	fmt.Fprintf(cmd.OutOrStdout(), "Restored the keys and streams as cluster %s held them at %s.\n", folder.Manifest.Cluster, history.FormatTime(m.Time))
	announceShards(cmd.OutOrStdout(), m.Setup.Boundaries)
	l.announce(cmd.OutOrStdout(), c)
	return nil
}

func announceShards(w io.Writer, boundaries []shardmap.Boundary) {
	if len(boundaries) > 0 {
		fmt.Fprintf(w, "Each replica starts with all the data. Once they serve, they split it into %d shards again, and \"eyewall host add\" spreads those.\n", len(boundaries)+1)
	}
}

// inherit gives a flag that the user left alone the value of the cluster that came before.
func inherit[T int | bool](l *layout, flag string, field *T, value T) {
	if !l.cmd.Flags().Changed(flag) {
		*field = value
	}
}

// seeded returns a format function for replicas that start with the store that copyTo writes.
func seeded(cmd *cobra.Command, copyTo func(dir string) error, boundaries ...shardmap.Boundary) func(replicaDir string) error {
	return func(replicaDir string) error {
		if cmd.Context().Err() != nil {
			return errInterrupted
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "writing %s\n", replicaDir)
		return replica.Seed(replicaDir, copyTo, boundaries...)
	}
}
