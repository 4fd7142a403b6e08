package cli

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/feed"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

func watchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "watch", Short: "Print changes to keys as JSON Lines, as they are committed", Args: cobra.NoArgs,
		Long: `Print every committed change to keys once, in an order that respects causality.
The feed must be on: see "eyewall set feed". It starts from now, and goes on until it is
interrupted, through any outage.

Each line has a token to resume after it. "more":true says that the next line is of the same batch.
A token that is too old gives exit code 1; start again with --snapshot.`,
		Example: "  eyewall set feed 1h\n  eyewall watch --prefix user/ --snapshot",
	}
	prefix := cmd.Flags().String("prefix", "", "only keys that start with `P`")
	from := cmd.Flags().String("from", "", "resume after the line that had this `TOKEN`")
	snapshot := cmd.Flags().Bool("snapshot", false, "begin with every key that is present")
	untilNow := cmd.Flags().Bool("until-now", false, "end after the changes that were acknowledged before it began")
	cmd.MarkFlagsMutuallyExclusive("from", "snapshot")
	return withClient(cmd, func(cmd *cobra.Command, c *client.Client, _ []string) error {
		options := client.WatchOptions{Prefix: []byte(*prefix), Snapshot: *snapshot, UntilNow: *untilNow}
		if cmd.Flags().Changed("from") && *from == "" {
			return usagef("--from is empty; leave it out to start from now") // a script that has lost its token would miss changes
		}
		if err := options.From.UnmarshalText([]byte(*from)); err != nil {
			return fmt.Errorf("--from: %w", err)
		}
		err := watch(cmd, c, options)
		switch {
		case !*untilNow && cmd.Context().Err() != nil:
			return nil
		case errors.Is(err, client.ErrTooOld):
			return withExit(exitNo, fmt.Errorf("the watch is too old: %w; start again with --snapshot", err))
		case errors.Is(err, client.ErrFeedOff):
			return withExit(exitUsage, err)
		}
		return err
	})
}

func watch(cmd *cobra.Command, c *client.Client, options client.WatchOptions) error {
	out := bufio.NewWriterSize(cmd.OutOrStdout(), outputBuffer)
	ctx, stop := context.WithCancel(cmd.Context())
	defer stop()
	flush := func() {
		if out.Flush() != nil {
			stop()
		}
	}
	w, err := c.Watch(inhouse.With(ctx, inhouse.Options{Idle: flush}), options)
	if err != nil {
		return err
	}
	defer w.Close()
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	for told := false; ; {
		switch change, err := w.Next(ctx); {
		case err == nil:
			if err := encoder.Encode(lineOf(&change)); err != nil {
				return err
			}
			told = false
		case errors.Is(err, io.EOF):
			return out.Flush()
		case options.UntilNow || ctx.Err() != nil || !errors.Is(err, client.ErrUnavailable):
			return cmp.Or(out.Flush(), err)
		case !told:
			fmt.Fprintf(cmd.ErrOrStderr(), "eyewall: %v; still watching\n", err)
			told = true
		}
	}
}

// changeLine has the fields of a line of "eyewall batch", where there are such.
type changeLine struct {
	Key         *string `json:"key,omitempty"`
	KeyBase64   []byte  `json:"key_base64,omitempty"`
	Value       *string `json:"value,omitempty"`
	ValueBase64 []byte  `json:"value_base64,omitempty"`
	From        *string `json:"from,omitempty"`
	FromBase64  []byte  `json:"from_base64,omitempty"`
	To          *string `json:"to,omitempty"`
	ToBase64    []byte  `json:"to_base64,omitempty"`
	Delete      bool    `json:"delete,omitempty"`
	Expired     bool    `json:"expired,omitempty"`
	Snapshot    bool    `json:"snapshot,omitempty"`
	More        bool    `json:"more,omitempty"`
	Token       string  `json:"token"`
	Time        string  `json:"time"`
}

func lineOf(c *client.Change) *changeLine {
	line := &changeLine{
		Delete: c.Kind != client.ChangePut, Expired: c.Kind == client.ChangeExpire, Snapshot: c.Snapshot, More: c.More,
		Token: c.Token.String(), Time: feed.Time(uint64(c.Time.UnixNano())),
	}
	if c.Kind == client.ChangeDeleteRange {
		line.From, line.FromBase64 = textOrBytes(c.Key)
		line.To, line.ToBase64 = textOrBytes(c.End)
		return line
	}
	if line.Key, line.KeyBase64 = textOrBytes(c.Key); c.Kind == client.ChangePut {
		line.Value, line.ValueBase64 = textOrBytes(c.Value)
	}
	return line
}
