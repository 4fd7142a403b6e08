package cli

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/config"
)

func logTrimCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "trim NAME --before N", Short: "Discard a stream's records below an offset", Args: cobra.ExactArgs(1)}
	before := cmd.Flags().Uint64("before", 0, "keep the records from the offset `N` on")
	return withStream(cmd, func(cmd *cobra.Command, s *client.Stream, _ []string) error {
		if !cmd.Flags().Changed("before") {
			return usagef("say what to keep with --before N")
		}
		return s.Trim(cmd.Context(), *before)
	})
}

func logRetainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "retain NAME [--size SIZE] [--age DURATION]", Short: "Have a stream trimmed by size or age", Args: cobra.ExactArgs(1),
		Long: "Have a stream trimmed by size or age. This replaces both limits: one that is 0\nor left out does not apply.",
	}
	size := cmd.Flags().String("size", "0", "keep the newest `SIZE` of records, such as 64MiB")
	age := cmd.Flags().Duration("age", 0, "keep records for this long, such as 24h")
	return withStream(cmd, func(cmd *cobra.Command, s *client.Stream, _ []string) error {
		if !cmd.Flags().Changed("size") && !cmd.Flags().Changed("age") {
			return usagef("give --size or --age; --size 0 keeps everything")
		}
		n, err := config.ParseSize(*size)
		if err != nil {
			return usagef("--size: %w", err)
		}
		return s.Retain(cmd.Context(), client.Retention{Bytes: uint64(n), Age: *age})
	})
}

func logDeleteCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "delete NAME", Short: "Remove a stream and its records", Args: cobra.ExactArgs(1)}
	return withStream(cmd, func(cmd *cobra.Command, s *client.Stream, _ []string) error { return s.Delete(cmd.Context()) })
}

type streamJSON struct {
	Name        *string `json:"name,omitempty"`
	NameBase64  []byte  `json:"name_base64,omitempty"`
	First       uint64  `json:"first"`
	Next        uint64  `json:"next"`
	Bytes       uint64  `json:"bytes"`
	Fenced      bool    `json:"fenced"`
	RetainBytes uint64  `json:"retain_bytes"`
	RetainMs    int64   `json:"retain_ms"`
}

func logListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the streams", Args: cobra.NoArgs}
	prefix := cmd.Flags().String("prefix", "", "only names that start with `P`")
	asJSON := cmd.Flags().Bool("json", false, "print JSON Lines")
	return withClient(cmd, func(cmd *cobra.Command, c *client.Client, _ []string) error {
		lines, table := json.NewEncoder(cmd.OutOrStdout()), newTable(cmd.OutOrStdout())
		lines.SetEscapeHTML(false)
		if !*asJSON {
			fmt.Fprintln(table, "NAME\tFIRST\tNEXT\tBYTES\tFENCED\tRETAINS")
		}
		for s, err := range c.Streams(cmd.Context(), *prefix) {
			if err != nil {
				return err
			}
			if !*asJSON {
				fmt.Fprintf(table, "%s\t%d\t%d\t%d\t%t\t%s\n", printableName(s.Name), s.First, s.Next, s.Bytes, s.Epoch != 0, describeRetention(s.Retention))
				continue
			}
			line := streamJSON{First: s.First, Next: s.Next, Bytes: s.Bytes, Fenced: s.Epoch != 0, RetainBytes: s.Retention.Bytes, RetainMs: s.Retention.Age.Milliseconds()}
			line.Name, line.NameBase64 = textOrBytes([]byte(s.Name))
			if err := lines.Encode(line); err != nil {
				return err
			}
		}
		return table.Flush()
	})
}

// printableName quotes a name that could upset a terminal or the table.
func printableName(name string) string {
	if !utf8.ValidString(name) || strings.ContainsFunc(name, func(r rune) bool { return r == '"' || r == ' ' || !strconv.IsPrint(r) }) {
		return strconv.Quote(name)
	}
	return name
}

func describeRetention(r client.Retention) string {
	var limits []string
	if r.Bytes > 0 {
		limits = append(limits, config.FormatSize(int64(r.Bytes)))
	}
	if r.Age > 0 {
		limits = append(limits, r.Age.String())
	}
	if limits == nil {
		return "all"
	}
	return strings.Join(limits, ", ")
}
