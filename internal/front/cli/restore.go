package cli

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/server/backup"
	"github.com/eyewall-io/eyewall/internal/server/replica"
)

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore BACKUP --dir D",
		Short: "Make a new cluster from a backup",
		Long: `Check every byte of a backup, and make a new cluster in D that holds its data.
The cluster has a new identity and new keys, so clients of the old one get errors
and never a rewound state. The flags are init's; --logs defaults to the backup's.`,
		Args: cobra.ExactArgs(1),
	}
	l := newLayout(cmd, "")
	l.inheriting("logs", "encrypt")
	// A script may give these to every command.
	cmd.Flags().String("cluster", "", "ignored: restore contacts no cluster")
	cmd.Flags().Duration("timeout", 0, "ignored, as --cluster is")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if _, err := l.spec(); err != nil {
			return err
		}
		folder, err := backup.Open(args[0])
		if err != nil {
			return backupError(fmt.Errorf("refusing the backup: %w", err))
		}
		defer folder.Close()
		m := folder.Manifest
		inherit(l, "logs", &l.logs, m.Logs)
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
