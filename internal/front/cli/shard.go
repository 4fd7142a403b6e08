package cli

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
)

func shardCommand() *cobra.Command {
	return parent("shard", "List, split and merge shards while serving", shardListCommand(), shardSplitCommand(), shardMergeCommand())
}

// shardRow is one shard in "shard list --json". A boundary that is not UTF-8 is in base64 instead.
type shardRow struct {
	ID         uint16  `json:"id"`
	From       *string `json:"from,omitempty"`
	FromBase64 []byte  `json:"from_base64,omitempty"`
	To         *string `json:"to,omitempty"`
	ToBase64   []byte  `json:"to_base64,omitempty"`
	// Replicas and Leader are hosts.
	Replicas []uint16          `json:"replicas"`
	Leader   uint16            `json:"leader"`
	Moving   bool              `json:"moving"`
	Move     *steward.MoveView `json:"move,omitempty"`
	Job      shardmap.JobKind  `json:"job,omitempty"`
	Pinned   bool              `json:"pinned"`
	Bytes    int64             `json:"bytes"`
	Problem  string            `json:"problem,omitempty"`

	shard *shardmap.Shard
	doing string
}

// shardRows lists the shards that own keys, in their order.
func shardRows(v *steward.View) (rows []shardRow) {
	for i, seen := range v.Shards {
		s := &v.Map.Shards[i]
		if s.Empty {
			continue
		}
		row := shardRow{
			ID: s.ID, Replicas: seen.Voters, Leader: seen.Leader, Moving: seen.Move != nil || seen.Planned || s.Job.Kind != shardmap.Idle, Move: seen.Move,
			Job: s.Job.Kind, Pinned: s.Pinned, Bytes: seen.Bytes, Problem: seen.Problem, shard: s, doing: activity(s, seen),
		}
		row.From, row.FromBase64 = textOrBytes(s.From)
		row.To, row.ToBase64 = textOrBytes(s.To)
		rows = append(rows, row)
	}
	slices.SortFunc(rows, func(a, b shardRow) int { return bytes.Compare(a.shard.From, b.shard.From) })
	return rows
}

func shardListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the shards, in the order of their keys", Args: cobra.NoArgs}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	return withOperator(cmd, func(cmd *cobra.Command, op *operator) error {
		v, err := op.ring(cmd.Context())
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(cmd.OutOrStdout(), shardRows(v))
		}
		return printShards(cmd.OutOrStdout(), shardRows(v))
	})
}

// bound quotes one end of a range, or gives the word for an open one.
func bound(key []byte, open string) string {
	if len(key) == 0 {
		return open
	}
	return strconv.Quote(string(key))
}

func printShards(w io.Writer, rows []shardRow) error {
	table := newTable(w)
	fmt.Fprintln(table, "ID\tFROM\tTO\tHOSTS\tLEADER\tSIZE\tDOING")
	for _, r := range rows {
		leader, size := "-", "-"
		if r.Leader != 0 {
			leader = fmt.Sprint(r.Leader)
		}
		if r.Bytes > 0 {
			size = roughSize(r.Bytes)
		}
		hosts := strings.ReplaceAll(strings.Trim(fmt.Sprint(r.Replicas), "[]"), " ", ",")
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\t%s\t%s\n", r.ID, bound(r.shard.From, "start"), bound(r.shard.To, "end"), hosts, leader, size, r.doing)
	}
	return table.Flush()
}

func shardSplitCommand() *cobra.Command {
	return withRingChange(&cobra.Command{
		Use:   "split KEY",
		Short: "Split the shard that holds a key",
		Long: `Split a shard in two. KEY begins the right-hand one, for keys and stream names
alike. No data is copied, and the boundary stays until "eyewall shard merge".
Clients older than this release stop working with the first split.`,
		Example: "  eyewall shard split m",
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, c *ringChange, args []string) error {
		key := []byte(args[0])
		if err := steward.CheckBoundary(key); err != nil {
			return withExit(exitUsage, err)
		}
		if err := c.submit(ctx, steward.Command{Verb: steward.Split, Key: key}); err != nil || c.noWait {
			return err
		}
		v, err := c.watchJob(ctx, func(s *shardmap.Shard) bool {
			return s.Job.Kind == shardmap.Splitting && bytes.Equal(s.Job.Key, key)
		})
		if err == nil {
			fmt.Fprintf(c.out, "Shard %d begins at %q; there are %s.\n", v.Map.Owner(key).ID, key, counted(len(v.Map.InKeyOrder()), "shard"))
		}
		return err
	})
}

func shardMergeCommand() *cobra.Command {
	return withRingChange(&cobra.Command{
		Use:   "merge KEY",
		Short: "Merge the shard that begins at a key into the one before it",
		Long: `Merge two neighbours. KEY begins the right-hand one, whose data is copied to the
left-hand one a slice at a time. It is safe to interrupt this command.`,
		Example: "  eyewall shard merge m",
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, c *ringChange, args []string) error {
		key := []byte(args[0])
		if err := steward.CheckBoundary(key); err != nil {
			return withExit(exitUsage, err)
		}
		draining := func(s *shardmap.Shard) bool { return s.Job.Kind == shardmap.Draining && bytes.Equal(s.Job.Key, key) }
		if err := c.submit(ctx, steward.Command{Verb: steward.Merge, Key: key}); err != nil || c.noWait {
			return err
		}
		v, err := c.watchJob(ctx, draining)
		if err == nil {
			fmt.Fprintf(c.out, "Shard %d holds %q now, leaving %s.\n", v.Map.Owner(key).ID, key, counted(len(v.Map.InKeyOrder()), "shard"))
		}
		return err
	})
}

// watchJob waits until no shard has a job.
func (c *ringChange) watchJob(ctx context.Context, hasJob func(*shardmap.Shard) bool) (*steward.View, error) {
	return c.watch(ctx, func(v *steward.View) string {
		for i := range v.Map.Shards {
			if s := &v.Map.Shards[i]; hasJob(s) {
				return fmt.Sprintf("shard %d: %s", s.ID, activity(s, v.Shards[i]))
			}
		}
		return ""
	})
}
