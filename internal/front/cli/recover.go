package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/server/backup"
	"github.com/eyewall-io/eyewall/internal/server/locator"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

func recoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "recover SURVIVOR... --dir D",
		Short: "Make a new cluster from one replica, after losing a quorum for good",
		Long: `Make a new cluster in D from everything that one stopped replica's folder holds.
This is the last resort, when a majority of the replicas will never return. It
first says what may be lost, and goes on only once you confirm. SURVIVOR is left
as it is. The other flags are init's; --logs and --mtu default to the survivor's.

For a cluster with shards, stop every host that is left and name all their folders.
Each shard comes from the one that has most of it, and any that none has is named.`,
		Args: cobra.MinimumNArgs(1),
	}
	l := newLayout(cmd, "")
	l.inheriting("logs", "mtu", "encrypt")
	accepted := cmd.Flags().Bool("accept-loss", false, "go on without asking")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		survivor, err := loadReplica(args[0])
		if err != nil {
			return err
		}
		inherit(l, "logs", &l.logs, survivor.Cluster.Logs)
		inherit(l, "mtu", &l.mtu, survivor.Cluster.MTU)
		inherit(l, "encrypt", &l.encrypt, survivor.Keys().Encrypt)
		if _, err := l.spec(); err != nil {
			return err
		}
		folder, err := locator.Locate(cmd.Context(), args[0], &survivor)
		if err != nil {
			return folderError(err)
		}
		sharded := slices.ContainsFunc(args, replica.HasMap)
		if err := checkSurvivors(args, survivor.Cluster.ID, sharded); err != nil {
			return err
		}
		if err := checkNotServing(cmd.Context(), folder.Current().Cluster, args); err != nil {
			return err
		}
		scratch, discard, err := scratchIn(l.dir)
		if err != nil {
			return err
		}
		defer discard()
		salvaged := filepath.Join(scratch, "rocksdb")
		var found replica.Salvaged
		if !sharded {
			if found, err = replica.Salvage(args[0], salvaged); errors.Is(err, replica.ErrWitness) {
				return usagef("%s: %w", args[0], err)
			} else if err != nil {
				return folderError(err)
			}
		}
		if sharded || found.Shard.Generation != 0 {
			return recoverShards(l, args, scratch, *accepted)
		}
		printLoss(cmd.OutOrStdout(), &survivor, found)
		if err := acceptLoss(cmd, *accepted); err != nil {
			return err
		}
		c, err := l.create(seeded(cmd, func(dir string) error { return backup.CopyStore(salvaged, dir) }))
		if err == nil {
			l.announce(cmd.OutOrStdout(), c)
		}
		return err
	}
	return cmd
}

func acceptLoss(cmd *cobra.Command, accepted bool) error {
	if !accepted && !confirm(cmd, "accept loss") {
		return usagef("nothing was changed; to go on, run this again with --accept-loss")
	}
	return nil
}

func checkNotServing(ctx context.Context, old config.Cluster, survivors []string) error {
	op := (&target{cluster: old, timeout: stragglerWait}).operator()
	defer op.close()
	if m := newestKeptMap(survivors); m != nil {
		return op.checkHostsStopped(ctx, m)
	}
	if leader, err := op.survey(ctx).leader(); err == nil {
		return usagef("the cluster is still serving, led by replica %d: use \"eyewall member replace\", which loses nothing", leader.ID)
	}
	return nil
}

// scratchIn makes a temporary folder in dir. discard also removes dir, if it was made for this and is empty.
func scratchIn(dir string) (scratch string, discard func(), err error) {
	_, missing := os.Stat(dir)
	if err := durable.MkdirAll(dir, 0o755); err != nil {
		return "", nil, err
	}
	scratch, err = os.MkdirTemp(dir, ".recover-")
	return scratch, func() {
		if os.RemoveAll(scratch) == nil && missing != nil {
			_ = os.Remove(dir) // fails, as it should, if a cluster is there now
		}
	}, err
}

func printLoss(w io.Writer, survivor *config.Replica, found replica.Salvaged) {
	fmt.Fprintf(w, "What replica %d of cluster %s holds, in entries:\n\n", survivor.ID, config.FormatID(survivor.Cluster.ID))
	table := newTable(w)
	fmt.Fprintln(table, "LOG\tIN THE STORE\tKNOWN COMMITTED\tRECOVERED\tUNUSABLE")
	var uncertain, unusable uint64
	for i, log := range found.Logs {
		fmt.Fprintf(table, "%d\t%d\t%d\t%d\t%d\n", i, log.Applied, log.Commit, log.Last, log.Unreadable)
		uncertain += log.Last - min(log.Last, max(log.Commit, log.Applied))
		unusable += log.Unreadable
	}
	_ = table.Flush() // a failed write shows on the next
	fmt.Fprintf(w, "\nWhat may be lost:\n- Any acknowledged write that had not reached replica %d. It cannot tell how many there were.\n", survivor.ID)
	fmt.Fprintln(w, "  If another replica survives, run this there too, and choose the one that recovers more.")
	if found.Loss != "" {
		fmt.Fprintf(w, "- This replica has itself lost state: %s\n", found.Loss)
	}
	if unusable > 0 {
		fmt.Fprintf(w, "- %d entries are damaged, or follow a gap or an incomplete batch, and are left out.\n", unusable)
	}
	if uncertain > 0 {
		fmt.Fprintf(w, "%d entries are not known to have committed. They are kept, so writes that timed out may appear.\n", uncertain)
	}
	if found.FailedUnknown != nil {
		fmt.Fprintf(w, "Writes that failed for lost keys may appear, since their list is unreadable: %v\n", found.FailedUnknown)
	}
	fmt.Fprint(w, "The new cluster has a new identity and keys. Never start the old replicas again.\n\n")
}

// confirm asks a person at a terminal to type a phrase.
func confirm(cmd *cobra.Command, phrase string) bool {
	if in, ok := cmd.InOrStdin().(*os.File); !ok || !term.IsTerminal(int(in.Fd())) {
		return false
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "Type %q to go on: ", phrase)
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(cmd.InOrStdin()).ReadString('\n') // an error is a no
		answer <- strings.TrimSpace(line)
	}()
	select {
	case line := <-answer:
		return line == phrase
	case <-cmd.Context().Done():
		return false
	}
}
