package cli

import (
	"bufio"
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

func logCommand() *cobra.Command {
	return parent("log", "Append to, read and manage streams of records",
		logAppendCommand(), logReadCommand(), logTrimCommand(), logRetainCommand(), logListCommand(), logDeleteCommand())
}

// withStream is withClient for a command whose first argument names a stream.
func withStream(cmd *cobra.Command, run func(cmd *cobra.Command, s *client.Stream, args []string) error) *cobra.Command {
	return withClient(cmd, func(cmd *cobra.Command, c *client.Client, args []string) error {
		if err := run(cmd, c.Stream(args[0]), args[1:]); err != nil {
			return fmt.Errorf("stream %.64q: %w", args[0], err)
		}
		return nil
	})
}

func logReadCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "read NAME", Short: "Print a stream's records, one per line", Args: cobra.ExactArgs(1)}
	from := cmd.Flags().Uint64("from", 0, "start at the offset `N` (default: the oldest record kept)")
	follow := cmd.Flags().BoolP("follow", "f", false, "wait for more records, until interrupted")
	raw := cmd.Flags().Bool("raw", false, "print no newline after each record")
	return withStream(cmd, func(cmd *cobra.Command, s *client.Stream, _ []string) error {
		if !cmd.Flags().Changed("from") {
			*from = client.Oldest
		}
		read := s.Read
		if *follow {
			read = s.Follow
		}
		out := bufio.NewWriterSize(cmd.OutOrStdout(), outputBuffer)
		for record, err := range read(inhouse.With(cmd.Context(), inhouse.Options{ReusePages: true}), *from) {
			if err == nil {
				err = printRecord(out, record, *raw)
			} else if *follow && cmd.Context().Err() != nil {
				break
			}
			if err != nil {
				return cmp.Or(err, out.Flush())
			}
		}
		return out.Flush()
	})
}

func printRecord(out *bufio.Writer, record client.Record, raw bool) error {
	_, err := out.Write(record.Data)
	if err == nil && !raw {
		err = out.WriteByte('\n')
	}
	if err == nil && record.Behind == 0 {
		err = out.Flush()
	}
	return err
}
