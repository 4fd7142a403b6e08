package cli

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/sys/textfile"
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

func logAppendCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "append NAME [FILE|-]", Short: "Append a record per line", Args: cobra.RangeArgs(1, 2),
		Long: `Append a record per line, in order and each exactly once. A record is the
line's bytes without the final newline: carriage returns, empty lines and any
encoding are kept. "log read" ends every record with a newline, so to get back a
file whose last line has none, use --raw on both commands.`,
	}
	raw := cmd.Flags().Bool("raw", false, "keep each line's newline in its record")
	fence := cmd.Flags().Bool("fence", false, "take the stream over first, so that other writers' appends fail")
	return withStream(cmd, func(cmd *cobra.Command, s *client.Stream, args []string) error {
		path := "-"
		if len(args) > 0 {
			path = args[0]
		}
		l := startLoad(cmd, "appended", "records")
		return l.finish(readInput(l.ctx, cmd, path, func(name string, r io.Reader) error {
			if *fence {
				w, err := s.Fence(l.ctx)
				if err != nil {
					return err
				}
				s = w.Stream
			}
			return appendLines(l, s, name, r, *raw)
		}))
	})
}

func appendLines(l *load, s *client.Stream, name string, r io.Reader, raw bool) error {
	done := func(_ uint64, err error) { l.done(err) }
	lines := bufio.NewReaderSize(r, client.MaxValue+1)
	for number := 1; ; number++ {
		record, readErr := lines.ReadSlice('\n')
		ended := errors.Is(readErr, io.EOF)
		if ended && len(record) == 0 {
			return nil
		}
		if !raw {
			record = bytes.TrimSuffix(record, []byte("\n"))
		}
		switch {
		case len(record) > client.MaxValue:
			return &textfile.Error{Name: name, Line: number, Err: errors.New("the record is over the limit of 4 MiB")}
		case readErr != nil && !ended:
			return &textfile.Error{Name: name, Err: readErr}
		}
		if err := l.submit(len(record), func() error { return s.AppendAsync(l.ctx, record, done) }); err != nil || ended {
			return err
		}
	}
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
