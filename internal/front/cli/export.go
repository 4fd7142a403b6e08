package cli

import (
	"bufio"
	"cmp"
	"iter"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

func scanCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "scan", Short: "Print a range of keys and values as JSON Lines", Args: cobra.NoArgs}
	prefix := cmd.Flags().String("prefix", "", "only keys that start with `P`")
	from := cmd.Flags().String("from", "", "start at the key `K`")
	to := cmd.Flags().String("to", "", "stop before the key `K`")
	limit := cmd.Flags().Int("limit", 0, "print at most `N` pairs (0 is no limit)")
	read := readFlag(cmd)
	return withClient(cmd, func(cmd *cobra.Command, c *client.Client, _ []string) error {
		if *limit < 0 {
			return usagef("--limit is %d, but cannot be negative", *limit)
		}
		keys := client.Range{Prefix: []byte(*prefix), From: []byte(*from), To: []byte(*to), Limit: *limit}
		return printPairs(cmd, c.Reading(read.Consistency).Scan(cmd.Context(), keys))
	})
}

func exportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "export", Short: "Print every key and value, from one snapshot", Args: cobra.NoArgs,
		Long: `Print every key and value, from one snapshot and in key order, as JSON Lines
that "eyewall import" reads. A key with a time to live has "expires", its deadline.
Streams are not included; "eyewall backup" covers them.`,
	}
	return withClient(cmd, func(cmd *cobra.Command, c *client.Client, _ []string) error {
		out := bufio.NewWriterSize(cmd.OutOrStdout(), outputBuffer)
		encoder := newPairEncoder(out)
		var writeErr error
		err := inhouse.Extras(c).Dump(cmd.Context(), func(p client.Pair, deadline time.Time) bool {
			writeErr = encoder.encode(p.Key, p.Value, deadline)
			return writeErr == nil
		})
		return cmp.Or(err, writeErr, out.Flush())
	})
}

func printPairs(cmd *cobra.Command, pairs iter.Seq2[client.Pair, error]) error {
	out := bufio.NewWriterSize(cmd.OutOrStdout(), outputBuffer)
	encoder := newPairEncoder(out)
	for pair, err := range pairs {
		if err == nil {
			err = encoder.encode(pair.Key, pair.Value, time.Time{})
		}
		if err != nil {
			return cmp.Or(err, out.Flush())
		}
	}
	return out.Flush()
}
